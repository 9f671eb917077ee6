"""Draws of predictions and of responses; concurvity; and the choice of panels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import bregmancv as bcv
from benchmarks.joint_tests import simulate
from bregmancv.model.levels import LevelInverse


@pytest.mark.parametrize(
    ("fitter", "formula", "family", "options"),
    [
        (bcv.gam, "y ~ s(x) + arm + (1 + x | id)", None, {}),
        (bcv.gam, "count ~ s(x) + arm", "poisson", {"groups": "id"}),
        (bcv.gam, ["count ~ s(x)", "zero ~ 1"], "poisson", {}),
        (bcv.smooth_glm, "event ~ vc(x, h)", "binomial", {}),
    ],
)
def test_the_quantiles_of_draws_are_the_limits(data, fitter, formula, family, options):
    fit, rows = fitter(formula, data, family, **options), data[:5]
    drawn, limits = fit.draws(20_000, rows, seed=1), fit.predict_frame(rows)
    assert drawn.shape == (5, 20_000) and drawn.index.equals(rows.index)
    assert_allclose(drawn.lt(limits["lower"], axis=0).mean(axis=1), 0.025, atol=0.004)
    assert_allclose(drawn.gt(limits["upper"], axis=0).mean(axis=1), 0.025, atol=0.004)


def test_differences_of_draws_have_the_error_of_a_contrast(data):
    fit = bcv.gam("event ~ s(x)", data, "binomial")
    drawn = fit.draws(20_000, {"x": [1.0, -0.5]}, type="link")
    assert drawn.diff().iloc[1].std() == pytest.approx(
        fit.contrast({"x": 1}, {"x": -0.5})["se"].item(), rel=0.02
    )
    assert drawn.equals(fit.draws(20_000, {"x": [1.0, -0.5]}, type="link"))
    assert not fit.draws(5, seed=1).equals(fit.draws(5, seed=2))
    assert fit.draws(3, {"x": [0.0, np.nan]}).isna().sum(axis=1).tolist() == [0, 3]


def test_crossed_effects_are_drawn_with_their_covariance():
    random = np.random.default_rng(0)
    rows = sparse.hstack(
        [sparse.eye_array(n).tocsr()[random.integers(n, size=300)] for n in (140, 6)]
    )
    inverse = LevelInverse((rows.T @ rows).tocsr(), np.diag([2.0, 0.5]), (140, 6))
    root = inverse.draws(np.eye(146))
    assert_allclose(root @ root.T, inverse.solve(np.eye(146)), atol=1e-10)


def test_levels_are_drawn_as_probabilities_and_simulated_as_levels(data):
    fit = bcv.gam(
        "grade ~ x", data.assign(grade=data["grade"].map(dict(enumerate("lmn")))), "multinomial"
    )
    drawn = fit.draws(50, data[:4])
    assert drawn.index.names == [None, "level"]
    assert_allclose(drawn.groupby(level=0).sum(), 1)
    shares = fit.simulate(3000, data[:1]).iloc[0].value_counts(normalize=True)
    assert_allclose(shares[list("lmn")], fit.predict(data[:1]).iloc[0], atol=0.03)


def test_simulated_responses_have_the_exact_predictive_distribution(data):
    fit = bcv.gam("y ~ x", data[:8])
    mean = fit.predict_frame(data[:1]).iloc[0]
    exact = stats.t(6, mean["estimate"], np.sqrt(fit.scale + mean["se"] ** 2))
    assert stats.kstest(fit.simulate(20_000, data[:1]).iloc[0], exact.cdf).pvalue > 0.01


def test_a_new_levels_rows_share_its_effect(data):
    fit = bcv.gam("y ~ (1 | id)", data)
    with pytest.warns(bcv.BregmanCVWarning, match="level"):
        covariance = np.cov(fit.simulate(20_000, {"id": [98, 98, 99]}))
    assert covariance[0, 1] - covariance[0, 2] == pytest.approx(
        fit.variance_components.item(), rel=0.1
    )


def test_serial_noise_is_simulated_as_serial():
    frame = simulate("serial", "gaussian", 300, 0).assign(day=np.arange(300))
    fit = bcv.gam("y ~ ar1(day)", frame)
    for rows in (None, frame[::-1]):
        lagged = fit.simulate(40, rows).apply(pd.Series.autocorr).mean()
        assert lagged == pytest.approx(fit.random_correlations.item(), abs=0.04)


def test_a_parameter_at_its_edge_does_not_make_wild_responses():
    fit = bcv.gam("y ~ a", simulate("a", "gaussian", 200, 1), "student_t")
    assert fit.bse["df: Intercept"] > 1 and fit.simulate(200).abs().max(axis=None) < 8


@pytest.mark.parametrize("asked", [{"count": 0}, {"count": 2.5}, {"seed": -1}, {"type": "terms"}])
def test_bad_arguments_are_named(data, asked):
    with pytest.raises(bcv.BregmanCVError, match=f"{next(iter(asked))}="):
        bcv.gam("y ~ x", data).draws(**{"count": 3, **asked})


@pytest.mark.parametrize("fitter", [bcv.gam, bcv.smooth_glm])
def test_concurvity_is_the_share_that_the_others_explain(fitter):
    random = np.random.default_rng(0)
    a, noise, c = random.uniform(-1, 1, (3, 2000))
    rows = pd.DataFrame({"a": a, "b": a**2 + noise / 3, "c": c})
    fit = fitter("y ~ s(a) + s(b) + s(c)", rows.assign(y=random.normal(3 * rows["b"] + c + a, 0.1)))
    # s(b) is straight, so this is the share of b's variance that comes from a.
    assert_allclose(
        fit.concurvity()[["s(b)", "s(c)"]], [np.corrcoef(a**2, rows["b"])[0, 1] ** 2, 0], atol=0.015
    )


def test_panels_are_chosen_by_name_and_have_short_titles(data):
    fit = bcv.gam("y ~ factor(f) + s(x, by=factor(f)) + s(w) + (1 | id)", data)

    def titles(terms):
        return [ax.get_title().partition(",")[0] for ax in fit.plot(terms=terms).axes]

    assert titles("s(x,by=factor(f))") == [f"s(x): f = {level}" for level in "pqr"]
    assert titles(["(1|id)", "s(x): f = q", fit.edf_terms.index[0]]) == [
        "(1 | id)",
        "s(x): f = q",
        "s(x): f = p",
    ]
    (ax,) = fit.plot(terms="s(w)").axes
    assert fit.plot(ax, terms="s(w)") is ax.figure
    with pytest.raises(bcv.BregmanCVError, match=r"Did you mean 's\(w\)'"):
        fit.plot(terms="s(ww)")


def test_a_level_has_no_line_at_zero_and_many_levels_are_thin_lines(data):
    fit = bcv.gam("I(y + 4) ~ s(x) + factor(id)", data)
    (ax,) = fit.plot().axes
    assert len(ax.lines) == 1 and ax.get_ylim()[0] > 0
    (ax,) = fit.plot_effect("x", by="id").axes
    assert len(ax.lines) == 15 and not ax.collections and ax.get_legend() is None


def test_a_map_is_white_at_no_effect_and_shows_its_errors():
    frame = simulate("4 * a ** 3 + x", "gaussian", 400, 0)
    ax = bcv.gam("y ~ te(a, b) + s(x)", frame).plot(terms="te(a, b)").axes[0]
    filled, _, errors = ax.collections
    assert filled.norm(0.0) == pytest.approx(0.5) and filled.levels[-1] > -1.5 * filled.levels[0]
    assert not errors.filled and 0 < errors.levels.min() < 0.5 and ax.texts
