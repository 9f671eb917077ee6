"""The three solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bregmancv as bcv
from bregmancv.local.sums import Sums
from bregmancv.model import solvers


def logistic_problem():
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(60), random.normal(size=(60, 2))])
    y = random.binomial(1, expit(design @ [1.0, 2.0, -1.0]))

    def objective(points, _=None):
        predictor = points @ design.T
        mean = expit(predictor)
        loss = (np.logaddexp(0, predictor) - y * predictor).sum(axis=1)
        information = np.einsum("mn,ni,nj->mij", mean * (1 - mean), design, design)
        return Sums(loss, (y - mean) @ design, information)

    return objective, 3 * random.normal(size=(8, 3)), np.tile(design.T @ design / 4, (8, 1, 1))


@pytest.mark.parametrize("solver", ["lower_bound", "newton"])
def test_no_iteration_lowers_the_likelihood(solver):
    objective, starts, bound = logistic_problem()
    given = (starts, bound) if solver == "lower_bound" else (starts,)
    losses = [objective(starts).loss]
    for limit in (*range(1, 40), 5000):
        found = getattr(solvers, solver)(objective, *given, solvers.Stopping(1e-8, limit, 1.0))
        losses.append(objective(found.coefficients).loss)
    assert (np.diff(losses, axis=0) <= 1e-10).all()
    assert found.converged.all()
    assert_allclose(objective(found.coefficients).score, 0, atol=1e-6)


def fit_with(solver, formula, width=0.3, **control):
    data = bcv.datasets.simulate("varying_logistic2", 150, seed=2)
    control = bcv.Control(solver, **control)
    return bcv.smooth_glm(formula, data, "binomial", bandwidth=width, control=control)


@pytest.mark.parametrize(
    ("formula", "width"),
    [
        ("y ~ vc(u, x1)", 0.3),
        ("y ~ s(u)", 0.04),
        ("y ~ s(u) + x1", 0.3),
        ("y ~ s(u) + s(x1, bandwidth=3)", 0.3),
        ("y ~ u + x1", None),
    ],
)
def test_the_lower_bound_solver_ends_where_newton_does(formula, width):
    bound, newton = (fit_with(solver, formula, width) for solver in ("lower_bound", "newton"))
    # With several terms the information is renewed only until it is right to 1%.
    tolerance = 3e-3 if "s(x1" in formula else 1e-5
    assert_allclose(bound.linear_predictor, newton.linear_predictor, atol=tolerance)
    assert_allclose(bound.leverage, newton.leverage, atol=tolerance)


def test_the_one_step_estimator_is_close_but_not_the_same():
    step, full = (fit_with(solver, "y ~ vc(u, x1)").curves() for solver in ("one_step", "newton"))
    assert 1e-6 < ((step["estimate"] - full["estimate"]) / full["se"]).abs().max() < 0.1


def test_too_few_iterations_warn():
    with pytest.warns(bcv.BregmanCVWarning, match="did not converge"):
        assert not fit_with("newton", "y ~ vc(u, x1)", max_iter=1).converged
