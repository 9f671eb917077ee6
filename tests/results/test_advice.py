"""Correct models get no advice, and questions that R answers are answered."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

ARMS = pd.DataFrame({"s": [12, 25], "n": [50, 60], "arm": ["a", "b"]})


def notes(fit):
    return " ".join(str(fit.summary()).split())


def follow_up(seed, frailty=0.0):
    """Simulate one row for each person, whose time at risk ends at the event."""
    random = np.random.default_rng(seed)
    x = random.normal(size=1000)
    waits = random.exponential(np.exp(-x / 2 + frailty * random.normal(size=1000)))
    return {"x": x, "time": np.minimum(waits, 2.0), "event": waits < 2.0}


@pytest.mark.parametrize("seed", range(5))
def test_events_in_person_time_are_not_overdispersed(seed):
    fit = bcv.gam("event ~ x + offset(log(time))", follow_up(seed), "poisson")
    assert "overdispersion" not in notes(fit)


def test_events_that_do_vary_more_are_sent_to_robust_errors():
    fit = bcv.gam("event ~ x + offset(log(time))", follow_up(0, frailty=2.0), "poisson")
    assert "too small. Use cov_type='HC3'" in notes(fit)


@pytest.mark.parametrize("fitter", [bcv.gam, bcv.smooth_glm])
def test_a_saturated_table_gives_woolfs_odds_ratio(fitter):
    fit = fitter("cbind(s, n - s) ~ arm", ARMS, "binomial")
    assert fit.params["arm[T.b]"] == pytest.approx(np.log(25 / 35 * 38 / 12))
    assert fit.bse["arm[T.b]"] == pytest.approx(np.sqrt(1 / 12 + 1 / 38 + 1 / 25 + 1 / 35))
    assert "on 0 df" in notes(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "quasibinomial"}, "Too few rows"),
        ({"family": "binomial", "cov_type": "HC0"}, "exactly"),
    ],
)
def test_a_saturated_table_has_no_residuals_to_estimate_from(options, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam("cbind(s, n - s) ~ arm", ARMS, **options)


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(12), 8), "t": np.tile(np.arange(8), 12)})
    slopes, levels = random.normal(size=(2, 12))
    return data.assign(
        y=slopes[data.id] * data.t + random.normal(size=96),
        level=6 * levels[data.id],
        g=data.id % 2,
    )


@pytest.mark.parametrize(("terms", "rest"), [("(1 | id)", "1"), ("(t | id)", "(0 + t | id)")])
def test_a_random_term_beside_its_own_factor_is_dropped(panel, terms, rest, tmp_path):
    with pytest.warns(bcv.BregmanCVWarning, match=r"Dropped \(1 \| id\): the constant terms"):
        bcv.gam(f"y ~ factor(id) + {terms}", panel).save(tmp_path / "fit.bcv")
    fit, expected = bcv.load(tmp_path / "fit.bcv"), bcv.gam(f"y ~ factor(id) + {rest}", panel)
    assert fit.variance_components.equals(expected.variance_components)
    assert_allclose(fit.predict_frame(panel), expected.predict_frame(panel))


def test_a_response_that_is_constant_within_groups_keeps_its_variance(panel):
    fit, means = bcv.gam("level ~ (1 | id)", panel), panel.groupby("id")["level"].first()
    assert fit.variance_components.iloc[0] == pytest.approx(means.var(), rel=0.01)
    assert fit.bse.iloc[0] == pytest.approx(means.sem(), rel=0.05)


def test_a_contrast_can_hold_a_column_without_along(panel):
    fit, sides = bcv.gam("y ~ g * t", panel, groups="id"), ({"g": 1}, {"g": 0})
    expected = fit.params["g"] + np.array([5, 7]) * fit.params["g:t"]
    assert_allclose(fit.contrast(*sides, at={"t": 5}).estimate, expected[:1])
    assert fit.contrast(*sides, at={"t": [5, 7]}).equals(fit.contrast(*sides, along="t", at=[5, 7]))
    with pytest.raises(bcv.BregmanCVError, match="'g' is set by at"):
        fit.contrast(*sides, at={"g": 1})


def test_an_effect_plot_holds_its_whole_estimate():
    random = np.random.default_rng(0)
    age = 50 + random.exponential(10, 3000).clip(max=50)
    fit = bcv.gam("n ~ s(age)", {"age": age, "n": random.poisson(np.exp(age / 8 - 12))}, "poisson")
    assert fit.plot_effect("age").axes[0].get_ylim()[1] > fit.effect("age").estimate.max()


def test_december_is_drawn_at_twelve_and_levels_share_a_scale():
    month, g = 1 + np.arange(240) % 12, np.repeat(["p", "q"], 120)
    y = np.cos(month / 2) * np.where(g == "p", 1, 5) + np.random.default_rng(0).normal(size=240)
    fit = bcv.gam("y ~ g + s(month, period=12, by=g)", {"month": month, "g": g, "y": y})
    first, second = fit.plot(residuals=True).axes
    assert set(first.collections[-1].get_offsets()[:, 0]) == set(range(1, 13))
    assert first.get_ylim() == second.get_ylim()


def test_a_file_without_rows_stays_small(tmp_path):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((160, 3)), columns=["u", "x", "z"])
    data["y"] = np.sin(6 * data.u) + data.x * data.u + data.z + random.normal(0, 0.3, 160)
    fit = bcv.smooth_glm("y ~ vc(u, x) + z", data, control=bcv.Control(resamples=20))
    fit.save(tmp_path / "fit.bcv", data=False)
    assert (tmp_path / "fit.bcv").stat().st_size < 400_000
    loaded = bcv.load(tmp_path / "fit.bcv")
    assert_allclose(loaded.bse, fit.bse, rtol=1e-9)
    assert_allclose(loaded.predict_frame(data).se, fit.predict_frame().se, rtol=0.01)


def test_a_random_term_alone_has_errors(panel):
    fit = bcv.gam("y ~ 0 + (1 | id)", panel)
    expected = np.sqrt(1 / (8 / fit.scale + 1 / fit.variance_components.iloc[0]))
    assert_allclose(fit.predict_frame(panel).se, expected)
