"""A factor keeps its effect beside its curves, and only real overlaps get a warning."""

import numpy as np
import pandas as pd
import pytest

import bregmancv as bcv

pytestmark = pytest.mark.filterwarnings("error::bregmancv.BregmanCVWarning")


def visits(times, count=360):
    """Simulate two arms that differ by 1. `times` gives each arm's values of the index."""
    random = np.random.default_rng(0)
    g = np.repeat(["p", "q"], count // 2)
    t = np.concatenate([np.resize(own, count // 2) for own in times]).astype(float)
    curve = pd.Series(np.sin(t / 3))
    centred = curve - curve.groupby(g).transform("mean")
    return pd.DataFrame({"g": g, "t": t, "y": (g == "q") + centred + random.normal(0, 0.2, count)})


@pytest.mark.parametrize("fitter", [bcv.gam, bcv.smooth_glm])
@pytest.mark.parametrize(
    "times",
    [(range(12), range(12)), (range(3), range(3)), (range(12), [2]), (range(6), range(6, 12))],
)
def test_a_factor_keeps_its_effect_beside_its_curves(fitter, times):
    fit = fitter("y ~ g + s(t, by=g)", visits(times))
    assert fit.params["g[T.q]"] == pytest.approx(1, abs=0.06)


def test_the_line_is_dropped_and_not_the_factor_whichever_comes_first():
    with pytest.warns(bcv.BregmanCVWarning, match="constant term 't': the smooth part"):
        fit = bcv.gam("y ~ t + g + s(t, by=g)", visits((range(8), range(4, 12))))
    assert fit.params["g[T.q]"] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("terms", ["s(t) + g + s(t, by=g)", "vc(t, g) + (1 | site)"])
def test_priors_share_out_a_common_curve(terms):
    data = visits((range(12), [2])).assign(site=np.arange(360) % 7)
    found = bcv.gam(f"y ~ {terms}", data).predict_frame()
    means = data.groupby(["g", "t"]).y.transform("mean")
    assert np.abs(found.estimate - means).max() < 0.15
    assert found.se.between(0.005, 0.1).all()


def test_a_sample_of_a_panel_sees_every_time():
    data = visits((range(12), range(12)), 6000).assign(late=lambda d: 1.0 * (d.t > 5))
    assert bcv.gam("y ~ g + s(t) + late", data).converged


def test_a_constant_that_is_a_function_of_the_index_is_named():
    data = visits((range(12), range(12))).assign(z=lambda d: d.t**2)
    with pytest.warns(bcv.BregmanCVWarning, match="'z' is nearly a smooth function of 't'"):
        bcv.gam("y ~ s(t) + z", data)


def test_a_shared_curve_does_not_take_the_place_of_the_factor():
    fit = bcv.gam("y ~ s(t) + g + s(t, by=g)", visits((range(12), range(1, 12))))
    assert fit.params["g[T.q]"] == pytest.approx(1, abs=0.2)


def test_many_rows_drop_the_same_columns_and_keep_a_rare_level():
    data = visits((range(12), range(12)), 30_000).assign(rare=np.arange(30_000) < 2)
    with pytest.warns(bcv.BregmanCVWarning, match="constant term 't': the smooth part"):
        fit = bcv.gam("y ~ t + rare + g + s(t, by=g)", data)
    assert list(fit.params.index) == ["Intercept", "rare", "g[T.q]"]
