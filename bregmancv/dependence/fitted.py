"""Describe a fit and its table to the check."""

from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..formula import INTERCEPT, Design, as_series, open_table
from ..model.fit import Fit
from .rows import Index, Rows


def rows_of(fit: Fit, design: Design, data: Any) -> Rows:
    """Gather what the check may read. Nothing is computed until it is asked for."""
    table = open_table(data)
    indexes, covariates = {}, {}
    for smooth in design.smooths:
        for name, values, axis in zip(smooth.variables, smooth.indexes, smooth.axes, strict=True):
            covariates[name] = values
            indexes[name] = Index(name, values, axis.kind != "number", partial(_curve, fit, name))
    for block in (design.constants, *(smooth.columns for smooth in design.smooths)):
        covariates.update(zip(block.names, block.values, strict=True))
    covariates.pop(INTERCEPT, None)
    return Rows(
        data=data,
        column=lambda name: as_series(table.column(name)),
        names=list(table.keys),
        positions=design.positions,
        rows_given=design.rows_given,
        response=design.response,
        predictor=fit.predictor,
        indexes=tuple(indexes.values()),
        covariates=covariates,
        residuals=partial(_residuals, fit),
    )


def _residuals(fit: Fit, at: Ints) -> tuple[Floats, Floats]:
    problem, family, predictor = fit.problem, fit.problem.family, fit.predictor[at]
    mean = family.mean(predictor)
    scale = np.sqrt(problem.weights[at] / family.variance(mean))
    return (problem.response[at] - mean) * scale, family.slope(predictor) * scale


def _curve(fit: Fit, name: str, at: Ints) -> Floats:
    """Add up the curves along an index, with the columns that they multiply at their means."""
    total = np.zeros(len(at))
    for number, term in enumerate(fit.problem.terms):
        if term.variables == (name,):
            means = [column[at].mean(keepdims=True) for column in term.block.columns]
            held = term.block.basis.apply(means, 1)[:, 0]
            total += held @ fit.estimates.curves[number].at((term.index[at],))
    return total
