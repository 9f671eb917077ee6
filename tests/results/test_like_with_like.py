"""A table lines up only what means the same, and a summary's notes are there when they are true."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

RANDOM, ROWS = np.random.default_rng(0), 600
DATA = pd.DataFrame({"z": RANDOM.normal(size=ROWS), "g": RANDOM.choice(list("abc"), ROWS)})
DATA["k"] = RANDOM.poisson(3, ROWS) * (RANDOM.random(ROWS) > 0.2)
DATA["grade"] = np.digitize(DATA.z + RANDOM.logistic(size=ROWS), [-1, 1])
FROM_B = DATA.assign(g=pd.Categorical(DATA.g, list("bac")))


def summary(fit):
    return " ".join(str(fit.summary()).split())


def estimates(*fits, **options):
    return bcv.table(*fits, **options).as_frame().xs("estimate", level=1)


def test_families_are_ranked_as_compare_ranks_them():
    fits = [bcv.gam(f, DATA, "poisson") for f in ("k ~ z", ["k ~ z", "zero ~ 1"])]
    frame = bcv.table(*fits, bcv.gam("k ~ z", DATA, "quasipoisson")).as_frame()
    assert_allclose(frame.loc["Left-out error", "value"], [*bcv.compare(*fits).total, np.nan])
    deviance = fits[0].prediction_error("alo").total
    assert_allclose(frame.loc["Left-out deviance", "value"], [np.nan, np.nan, deviance])


def test_a_product_has_one_line_in_either_order():
    frame = estimates(*(bcv.gam([f"k ~ {p}", f"scale ~ {p}"], DATA) for p in ("z * g", "g * z")))
    assert len(frame) == 12
    assert_allclose(frame["(1)"], frame["(2)"], atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "shared"),
    [
        ("k ~ z + g", "poisson", ["z"]),
        ("k ~ z * factor(g)", "poisson", []),
        ("g ~ z", "multinomial", []),
    ],
)
def test_other_references_have_other_lines(formula, family, shared, tmp_path):
    bcv.gam(formula, FROM_B, family).save(tmp_path / "fit.bcv", data=False)
    frame = estimates(bcv.gam(formula, DATA, family), bcv.load(tmp_path / "fit.bcv"))
    assert frame.dropna().index.tolist() == shared
    assert all(name.endswith("= b)") for name in frame.index[frame["(1)"].isna()])


def test_thresholds_are_no_ratios_and_have_no_stars():
    fit = bcv.gam("grade ~ z", DATA, "ordinal")
    assert_allclose(
        estimates(fit, exponentiate=True)["(1)"], [np.exp(fit.params["z"]), *fit.params[1:]]
    )
    starred = re.findall(r"^(\S+) +\S+\*$", bcv.table(fit).as_text(), re.MULTILINE)
    assert starred == ["z"] and fit.pvalues.max() < 1e-3
    lines = fit.summary().as_text().splitlines()
    assert [line.split()[0] for line in lines if line.endswith("***")] == ["z"]


def noted_ratio(fit):
    found = re.search(r"vary ([\d.]+) times as much", summary(fit))
    return found and float(found[1])


def test_the_note_gives_the_robust_variance_over_the_models():
    random = np.random.default_rng(1)
    kept, mean = random.random(ROWS) < 0.3, np.exp(2 + DATA.z / 4)
    data = DATA.assign(
        sound=kept * random.poisson(mean),
        wide=kept * random.poisson(mean * random.gamma(3, 1 / 3, ROWS)),
        fanned=DATA.z * random.normal(size=ROWS),
    )
    assert noted_ratio(bcv.gam(["sound ~ z", "zero ~ 1"], data, "poisson")) is None
    for formula, family in ((["wide ~ z", "zero ~ 1"], "poisson"), ("fanned ~ z", "gaussian")):
        fit, robust = (bcv.gam(formula, data, family, cov_type=kind) for kind in ("model", "HC3"))
        ratio = np.linalg.solve(*(one.cov_params().iloc[:2, :2] for one in (fit, robust)))
        assert noted_ratio(fit) == pytest.approx(np.trace(ratio) / 2, rel=0.1)
        assert noted_ratio(robust) is None


def test_rare_events_that_inflate_pearsons_statistic_get_no_note():
    random = np.random.default_rng(2)
    exposure = np.where(np.arange(20_000) % 2, 1.0, 0.01)
    # Short policies claim more often than their length suggests, but say little of the rate.
    data = {"y": random.poisson(0.15 * exposure + 0.006), "exposure": exposure}
    formula = "y ~ offset(log(exposure))"
    fit, robust = (bcv.gam(formula, data, "poisson", cov_type=kind) for kind in ("model", "HC0"))
    assert np.mean(fit.resid_pearson**2) > 2
    assert robust.bse.item() == pytest.approx(fit.bse.item(), rel=0.06)
    assert noted_ratio(fit) is None


def test_knots_that_r_would_place_elsewhere_are_noted():
    gappy = DATA.assign(k=DATA.k.where(DATA.z < 1))
    assert "knots of ns() were placed on the rows used" in summary(
        bcv.gam("k ~ ns(z, df=4)", gappy)
    )
    for formula, data in (
        ("k ~ ns(z, df=4)", DATA),
        ("k ~ ns(z, knots=c(-1, 0), Boundary.knots=c(-3, 3))", gappy),
    ):
        assert "knots of" not in summary(bcv.gam(formula, data))


def test_a_multinomial_says_when_its_reference_matters():
    assert "against 'a', so predictions" in summary(bcv.gam("g ~ s(z)", DATA[:100], "multinomial"))
    assert "against 'a', so predictions" not in summary(bcv.gam("g ~ z", DATA, "multinomial"))


@pytest.mark.parametrize(("typical", "shift"), [(1e5, 1), (1e7, 1), (1e5, 0.01)])
def test_a_sharp_bend_has_a_slope(typical, shift):
    data = DATA.assign(income=typical * np.exp(DATA.z) * (DATA.k > 0))
    fit = bcv.gam(f"k ~ log(income + {shift})", data)
    exact = fit.params.iloc[1] * np.mean(1 / (data.income + shift))
    assert fit.slopes("income").estimate.item() == pytest.approx(exact, rel=1e-5)
    with pytest.raises(bcv.BregmanCVError, match="bends too sharply"):
        bcv.gam("k ~ sqrt(abs(income))", data).slopes("income")
