"""Average marginal effects: the contrast between a small step up and a small step down."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, per_row
from ...errors import BregmanCVError, BregmanCVWarning
from ...formula.tables.variables import Variable
from ..record import Fitted
from .answers import Answer
from .columns import Column, column_named
from .new_rows import BAND_COLUMNS, replay
from .populations import Population

# The step, as a share of the column's standard deviation. So that log(x) exists on both sides,
# it is also at most a share of the least value; but rounding must not swallow it at the greatest.
OF_SPREAD, OF_LEAST, OF_GREATEST = 4e-6, 1e-3, 4e-12
# A column of the design jumps if a step bends it by this share of its range.
JUMP = 1e-4
# A step that bends a column by more than this share of its rise is too long, and is cut by this.
BENT, CUT = 1e-3, 16
# Jumps are looked for at this many distinct values.
MOST_VALUES = 5000

# (change, reference, the step that each side adds to some columns) -> the differences.
Differ = Callable[[dict[str, Any], dict[str, Any], tuple[dict[str, Any], ...]], Answer]


class NoSlope(BregmanCVError):
    """A column in which the prediction has no derivative."""


def slopes_from(
    differ: Differ, state: Fitted, over: Population, variable: Any, shared: dict[str, Variable]
) -> Answer:
    """Turn differences into slopes. A factor's are those of each level from its first."""
    column = column_named(over.columns, variable, "variable")
    if column.is_lag:
        raise NoSlope("The lag has no slope. For a column's slope at each lag, pass along='lag'.")
    if column.is_factor:
        if variable in shared:
            raise BregmanCVError(
                f"{variable!r} is a factor, so its levels are compared with the first. It cannot "
                "be set by by=, along= or at= too."
            )
        first, *others = column.distinct().series()
        return differ({variable: others}, {variable: first}, ({}, {}))
    with warnings.catch_warnings():
        # At the ends, a step crosses the boundary of bs(). That is no extrapolation.
        warnings.filterwarnings("ignore", ".* lie outside its boundary", BregmanCVWarning)
        own = replace(column, variable=over.variables.get(variable, column.variable))
        step = _smooth_step(state, over, shared.get(variable, own.distinct()))
        found = differ({}, {}, ({variable: step}, {variable: -step}))
    width = step if column.variable.is_numeric else step / np.timedelta64(1, "D")
    return replace(found, table=found.table.assign(**found.table[BAND_COLUMNS] / (2 * width)))


def _steps(column: Column) -> list[Any]:
    """List small steps in the column's own type, from the usual one to the least."""
    values = column.present
    if column.variable.frequency:
        raise NoSlope(
            f"{column.name!r} holds periods, which cannot take a small step. Use contrast(), or "
            "convert it with .dt.to_timestamp() and fit again."
        )
    if not column.variable.is_numeric:
        ticks = max(round(OF_SPREAD * values.astype(np.int64).std()), 4)
        return [np.array(ticks).astype((values[:1] - values[:1]).dtype)]
    sizes = np.abs(values)
    size = OF_SPREAD * (values.std() or sizes.max() or 1.0)
    least = OF_GREATEST * sizes.max() or size
    if values.min() > 0 or values.max() < 0:
        size = min(size, OF_LEAST * sizes.min())
    # A power of two is added without rounding.
    first, last = np.floor(np.log2([max(size, least), least]))
    return list(2 ** np.r_[first : last : -np.log2(CUT), last])


def _smooth_step(state: Fitted, over: Population, at: Variable) -> Any:
    """Return the longest step over which the formula is nearly straight.

    A sharp bend, such as that of log1p(income) at zero, straightens as the step shortens. A jump
    does not, and is refused: a difference across one is no slope.
    """
    columns = over.columns
    name, own = at.name, columns[at.name].distinct()
    at, own = (one.take(_spread(len(one.values))) for one in (at, own))
    values = np.concatenate([at.values, own.values])
    rows = np.random.default_rng(0).integers(over.count, size=len(values))

    def design(moved: Any) -> Floats:
        table = over.set_rows({}, rows, np.zeros(1, dtype=np.intp))
        table[name] = replace(at, values=moved).series()
        for use, matrix in over.matrices.items():
            if use.name == name:
                table[use.key] = np.repeat(moved[:, None], matrix.values.shape[1], axis=1)
        new = replay(state, table)[0]
        made = [*new.constants.columns, *(c for t in new.terms for c in t.block.columns)]
        for index, period in (p for t in new.terms for p in zip(t.indexes, t.periods, strict=True)):
            index = per_row(index)
            # A cycle is read as a circle. It jumps only where the clocks change.
            made += [f(2 * np.pi * index / period) for f in (np.cos, np.sin)] if period else [index]
        if new.count < len(rows):
            raise BregmanCVError("It has no value there.")
        return np.reshape(made, (-1, len(rows)))

    steps = _steps(columns[name])
    for step in steps:
        # Only the points that were asked about take the step.
        moved = np.where(np.arange(len(values)) < len(at.values), step, 0 * step)
        try:
            with np.errstate(all="ignore"):
                low, middle, high = (design(values + sign * moved) for sign in (-1, 0, 1))
        except BregmanCVError:
            why = f"has no slope at some values of {name!r}, as sqrt() has none at 0"
            continue
        why = (
            f"changes in jumps along {name!r}, as with cut(), I(x > 0) or a change of the clocks, "
            "or bends too sharply for a slope"
        )
        moves = (design(np.roll(values, len(values) // 3 + 1)) != middle).any(axis=1)
        if (moves & (design(values + step) == middle).all(axis=1)).any():
            break
        # The bend at a kink, as in abs(x), shrinks with the step.
        allowed = JUMP * np.ptp(middle, axis=1, keepdims=True) * (step / steps[0])
        if (np.abs(high - 2 * middle + low) <= allowed + BENT * np.abs(high - low)).all():
            return step
    raise NoSlope(
        f"The formula {why}. Compare two of its values, as in "
        f"contrast({{{name!r}: a}}, {{{name!r}: b}})."
    )


def _spread(count: int) -> Ints:
    return np.linspace(0, count - 1, min(count, MOST_VALUES)).astype(np.intp)
