"""Tables of fits, tests of linearity, ratios of a logged response, and predictions less terms."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bregmancv as bcv
from bregmancv.penalised.fit import PenalisedFit

SAMPLES = Path(__file__).parent / "samples"
SURV = "Surv(time, event)"


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(8), 250
    (u, v, w), g = rng.uniform(1, 3, (3, rows)), np.arange(rows) % 25
    frame = pd.DataFrame({"u": u, "v": v, "w": w, "g": g, "x": rng.normal(3, 1, rows)})
    frame["f"] = rng.choice(["a", "b", "c"], rows)
    eta = np.sin(3 * u) + v + 0.3 * frame["x"] - 3 + rng.normal(0, 0.3, 25)[g]
    frame["y"], frame["n"] = np.exp(rng.normal(eta, 0.5)), rng.poisson(w * np.exp(eta))
    frame["time"], frame["event"] = rng.exponential(np.exp(-eta)), rng.random(rows) < 0.8
    return frame


@pytest.fixture(scope="module")
def fits(data):
    return {
        "classic": bcv.smooth_glm("log(y) ~ s(u) + s(v) + x + f", data),
        "mixed": bcv.gam("n ~ s(u) + vc(v, x) + f + (1 | g) + offset(log(w))", data, "poisson"),
        "cox": bcv.gam(f"{SURV} ~ s(u) + s(v) + x + f", data),
        "spread": bcv.gam(["log(y) ~ s(u) + s(v) + x + f", "scale ~ x"], data),
    }


def without_rows(fit, folder):
    fit.save(folder / "fit.bcv", data=False)
    return bcv.load(folder / "fit.bcv")


@pytest.mark.parametrize("kind", ["classic", "cox", "spread"])
def test_linearity_tells_a_line_from_a_curve(fits, kind):
    fit = fits[kind]
    before, every = fit.test_terms(), fit.test_terms(["zero", "constant", "linear"])
    curved, straight = fit.test_terms("linear")["pvalue"]
    assert curved < 0.002 and straight > 0.05
    assert (before["pvalue"] < 0.002).all()
    assert_frame_equal(every.query("null != 'linear'").reset_index(drop=True), before)
    assert re.search(r"p-value +linear\n", str(fit.summary()))


def test_linearity_does_not_depend_on_the_line(data):
    def statistic(slope):
        fit = bcv.smooth_glm(f"I(x + {slope} * y) ~ s(y)", data, bandwidth=np.inf)
        return fit.test_terms("linear")["statistic"].item()

    assert statistic(100000) == pytest.approx(statistic(1000), abs=0.01)


@pytest.mark.parametrize("nulls", ["straight", [], None, [1]])
def test_unknown_nulls_are_refused(fits, nulls):
    with pytest.raises(bcv.BregmanCVError, match="nulls"):
        fits["classic"].test_terms(nulls)


def test_an_old_file_without_rows_says_what_it_lacks():
    fit = bcv.load(SAMPLES / "format2/random_rowless.bcv")
    with pytest.raises(bcv.BregmanCVError, match="no test of linearity"):
        fit.test_terms("linear")
    assert len(fit.test_terms("constant")) == 1
    text = " ".join(str(bcv.table(fit)).split())
    assert "No test of linearity was saved" in text and "Left-out error not saved" in text


@pytest.mark.parametrize("name", ["format1/additive", "format2/additive"])
def test_an_old_file_with_rows_has_it_all(name):
    fit = bcv.load(SAMPLES / f"{name}.bcv")
    assert "p, linear" in str(bcv.table(fit))
    assert fit.slopes("u")["se"].item() > 0


@pytest.mark.parametrize("kind", ["classic", "mixed", "cox", "spread"])
def test_excluding_a_term_subtracts_its_column(fits, data, kind, tmp_path):
    fit, new = fits[kind], data.head(20)

    def link(fit, rows, **options):
        found = fit.predict(rows, "link", **options)
        return found.sum(axis=1) if found.ndim > 1 else found

    terms, bare = fit.predict(new, "terms"), without_rows(fit, tmp_path)
    for name in terms.columns.drop("Intercept" if kind == "cox" else []):
        wanted = link(fit, new) - terms[name]
        assert_allclose(link(fit, new, exclude=name), wanted, atol=1e-9)
        assert_allclose(link(fit, None, exclude=[name]).head(20), wanted, atol=1e-6)
        assert_allclose(link(bare, new, exclude=name), wanted, atol=1e-3)
    assert_frame_equal(fit.predict(new, "terms", exclude="f"), terms.drop(columns="f"))
    # The first level adds nothing, and the column is no longer needed.
    less = fit.predict_frame(new.drop(columns="f"), exclude="f")
    assert_allclose(less, fit.predict_frame(new.assign(f="a")), rtol=1e-7)


@pytest.mark.parametrize(
    "terms", ["s(u)", "s(u) + s(v)", "te(u, v) + (x | g)", "factor(g) + s(u, by=f)", "1"]
)
def test_any_term_can_be_excluded(data, terms):
    fit = bcv.gam(f"log(y) ~ {terms}", data)
    parts = fit.predict(type="terms")
    for name in parts:
        assert_allclose(fit.predict(data, exclude=name), fit.predict() - parts[name], atol=1e-6)
    assert_allclose(fit.predict_frame(exclude=parts.columns), 0, atol=1e-6)


def test_errors_leave_out_what_is_excluded(fits, data):
    fit, new = fits["classic"], data.head(5)
    others = fit.predict(new, "terms").columns.drop("s(u)")
    alone = fit.predict_frame(new[["u"]], "link", exclude=others)[["estimate", "se"]]
    assert_allclose(alone, fit.curves({"u": new["u"]}).query("variable == 'u'")[["estimate", "se"]])
    mixed = fits["mixed"]
    for interval in ("mean", "prediction"):
        found = mixed.predict_frame(new.assign(g=99), interval=interval, exclude="(1|g)")
        assert_frame_equal(found, mixed.predict_frame(new.drop(columns="g"), interval=interval))
    assert_allclose(mixed.predict(new, exclude="offset"), mixed.predict(new) / new["w"])
    with pytest.raises(bcv.BregmanCVError, match="Only random terms"):
        mixed.predict_frame(new, interval="prediction", exclude="f")
    with pytest.raises(bcv.BregmanCVError, match=r"not a term.*s\(u\)"):
        mixed.predict(exclude="u")


def test_levels_without_a_term(data):
    rows, new = data.assign(grade=data["g"] % 3), data.head(3)
    for family in ("multinomial", "ordinal"):
        fit = bcv.gam("grade ~ x + u", rows, family)
        assert_allclose(fit.predict(new, exclude="x"), fit.predict(new.assign(x=0)))
    with pytest.raises(bcv.BregmanCVError, match="not a term"):
        fit.predict(exclude="0|1: Intercept")


def test_survival_without_a_term(data):
    fit, new = bcv.gam(f"{SURV} ~ vc(time, x) + v + s(w, by=u)", data), data.head(4)
    for term, column in (("vc(time, x)", "x"), ("v", "v")):
        found = fit.predict_frame(new, "survival", times=[0.1, 1], exclude=term)
        wanted = fit.predict_frame(new.assign(**{column: 0}), "survival", times=[0.1, 1])
        assert_allclose(found, wanted, atol=1e-8)


@pytest.mark.parametrize("response", ["log(y)", "np.log10(y)", "log2(y)"])
def test_a_logged_response_gives_ratios_of_geometric_means(data, response):
    fit, means = bcv.gam(f"{response} ~ f", data), np.log(data["y"]).groupby(data["f"]).mean()
    found = fit.contrast({"f": "b"}, {"f": "a"}, type="ratio")
    assert found["estimate"].item() == pytest.approx(np.exp(means["b"] - means["a"]))
    assert found.attrs["estimate"] == "ratio of geometric means of y"
    tabled = bcv.table(fit, exponentiate=True).as_frame().loc[fit.params.index[1], "(1)"]
    assert_allclose(tabled, found.iloc[0])
    figure = fit.plot_contrast({"f": "b"}, {"f": "a"}, type="ratio")
    assert "geometric" in figure.axes[0].get_ylabel()


def test_other_responses_give_no_such_ratio(fits, data):
    with pytest.raises(bcv.BregmanCVError, match="log or logit link"):
        bcv.gam("I(log(y) - log(w)) ~ x", data).contrast({"x": 3}, {"x": 2}, type="ratio")
    fit, sides = fits["spread"], ({"x": 3}, {"x": 2})
    assert fit.contrast(*sides, type="ratio").attrs
    assert not fit.contrast(*sides, type="ratio", parameter="scale").attrs


def test_the_table_holds_each_fits_numbers(fits, tmp_path):
    frame = bcv.table(*fits.values(), names=list(fits)).as_frame()
    for name, fit in fits.items():
        own = frame[name]
        assert_allclose(own.xs("estimate", level=1)[fit.params.index], fit.params)
        assert_allclose(own.xs("se", level=1)[fit.params.index], fit.bse)
        assert own["s(u)", "edf"] == fit.edf_terms["s(u)"]
        assert own["s(u)", "pvalue: linear"] == fit.test_terms("linear")["pvalue"][0]
        bare = bcv.table(without_rows(fit, tmp_path), names=[name]).as_frame()[name]
        # Alone, a fit has its own deviance. Beside other families it has its likelihood.
        alone = bare.pop(("Left-out error", "value"))
        assert alone == pytest.approx(fit.prediction_error("alo").total)
        assert_allclose(bare, own[bare.index], rtol=1e-3)
    assert frame.loc[("(1 | g)", "variance"), "mixed"] == fits["mixed"].variance_components.item()
    assert frame.loc[("Rows", "value")].eq(250).all()
    errors, logged = frame.loc[("Left-out error", "value")], ["classic", "spread"]
    assert_allclose(errors[logged], bcv.compare(*map(fits.get, logged), method="alo").total)
    assert errors["mixed"] == pytest.approx(fits["mixed"].prediction_error("alo").total)


def test_names_and_labels_stay_text(data):
    fit = bcv.gam("y ~ f", data.replace({"f": {"b": "b<b>50%_&"}}))
    found = bcv.table(fit, names=[r"<i>\input{x}$"])
    assert "<i>" not in found.as_html() and "<b>" not in found.as_html()
    assert r"\input" not in found.as_latex() and r"50\%\_\&" in found.as_latex()
    for names in (["a"], "ab", ["a", "a"]):
        with pytest.raises(bcv.BregmanCVError, match="2 different names"):
            bcv.table(fit, fit, names=names)
    with pytest.raises(bcv.BregmanCVError, match=r"table\(\*fits\)"):
        bcv.table([fit, fit])


def test_compare_shows_what_differs(data):
    narrow, wide = (bcv.smooth_glm("y ~ s(u)", data, bandwidth=h) for h in (0.3, 1))
    found = bcv.compare(narrow, wide, bcv.gam("y ~ u", data), names=["a", "b", "c"])
    assert found["differs"].to_dict() == {"a": "bandwidth 0.3", "b": "bandwidth 1", "c": ""}
    assert found.attrs["loss"] == "deviance"
    counts = (bcv.gam("n ~ u", data, family) for family in ("poisson", "negative_binomial"))
    assert list(bcv.compare(*counts)["differs"]) == ["poisson (log)", "negative_binomial (log)"]


@pytest.mark.parametrize("formula", [f"{SURV} ~ x", ["y ~ x", "scale ~ 1"]])
def test_a_likelihood_checks_itself(formula, data, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(PenalisedFit, "loss_over_start", lambda _: 2.0)
        with pytest.warns(bcv.BregmanCVWarning, match="worse than constants"):
            bcv.gam(formula, data)
        patch.setattr(PenalisedFit, "loss_over_start", lambda _: np.nan)
        with pytest.raises(bcv.BregmanCVError, match="broke down"):
            bcv.gam(formula, data)
    monkeypatch.setattr(PenalisedFit, "edf", -3.0)
    with pytest.warns(bcv.BregmanCVWarning, match="-3 degrees of freedom"):
        bcv.gam(formula, data)
