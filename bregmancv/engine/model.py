"""Fit any model at given smoothings, and read it at new points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, chunks, invert
from .backfit import backfit, fixed_part
from .blended import fit_blended
from .fit import Blends, ModelFit, Plan
from .glm import weighted_gram
from .linear import linearise
from .local import Smoother, shift_matrices
from .mesh import interpolate
from .problem import Problem
from .profile import constant_influence, fit_profile, with_constants
from .term import DENSITY, TermFit, fit_term, row_predictor, row_quadratic, taylor_at
from .windows import Smoothing


def fit_model(
    problem: Problem, plans: Sequence[Plan], start: ModelFit | None = None, final: bool = True
) -> ModelFit:
    """Fit with one plan for each term. Unless `final`, a mesh is only fine enough to score."""
    blends = [plan for plan in plans if isinstance(plan, Blends)]
    smoothings = [plan for plan in plans if isinstance(plan, Smoothing)]
    if blends:
        same_rows = start is not None and len(start.predictor) == problem.count
        fit = fit_blended(problem, blends, start.predictor if start and same_rows else None)
    elif problem.additive:
        fit = backfit(problem, smoothings, start, final)
    elif not smoothings:
        fit = _fit_parametric(problem)
    elif problem.plain:
        local = start.terms[0] if start else None
        density = None if final else DENSITY
        fit = plain_fit(problem, fit_term(problem.smoother, smoothings[0], local, density))
    else:
        fit = _fit_semiparametric(problem, smoothings[0], start, final)
    fit.leverage.clip(0.0, 1.0, out=fit.leverage)
    return fit


def _fit_parametric(problem: Problem) -> ModelFit:
    found, columns = problem.pilot, problem.constant_columns
    predictor = fixed_part(problem, found.coefficients[0])
    leverage = problem.information(predictor) * _row_forms(columns, found.inverse[0])
    return ModelFit(
        (), found.coefficients[0], (), (), predictor, leverage, bool(found.converged[0])
    )


def _row_forms(columns: Floats, matrix: Floats) -> Floats:
    parts = (columns[:, rows] for rows in chunks(columns.shape[1]))
    return np.concatenate([np.einsum("kn,kn->n", matrix @ part, part) for part in parts])


def _own_leverage(smoother: Smoother, term: TermFit, predictor: Floats) -> Floats:
    """Return the sorted rows' leverage in their own local fits."""
    family, leverage = smoother.family, row_quadratic(smoother.layout, term, term.fits.inverse)
    for rows in chunks(len(leverage)):
        information = family.derivatives(smoother.response[rows], family.clip(predictor[rows]))[2]
        leverage[rows] *= information * smoother.layout.weights[rows]
    return leverage


def plain_fit(problem: Problem, term: TermFit) -> ModelFit:
    """Read the local fits of a plain problem at its rows."""
    smoother = problem.smoother
    layout, predictor = smoother.layout, row_predictor(smoother.layout, term)
    if smoother.offset is not None:
        predictor += smoother.offset
    leverage = layout.unsort(_own_leverage(smoother, term, predictor))
    converged = bool(term.fits.converged.all())
    plans = (term.smoothing,)
    return ModelFit(plans, np.zeros(0), (term,), (), layout.unsort(predictor), leverage, converged)


def _fit_semiparametric(
    problem: Problem, smoothing: Smoothing, start: ModelFit | None, final: bool
) -> ModelFit:
    layout = problem.smoother.layout
    columns = layout.sort(problem.constant_columns)
    constants = problem.pilot.coefficients[0, -len(columns) :]
    if start is not None and len(start.constants):
        constants = start.constants
    found, converged = fit_profile(
        problem.smoother, columns, constants, smoothing, start.terms[0] if start else None, final
    )
    smoother = with_constants(problem.smoother, columns, found.constants)
    predictor = layout.unsort(found.predictor)
    information = layout.sort(problem.information(predictor))
    linear = constant_influence(smoother, found.term, columns, information, observed=False)
    leverage = _own_leverage(smoother, found.term, found.predictor)
    leverage += information * np.einsum("kn,kn->n", linear.adjusted, linear.influence)
    converged &= bool(found.term.fits.converged.all())
    return ModelFit(
        (smoothing,),
        found.constants,
        (found.term,),
        (),
        predictor,
        layout.unsort(leverage),
        converged,
    )


def fitted_smoother(problem: Problem, fit: ModelFit) -> Smoother:
    """Return the local likelihood of a model's only term, at its fitted constants."""
    if problem.plain:
        return problem.smoother
    return problem.smoother_of(problem.terms[0], fixed_part(problem, fit.constants))


def least_squares_leverage(problem: Problem, fit: ModelFit) -> Floats:
    """Return the leverages that the same smoothing would give in a least-squares fit."""
    weights, columns = problem.weights, problem.constant_columns
    if problem.additive:
        system = linearise(problem, fit.plans, fit.terms, np.asarray(weights))
        return weights * system.design.forms(system.operator)
    if not problem.terms:
        return weights * _row_forms(columns, invert(weighted_gram(columns, weights)))
    layout, term = problem.terms[0].layout, fit.terms[0]
    leverage = layout.weights * row_quadratic(layout, term, term.fits.gram_inverse)
    if not problem.plain:
        # The constants add what they add to the likelihood's own leverage.
        own = _own_leverage(problem.smoother, term, layout.sort(fit.predictor))
        leverage += layout.sort(fit.leverage) - own
    return layout.unsort(leverage)


def curves_at(problem: Problem, fit: ModelFit, number: int, points: Floats) -> Floats:
    """Return a term's whitened (points, powers, columns) Taylor coefficients at any points."""
    distinct, position = np.unique(points, return_inverse=True)
    if not problem.additive:
        return taylor_at(fitted_smoother(problem, fit), fit.terms[0], distinct)[position]
    nodes, known = fit.curves[number].nodes, fit.curves[number].taylor
    inside = distinct.clip(nodes[0], nodes[-1])
    taylor = interpolate(nodes, known)(inside).T.reshape(len(inside), *known.shape[1:])
    beyond = distinct != inside
    taylor[beyond] = (
        shift_matrices((distinct - inside)[beyond], known.shape[1] - 1) @ taylor[beyond]
    )
    return taylor[position]


def predict_rows(problem: Problem, fit: ModelFit, new: Problem) -> Floats:
    """Return the linear predictor at the rows of `new`, the same model on other rows."""
    predictor = fixed_part(new, fit.constants)
    for number, term in enumerate(new.terms):
        columns = term.block.basis.apply(term.block.columns, new.count)
        predictor += np.einsum(
            "nd,dn->n", curves_at(problem, fit, number, term.index)[:, 0], columns
        )
    return predictor


def one_degree_up(problem: Problem, plans: Sequence[Plan]) -> list[Plan]:
    """Raise every degree by one, where the index has the distinct values for it."""
    raised: list[Plan] = []
    for term, plan in zip(problem.terms, plans, strict=True):
        most = len(term.layout.distinct) - 1

        def up(smoothing: Smoothing, most: int = most) -> Smoothing:
            return replace(smoothing, degree=min(smoothing.degree + 1, most))

        if isinstance(plan, Blends):
            columns = (replace(b, smoothings=tuple(map(up, b.smoothings))) for b in plan.columns)
            raised.append(Blends(plan.nodes, tuple(columns)))
        else:
            raised.append(up(plan))
    return raised
