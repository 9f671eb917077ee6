"""The columns of random curves: a few smooth functions, of which each level has its own multiples.

The multiples of the first functions have a free covariance, so that levels may fan out. The rest
are independent, with a variance that falls as a power of the frequency.
"""

from typing import Any, cast

import numpy as np

from ...arrays import Floats, Ints
from ...errors import BregmanCVError
from ...terms import margins as make
from ...terms.margins import LINE, Margin
from ...terms.product_grid import ProductGrid
from ...terms.quantiles import summarise_index
from ..records import LevelCurve
from ..tables.axis import axis_of
from ..tables.variables import Variable
from ..text.randoms import RandomCurve, RandomTerm
from .expansion import Factors, by_columns
from .factors import Numeric
from .indexes import joined_period
from .randoms import Component
from .settings import basis_size, read_periods

FEWEST_FUNCTIONS, MOST_FUNCTIONS = 8, 40
# With so many levels, there are 3 and then 4 functions whose covariance is free.
LEVELS_FOR_FREE = (16, 40)
DRAWN_POINTS = 101


def _indexes(term: RandomTerm, curve: RandomCurve, factors: Factors) -> list[Floats]:
    indexes = []
    for expression in curve.indexes:
        if not isinstance(factor := factors[expression], Numeric) or len(factor.values) > 1:
            raise term.place.error(
                f"Random curves lie along numbers or times, which {expression.label!r} is not. "
                "The grouping goes after the bar: (s(t) | id)."
            )
        indexes.append(factor.values[0])
    return indexes


def _margin(term: RandomTerm, column: Numeric, period: Any, cyclic: bool) -> Margin:
    name, index = column.label, column.values[0]
    if period is not None:
        # Times are in days by now, so the period is read as that of a duration.
        duration = Variable(name, "timedelta", np.arange(2).astype("m8[s]"))
        like = Variable(name, "number", index) if column.kind == "number" else duration
        period = axis_of(like, period).period
    summary = summarise_index(index, period or (joined_period(index, name) if cyclic else None))
    if len(summary.values) < 2:
        raise BregmanCVError(
            f"The index {name!r} is constant in the rows used, so nothing can vary along it. In "
            f"place of {term.label('')}, write (1 | {term.variable})."
        )
    return make.cycle(summary, False) if summary.period else make.line(summary, False, None)


def _count(indexes: list[Floats], rows: Ints) -> int:
    """Count the functions: more for levels with more `rows`, but too few to pass through those."""
    usual = np.quantile(rows, 0.9)
    most = np.clip(2.5 * len(indexes) * usual**0.45, FEWEST_FUNCTIONS, MOST_FUNCTIONS)
    # With a function for each distinct value, nothing would be left to show the noise.
    distinct = np.prod([float(len(np.unique(index))) for index in indexes])
    return int(min(most, max(0.6 * usual, 3 + len(indexes)), max(distinct - 1, 2)))


def learn_curve(
    term: RandomTerm, factors: Factors, codes: Ints, k: Any, period: Any
) -> dict[str, Any]:
    """Choose the functions, and return them as plain values."""
    curve = cast(RandomCurve, term.curve)
    indexes, rows = _indexes(term, curve, factors), np.bincount(codes)
    periods = read_periods(period, len(indexes), term.place, False)
    each = zip(curve.indexes, periods, curve.cycles, strict=True)
    margins = [_margin(term, cast(Numeric, factors[index]), *own) for index, *own in each]
    # In te(t, id), mgcv has a k for the levels too.
    limit = basis_size(k if np.ndim(k) == 0 else max(k), term.place) or MOST_FUNCTIONS
    count = min(_count(indexes, rows), limit)
    picks = np.indices([min(len(m.squares), count) for m in margins]).reshape(len(margins), -1).T
    squares = np.sum([m.squares[own] for m, own in zip(margins, picks.T, strict=True)], axis=0)
    kept = np.argsort(squares, kind="stable")[:count]
    free = 1 + len(indexes) + int(np.searchsorted(LEVELS_FOR_FREE, len(rows), "right"))
    is_rough = np.arange(len(kept)) >= min(free, max(rows.max() - 1, 2))
    return {
        "nodes": [margin.nodes[0] for margin in margins],
        "tables": [margin.table[:, :count] for margin in margins],
        "periods": [margin.period for margin in margins],
        "picks": picks[kept],
        "frequencies": np.sqrt(squares[kept]) * is_rough,
    }


def _basis(learnt: dict[str, Any]) -> ProductGrid:
    each = zip(learnt["nodes"], learnt["tables"], learnt["periods"], strict=True)
    margins = tuple(
        Margin(LINE, (nodes,), table, np.zeros(0), period) for nodes, table, period in each
    )
    return ProductGrid.of(margins, learnt["picks"], False)


def curve_components(term: RandomTerm, factors: Factors, learnt: dict[str, Any]) -> list[Component]:
    """Make a column of each function, and under a factor `by` of each for each of its levels."""
    curve = cast(RandomCurve, term.curve)
    basis, made = _basis(learnt), []
    columns = basis.matrix(tuple(_indexes(term, curve, factors))).T
    # A curve is drawn along its first index, with any others in the middle.
    points = np.linspace(basis.nodes[0][0], basis.nodes[0][-1], DRAWN_POINTS)
    others = (np.full(DRAWN_POINTS, np.median(nodes)) for nodes in basis.nodes[1:])
    drawn, first = basis.matrix((points, *others)).T, factors[curve.indexes[0]]
    multipliers: list[tuple[str, Any]] = [(curve.label, 1.0)]
    if curve.by is not None:
        by = by_columns(factors[curve.by])
        titles = [f"{curve.label}{name.removeprefix(curve.by.label)}" for name in by.names]
        multipliers = list(zip(titles, by.values, strict=True))
    for title, multiplier in multipliers:
        for number, frequency in enumerate(learnt["frequencies"].tolist()):
            name, dated = f"{title}[{number}]", cast(Numeric, first).kind == "datetime"
            shown = LevelCurve(first.label, dated, points, drawn[number])
            values = columns[number] * multiplier
            made.append(Component(term.label(title), name, values, frequency, shown))
    return made
