"""Describe a fit and its table to the check."""

from functools import partial
from typing import Any, cast

import numpy as np

from ..arrays import Floats, Ints, per_row, predictors_at
from ..formula import INTERCEPT, Design, as_series, open_table
from ..model.fit import Fit
from ..penalised.fit import PenalisedFit
from .rows import Index, Rows


def rows_of(fit: Fit, design: Design, data: Any) -> Rows:
    """Gather what the check may read. Nothing is computed until it is asked for."""
    table = open_table(data)
    indexes, covariates = {}, {}
    residuals: Any = _residuals if design.survival is None else _martingale_residuals
    for smooth in design.smooths:
        for name, values, axis in zip(smooth.variables, smooth.indexes, smooth.axes, strict=True):
            # The time at risk is the outcome, along which residuals have a pattern in any model.
            if design.survival is not None and name == design.survival.stop_name:
                continue
            covariates[name] = per_row(values)
            if values.ndim == 2 or axis.levels:
                continue
            indexes[name] = Index(name, values, axis.kind != "number", partial(_curve, fit, name))
    for block in (design.constants, *(smooth.columns for smooth in design.smooths)):
        covariates.update(zip(block.names, block.values, strict=True))
    covariates.pop(INTERCEPT, None)
    is_cox = fit.problem.family.has_baseline
    has_spells = is_cox and design.survival is not None and design.survival.start is not None
    return Rows(
        data=data,
        column=lambda name: as_series(table.column(name)),
        names=list(table.keys),
        positions=design.positions,
        rows_given=design.rows_given,
        # A table of survival times is often sorted by them.
        response=-design.survival.stop if is_cox and design.survival else fit.problem.values,
        predictor=fit.predictor,
        indexes=tuple(indexes.values()),
        covariates=covariates,
        residuals=partial(residuals, fit),
        takes_ar1=_takes_ar1(fit),
        spells=_spells(cast(PenalisedFit, fit)) if has_spells else None,
    )


def _takes_ar1(fit: Fit) -> bool:
    family, weights = fit.problem.family, fit.problem.weights
    return family.takes_serial_noise and (family.is_glm or bool((weights == 1).all()))


def _residuals(fit: Fit, at: Ints) -> tuple[Floats, Floats]:
    problem, predictors = fit.problem, predictors_at(fit.predictors, at)
    residuals, roots = problem.family.standardised_scores(problem.response[at], predictors)
    return residuals * np.sqrt(problem.weights[at]), roots * np.sqrt(problem.weights[at])


def _martingale_residuals(fit: PenalisedFit, at: Ints) -> tuple[Floats, Floats]:
    """Return each row's score over the root of the mean information. Its own may be all but 0.

    In Cox's model that is its event less its expected number.
    """
    problem, weights = fit.problem, fit.problem.weights
    if problem.family.is_censored:
        residuals, roots = _residuals(fit, at)
        root = np.sqrt(np.sum(roots**2) / weights[at].sum() * weights[at])
        return residuals * roots / root, root
    expansion = fit.influence.at
    root = np.sqrt(expansion.row_information.sum() / weights.sum() * weights[at])
    return expansion.row_scores[at] / root, root


def _spells(fit: PenalisedFit) -> tuple[Floats, Floats]:
    events = fit.problem.response.clip(max=1.0)
    return events, fit.influence.at.row_information / fit.problem.weights


def _curve(fit: Fit, name: str, at: Ints) -> Floats:
    """Add up the curves along an index, with the columns that they multiply at their means."""
    total = np.zeros(len(at))
    for number, term in enumerate(fit.problem.terms):
        if term.variables == (name,) and term.index.ndim == 1 and fit.problem.owner(term) == 0:
            means = [column[at].mean(keepdims=True) for column in term.block.columns]
            held = term.block.basis.apply(means, 1)[:, 0]
            total += held @ fit.estimates.curves[number].at((term.index[at],))
    return total
