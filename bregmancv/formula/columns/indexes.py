"""The indexes of smooth terms: their values on some rows, and their axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError, warn
from ...terms.margins import AREAS, FACTORS, LAG, LINE, MULTIPLIER
from ..tables.axis import Axis, axis_of, factor_axis
from ..tables.variables import Variable
from ..text.smooths import SmoothTerm
from .binding import Bound
from .evaluation import Memory, Sample, as_variable, evaluate
from .r_functions import Categorical
from .settings import JOINED_ENDS

# With up to this many evenly spaced values, the first and the last are likely to differ.
CALENDAR_VALUES = 366


def read_index(
    term: SmoothTerm, axis: int, bound: Bound | None, sample: Sample, memory: Memory
) -> Variable:
    """Evaluate one index. A lag has no expression to be `bound`."""
    expression, role = term.indexes[axis], term.roles[axis]
    if role == LAG or bound is None:
        assert expression.history is not None
        lags = np.arange(expression.history.longest + 1.0)
        return Variable(LAG, "number", np.broadcast_to(lags, (sample.length, len(lags))))
    value = evaluate(bound, sample, memory)
    is_factor = isinstance(value, Categorical)
    index = as_variable(value.values if is_factor else value, bound, sample, term.summed)
    if is_factor and term.departs:
        codes, levels = index.coded()
        return Variable(index.name, "category", codes, tuple(levels))
    is_text = index.kind == "text" and role == LINE and not term.departs
    if is_text and all(level.startswith("[") and level.endswith("]") for level in index.levels):
        raise BregmanCVError(
            f"{expression.label!r} holds arrays that were turned into text, as a CSV file and Dask "
            "do. In Dask, first call dask.config.set({'dataframe.convert-string': False})."
        )
    if (is_factor or index.has_levels) and not (role in FACTORS or term.departs):
        if AREAS in term.roles:
            raise term.place.error(
                f"The areas are taken to be {term.indexes[term.roles.index(AREAS)].label!r}, so "
                f"{expression.label!r} must hold numbers. Put the areas first: "
                "te(area, year, neighbours=nb)."
            )
        raise BregmanCVError(
            f"The index of {term.label} must hold numbers, dates or durations, but "
            f"{expression.label!r} is text or a factor. Convert it with pd.to_numeric or "
            "pd.to_datetime; for a curve for each level of g, write vc(u, g) or s(u, by=g), and "
            "for random curves (s(u) | g)."
        )
    if index.is_matrix and role in FACTORS:
        raise term.place.error(f"{expression.label} is a matrix, and a factor is needed here.")
    return index


def learn_axes(
    term: SmoothTerm, variables: Sequence[Variable], periods: Sequence[Any]
) -> tuple[Axis, ...]:
    """Choose the axes. For a factor, its entry in `periods` may list its levels."""
    # A multiplier that was written as by= has no entry.
    periods = [*periods, None][: len(variables)]
    axes = []
    for variable, role, period in zip(variables, term.roles, periods, strict=True):
        if role in FACTORS or variable.has_levels:
            axes.append(factor_axis(period if isinstance(period, list) else variable.coded()[1]))
        else:
            if isinstance(period, str) and period == JOINED_ENDS:
                period = joined_period(axis_of(variable).measure(variable), variable.name)
            axes.append(axis_of(variable, period))
    return tuple(axes)


def joined_period(index: Floats, name: str) -> float:
    """Return the period that joins the ends of an index, and warn if those are likely to differ."""
    values = np.unique(index)
    steps, extent = np.diff(values), float(values[-1] - values[0])
    if 2 < len(values) <= CALENDAR_VALUES and np.allclose(steps, steps[0], atol=0.0):
        warn(
            f"With no period, the cycle joins the ends of the data, as in mgcv. So {values[0]:g} "
            f"and {values[-1]:g} are the same {name!r}, as if December were January. If they are "
            f"a step apart, write period={extent + steps[0]:g}."
        )
    return extent or 1.0


def measure(
    term: SmoothTerm, axes: Sequence[Axis], variables: Sequence[Variable]
) -> tuple[Floats, ...]:
    """Turn the indexes into numbers. In a sum, a vector is the same in every column."""
    indexes = tuple(map(Axis.measure, axes, variables))
    if not term.summed:
        return indexes
    widths = {
        v.name: index.shape[1]
        for v, index in zip(variables, indexes, strict=True)
        if index.ndim == 2
    }
    if len(set(widths.values())) > 1:
        found = " and ".join(f"{name} has {width}" for name, width in widths.items())
        raise term.place.error(f"The matrices of one term need as many columns, but {found}.")
    shape = len(indexes[0]), max(widths.values(), default=1)
    return tuple(np.broadcast_to(index.reshape(shape[0], -1), shape) for index in indexes)


def check_spread(term: SmoothTerm, indexes: Sequence[Floats], axes: Sequence[Axis]) -> None:
    """Refuse an index that has one value, and a map whose directions have different units."""
    for expression, index, axis, role in zip(term.indexes, indexes, axes, term.roles, strict=True):
        # The first and last rows nearly always settle it, which saves a pass over the data.
        first = 0.0 if role == MULTIPLIER else axis.wrap(index.flat[0])
        if first == axis.wrap(index.flat[-1]) and np.all(axis.wrap(index) == first):
            how = "constant" if axis.period is None else "at one point of its period"
            raise BregmanCVError(
                f"The index {expression.label!r} is {how} in the rows used, so nothing can vary "
                f"along it. Remove {term.label}, or choose another index."
            )
    each = zip(term.groups, axes, term.roles, strict=True)
    units = {
        (group, axis.kind == "number")
        for group, axis, role in each
        if role != MULTIPLIER and not axis.levels
    }
    if len(units) > len(dict(units)):
        written = ", ".join(index.written for index in term.indexes)
        raise term.place.error(
            f"One length scale cannot serve both times and numbers. Write te({written})."
        )
