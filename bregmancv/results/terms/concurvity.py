"""The share of each smooth term that the rest of its linear predictor could stand in for."""

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...model.problem import Problem
from ...model.terms import Term
from ...penalised.resolution import first_grid
from ..record import Fitted

SAMPLE_ROWS = 20_000
# The other terms' shapes are limited, so that each has this many rows.
ROWS_PER_SHAPE = 4


def concurvity(state: Fitted) -> pd.Series:
    """Regress each term's fitted values on the other terms' smooth shapes, and on the constants."""
    problem = state.some_rows().fit.problem
    rows: Ints = np.arange(problem.count)
    if problem.count > SAMPLE_ROWS:
        rows = np.random.default_rng(0).integers(problem.count, size=SAMPLE_ROWS)
    some, shares = problem.take(rows), []
    fitted = [_fitted(state, some, number) for number in range(len(some.terms))]
    for number, term in enumerate(some.terms):
        parts = some.predictors[some.owner(term)]
        others = [n for n in parts.terms if n != number]
        most = some.count // (ROWS_PER_SHAPE * max(sum(some.terms[n].width for n in others), 1))
        levels = [np.ones(some.count), *term.block.columns]
        rest = [some.constants.columns[place] for place in parts.constants]
        rest += [one for n in others for one in (fitted[n], *_shapes(some.terms[n], most))]
        shares.append(_explained(fitted[number], levels, rest, some.weights))
    labels = pd.Index([term.label for term in state.terms], name="term")
    return pd.Series(shares, labels, name="concurvity", dtype=float)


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


def _explained(values: Floats, levels: list[Floats], rest: list[Floats], weights: Floats) -> float:
    """Return the adjusted R squared of the `rest`, once the term's own `levels` are taken out."""

    def mean_square(columns: list[Floats]) -> float:
        design = np.column_stack([columns[0], *(one - one.mean() for one in columns[1:])])
        design = design * np.sqrt(weights)[:, None]
        design /= np.linalg.norm(design, axis=0) + 1e-300
        mixes, _, rank, _ = np.linalg.lstsq(design, target, rcond=1e-9)
        return float(np.sum((target - design @ mixes) ** 2) / max(len(values) - rank, 1))

    target = values * np.sqrt(weights)
    return float(np.clip(1 - mean_square(levels + rest) / max(mean_square(levels), 1e-300), 0, 1))
