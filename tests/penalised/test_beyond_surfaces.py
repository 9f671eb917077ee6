"""Beyond the data a surface goes on straight, and its band grows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the fitted range")

SAMPLES = Path(__file__).parents[1] / "results" / "samples" / "format4" / "surfaces"
RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(RANDOM.random((300, 2)), columns=["a", "b"])
DATA["y"] = 2 * DATA.a - DATA.b + RANDOM.normal(0, 0.1, 300)
DATA["wavy"] = DATA.y + np.sin(2 * np.pi * DATA.b)
BEYOND = pd.DataFrame({"a": [1.0, 1.5, 2.0, -1.0, 2.0], "b": [0.5, 0.5, 0.5, 0.5, -1.0]})


@pytest.mark.parametrize("term", ["te(a, b)", "s(a, b)"])
def test_a_plane_goes_on_as_least_squares_does(term, tmp_path):
    fit, plane = bcv.gam(f"y ~ {term}", DATA), bcv.gam("y ~ a + b", DATA).predict_frame(BEYOND)
    found = fit.predict_frame(BEYOND)
    assert (abs(found.estimate - plane.estimate) < found.se).all() and found.se.max() < 0.3
    assert (found.se > 0.9 * plane.se).all() and found.se[:3].is_monotonic_increasing
    for with_rows in (True, False):
        fit.save(tmp_path / "fit.bcv", data=with_rows)
        assert_allclose(bcv.load(tmp_path / "fit.bcv").predict_frame(BEYOND), found, rtol=2e-3)


def test_the_slope_is_that_at_the_edge_and_a_cycle_still_turns():
    fit, edge = bcv.gam("wavy ~ te(a, b, period=c(None, 1))", DATA), DATA.a.max()
    inside, at, far = fit.predict({"a": edge + np.array([-1e-6, 0, 1]), "b": [0.3, 0.3, 5.3]})
    assert far - at == pytest.approx((at - inside) / 1e-6, rel=1e-4)


def test_survival_beyond_a_surface_follows_its_hazard():
    data = DATA.assign(time=np.random.default_rng(1).exponential(np.exp(-DATA.y)))
    fit = bcv.gam("Surv(time) ~ te(a, b)", data)
    hazards = -np.log(np.ravel(fit.predict(BEYOND[:3], "survival", times=[0.05])))
    assert_allclose(np.diff(np.log(hazards)), np.diff(fit.predict(BEYOND[:3], "link")))
    assert hazards[2] > 3 * hazards[0]


@pytest.mark.parametrize("name", ["held", "held_rowless", "going_on_rowless"])
def test_a_saved_surface_keeps_its_predictions(name):
    """These files hold "y ~ te(a, b)" on the first 60 rows. The held ones predate `goes_on`."""
    expected = pd.read_csv(SAMPLES / "expected.csv", index_col="name").loc[name]
    found = bcv.load(SAMPLES / f"{name}.bcv").predict_frame(BEYOND)
    assert_allclose(found[expected.columns], expected, rtol=1e-6)
