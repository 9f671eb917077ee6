"""Predictions at new data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, ones
from ..local.fit import predict_rows
from ..model.problem import Problem, Term
from ..errors import caller_namespace, warn
from ..formula import Columns, NewRows
from ..inference.bands import quantile
from ..inference.base import Inference
from ..selection.auxiliary import local_linear
from .state import FitState


def predictions(
    state: FitState, inference: Inference, data: Any, scale: str, level: float | None
) -> pd.DataFrame:
    """Predict every row of `data`, with errors and limits if there is a `level`."""
    problem, family = state.problem, state.problem.family
    if data is None:
        new, labels, complete = problem, state.labels, np.ones(problem.count, dtype=bool)
    else:
        new, rows = _new_problem(state, data)
        labels, complete = rows.labels, rows.complete
    names = ["estimate"] if level is None else ["estimate", "se", "lower", "upper"]
    table = np.full((len(names), len(complete)), np.nan)
    if new.count:
        predictor = state.fit.predictor if data is None else predict_rows(problem, state.fit, new)
        transform = family.mean if scale == "response" else np.positive
        table[0, complete] = transform(predictor)
        if (
            scale == "response"
            and ((predictor < family.walls[0]) | (predictor > family.walls[1])).any()
        ):
            warn(
                f"The {family.link.name} link predicts some means that the {family.name} family "
                "cannot have. They were moved to the edge of its range; type='link' shows them."
            )
        if level is not None:
            se = np.sqrt(np.maximum(inference.predictor_variance(new), 0.0))
            margin = se * quantile(level, np.inf if inference.clusters is None else inference.dof)
            table[1, complete] = se * np.abs(family.slope(predictor)) if scale == "response" else se
            table[2:, complete] = np.sort(
                [transform(predictor - margin), transform(predictor + margin)], axis=0
            )
    return pd.DataFrame(table.T, index=labels.copy(), columns=names)


def _new_problem(state: FitState, data: Any) -> tuple[Problem, NewRows]:
    """Replay the formula on `data`. The problem holds its complete rows, and no response."""
    rows, fitted = state.recipe.apply(data, caller_namespace(), local_linear), state.problem
    unused = ones(int(rows.complete.sum()))

    def column(source: Columns, name: str) -> Floats:
        return source.values[source.names.index(name)]

    terms = []
    for number, term in enumerate(fitted.terms):
        columns = tuple(column(rows.columns[number], name) for name in term.block.names)
        terms.append(
            Term(rows.indexes[number][0], replace(term.block, columns=columns), term.kernel, unused)
        )
        warn_beyond_range(state, number, rows.indexes[number][0])
    constants = tuple(
        column(rows.constants if source < 0 else rows.columns[source], name)
        for source, name in zip(state.sources, fitted.constants.names, strict=True)
    )
    problem = replace(
        fitted,
        response=unused,
        weights=unused,
        offset=rows.offset,
        groups=None,
        terms=tuple(terms),
        constants=replace(fitted.constants, columns=constants),
    )
    return problem, rows


def warn_beyond_range(state: FitState, number: int, points: Floats) -> None:
    """Warn if any point lies outside the index values that were fitted."""
    ends, label = state.problem.terms[number].layout.index[[0, -1]], state.terms[number]
    slack = 1e-9 * np.ptp(ends)
    outside = int(((points < ends[0] - slack) | (points > ends[1] + slack)).sum())
    if outside:
        low, high = (
            f"{end:.6g}" if label.axis.kind == "number" else end
            for end in label.axis.from_numbers(ends)
        )
        warn(
            f"{outside} of the values of {label.variable!r} lie outside the fitted range, {low} to "
            f"{high}. The fit at the nearer end was extended to them, which is extrapolation."
        )
