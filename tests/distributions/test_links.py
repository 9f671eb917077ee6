"""Other links than a family's usual one."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links

import bregmancv as bcv
from bregmancv.families.densities import find_density
from bregmancv.families.links import resolve_link

FOLDER = Path(__file__).parents[1] / "reference"
R = json.loads((FOLDER / "links.json").read_text())
DATA = pd.DataFrame(json.loads((FOLDER / "distributions.json").read_text())["data"])
DATA = DATA.assign(share=DATA["GA"] / (3 + DATA["GA"]), id=np.arange(200) // 8)
STOCK = {"loglog": links.LogLog(), "cauchy": links.Cauchy()}


@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize("case", R["fits"], ids=lambda case: f"{case['family']}-{case['link']}")
def test_fits_equal_rs(case):
    link = STOCK.get(case["link"], case["link"])
    fit = pickle.loads(pickle.dumps(bcv.gam(case["formulas"], DATA, case["family"], link=link)))
    assert fit.llf == pytest.approx(case["llf"], abs=1e-3)
    assert_allclose((fit.params - case["params"]) / case["bse"], 0, atol=2e-3)
    assert_allclose(fit.bse, case["bse"], rtol=2e-3)
    if case["means"]:
        assert_allclose(fit.predict(DATA[:3]), case["means"], rtol=2e-4)
    assert f"{case['link']} link" in str(fit.summary())


def test_a_mixed_probit_is_near_clmms():
    data = DATA.assign(shifted=np.minimum(DATA["grade"] + (DATA["id"] % 3 == 0), 4))
    fit = bcv.gam("shifted ~ x + z + (1 | id)", data, "ordinal", link="probit")
    assert_allclose((fit.params - R["mixed"]["params"]) / R["mixed"]["bse"], 0, atol=0.1)
    assert_allclose(fit.bse, R["mixed"]["bse"], rtol=0.05)


def test_two_ordered_levels_are_the_binomial():
    data = DATA.assign(high=(DATA["grade"] > 2).astype(int))
    levels, binary = (bcv.gam("high ~ x", data, f, link="probit") for f in ("ordinal", "binomial"))
    assert_allclose(levels.predict(data)[1], binary.predict(data), atol=1e-6)


@pytest.mark.parametrize("link", ["identity", "inverse", "sqrt"])
def test_the_unit_of_the_response_does_not_matter(link):
    formulas = ["y ~ s(x)", "scale ~ z"]
    small, large = (
        bcv.gam(formulas, DATA.assign(y=unit * DATA["GA"]), "gamma", link=link).predict_frame(DATA)
        for unit in (1e-4, 1e5)
    )
    assert_allclose(small * 1e9, large, rtol=2e-3)


@pytest.mark.parametrize("link", ["probit", "cloglog", links.LogLog(), links.Cauchy()])
def test_a_level_far_in_a_tail_keeps_its_slopes(link):
    density = find_density("ordinal", (), "abc", resolve_link(link))
    y, location = np.repeat([0.0, 1.0, 2.0], 3), np.tile([-12.0, 0.3, 12.0], 3)
    at = [location, np.full(1, -0.5), np.full(1, 1.0)]
    (value, scores), pairs = density.derivatives(y, at), density.information(y, at, True)
    assert np.isfinite(value).all()
    for moved in range(3):
        up, down = (
            density.derivatives(y, [one + step * (n == moved) for n, one in enumerate(at)])
            for step in (1e-4, -1e-4)
        )
        assert_allclose((up[0] - down[0]) / 2e-4, scores[moved], rtol=1e-5, atol=1e-8)
        slope = (down[1][0] - up[1][0]) / 2e-4
        assert_allclose(slope, pairs[0, moved], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("formulas", "family", "link", "message"),
    [
        ("grade ~ x", "multinomial", "probit", "cannot have the probit link. Its predictors"),
        ("grade ~ x", "ordinal", "log", "cannot have the log link. Use 'logit'"),
        (["GA ~ x", "scale ~ z"], "gamma", "logit", "keeps the mean below 1"),
        (["I(-GA) ~ x", "scale ~ z"], "gaussian", "log", "typically -.* and the log link"),
    ],
)
def test_links_that_do_not_suit_are_refused(formulas, family, link, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(formulas, DATA, family, link=link)


def test_a_link_does_not_change_a_fit_that_has_a_median_for_each_level():
    """Both must take from the power what fitting the medians gave it."""
    g = np.arange(48) % 8
    data = {"g": g, "h": np.arange(48) % 5, "y": np.random.default_rng(0).gamma(4, 1 + g / 4)}
    fits = (bcv.gam("y ~ C(g) + (1 | h)", data, "box_cox", link=one) for one in (None, "identity"))
    assert_allclose(*(fit.predict(data, "parameters") for fit in fits), 1e-3)
