"""The share of each smooth term that the rest of its linear predictor could stand in for."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from ...arrays import Floats, Ints
from ...model.problem import Problem
from ...model.terms import Term
from ...penalised.resolution import first_grid
from ..record import Fitted

SAMPLE_ROWS = 20_000
# The other terms' shapes are limited, so that each has this many rows.
ROWS_PER_SHAPE = 4
# A column adds nothing if the others leave less than this share of its variance.
SPANNED = 1e-12


def concurvity(state: Fitted) -> pd.Series:
    """Regress each term's fitted values on the other terms' smooth shapes, and on the constants."""
    problem = state.some_rows().fit.problem
    rows: Ints = np.arange(problem.count)
    if problem.count > SAMPLE_ROWS:
        rows = np.random.default_rng(0).integers(problem.count, size=SAMPLE_ROWS)
    some, shares = problem.take(rows), dict[int, float]()
    for parts in some.predictors:
        constants = [some.constants.columns[place] for place in parts.constants]
        fitted = {number: _fitted(state, some, number) for number in parts.terms}
        shares |= _shares(some, fitted, constants) if fitted else {}
    labels = pd.Index([term.label for term in state.terms], name="term")
    return pd.Series(
        [shares[n] for n in range(len(labels))], labels, name="concurvity", dtype=float
    )


def _shares(rows: Problem, fitted: dict[int, Floats], constants: list[Floats]) -> dict[int, float]:
    """Return the adjusted R squared of each term of one predictor, beyond its own levels."""
    columns, own, levels = list(constants), {}, {}
    widths = {number: rows.terms[number].width for number in fitted}

    def most_shapes(number: int) -> int:
        return rows.count // (ROWS_PER_SHAPE * max(sum(widths.values()) - widths[number], 1))

    def placed(more: Sequence[Floats]) -> list[int]:
        columns.extend(more)
        return list(range(len(columns) - len(more), len(columns)))

    for number, values in fitted.items():
        term = rows.terms[number]
        own[number] = placed([values, *_shapes(term, max(map(most_shapes, fitted)))])
        levels[number] = placed(term.block.columns)
    products, shares = _correlations(columns, rows.weights), {}
    for number in fitted:
        rest = list(range(len(constants)))
        for other in fitted.keys() - {number}:
            lines = len(rows.terms[other].kind.lines(rows.terms[other].indexes))
            rest += own[other][: 1 + (lines + most_shapes(number)) * widths[other]]
        alone, beside = (
            _mean_square(products, own[number][0], levels[number] + more, rows.count)
            for more in ([], rest)
        )
        shares[number] = float(np.clip(1 - beside / max(alone, 1e-300), 0, 1))
    return shares


def _fitted(state: Fitted, rows: Problem, number: int) -> Floats:
    """Return what a term adds to each row. One that was shrunk to nothing stands as a line."""
    values, term = np.zeros(rows.count), rows.terms[number]
    state.equation.add_term(number, rows, values)
    return values if np.ptp(values) else next(iter(_shapes(term, 1)), values)


def _shapes(term: Term, most: int) -> list[Floats]:
    """Return a term's columns times its lines, and times the smoothest of its other shapes."""
    grid, kind = first_grid(term), term.kind
    shapes = kind.alternatives(grid, term.summaries, kind.highest_degree, False)[:, :most]
    along = [*kind.lines(term.indexes), *(grid.design(kind.wrapped(term.indexes)) @ shapes).T]
    return [shape * column for shape in along for column in term.block.columns]


def _correlations(columns: list[Floats], weights: Floats) -> Floats:
    """Return the weighted correlations. A column that does not vary has none, even with itself."""
    design = np.array(columns, dtype=float)
    varies = np.ptp(design, axis=1) > 0
    design -= (design @ weights / weights.sum())[:, None]
    design *= np.sqrt(weights)
    design *= (varies / (np.linalg.norm(design, axis=1) + 1e-300))[:, None]
    return design @ design.T


def _mean_square(products: Floats, target: int, others: list[int], count: int) -> float:
    """Regress one column on some `others` and an intercept, and return the residual mean square."""
    root, order, rank, _ = lapack.dpstrf(products[np.ix_(others, others)], lower=1, tol=SPANNED)
    along = products[np.array(others)[order[:rank] - 1], target]
    along = lapack.dtrtrs(root[:rank, :rank], along, lower=1)[0] if rank else along
    return float(max(products[target, target] - along @ along, 0.0) / max(count - rank - 1, 1))
