"""Predictions at new data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, ones
from ..errors import caller_namespace, warn
from ..formula import Columns, NewRows
from ..inference.bands import quantile
from ..inference.sampling import Inference
from ..local.auxiliary import local_linear
from ..model.problem import Problem, RandomTerm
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
        predictor = state.fit.predictor if data is None else state.fit.predict(new)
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
            margin = se * quantile(level, inference.dof if inference.clustered else np.inf)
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
        block = replace(term.block, columns=columns)
        terms.append(replace(term, indexes=rows.indexes[number], block=block, weights=unused))
        warn_beyond_range(state, number, rows.indexes[number])
    randoms = (
        RandomTerm(codes, term.levels, slope)
        for term, (codes, slope) in zip(fitted.randoms, rows.randoms, strict=True)
    )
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
        randoms=tuple(randoms),
        constants=replace(fitted.constants, columns=constants),
    )
    return problem, rows


def warn_beyond_range(state: FitState, number: int, points: tuple[Floats, ...]) -> None:
    """Warn if any point lies outside the index values that were fitted."""
    grid, label = state.fit.estimates.curves[number].grid, state.terms[number]
    for variable, axis, nodes, at in zip(
        label.variables, label.axes, grid.nodes, points, strict=True
    ):
        ends, slack = nodes[[0, -1]], 1e-9 * np.ptp(nodes)
        outside = int(((at < ends[0] - slack) | (at > ends[1] + slack)).sum())
        if outside and axis.period is None:
            shown = axis.from_numbers(ends)
            low, high = (f"{end:.6g}" if axis.kind == "number" else end for end in shown)
            warn(
                f"{outside} of the values of {variable!r} lie outside the fitted range, {low} to "
                f"{high}. The fit at the nearer end was extended to them, which is extrapolation."
            )
