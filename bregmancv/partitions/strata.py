"""The sets of rows from each of which a sample must hold a few, if it is to show the whole model.

They are any groups, the levels of factors, the cells of interactions, and the outermost values of
numbers. All but groups are split by whether the response is 0 or 1, so that the sample is separated
only if the data are.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import BregmanCVError
from ..formula.columns.binding import Bound
from ..formula.columns.evaluation import as_variable, evaluate
from ..formula.columns.lags import remembers
from ..formula.columns.r_functions import Categorical
from ..formula.tables.variables import Variable
from ..formula.text.parser import ParsedFormula
from .groups import MOST_GROUPS, too_many_groups
from .reading import Rows

# The distinct rows that are drawn from all, from each class of the response, and from a stratum.
SAMPLE_ROWS, CLASS_SHARE, STRATUM_ROWS = 50_000, 0.1, 3
# The values kept at each end of an index. One that has no more than twice this is kept whole.
TAIL_VALUES = 128
# Each partition returns a row of sums for every level.
MOST_LEVELS = 100_000
# The sample holds thousands of rows of each level of a response.
MOST_CLASSES = 50


@dataclass(frozen=True)
class Strata:
    """The stratum of some `rows`, and how many to draw from each."""

    rows: Ints | slice
    codes: Ints
    size: int


def strata_of(formulas: list[ParsedFormula], rows: Rows, levels: bool) -> Iterator[Strata]:
    """List every way in which the rows are divided. The response may be a set of `levels`."""
    values = {expression: _values(bound, rows) for expression, bound in rows.side.bound.items()}
    count, every = len(rows.weights), slice(None)
    outcomes = [
        _outcomes(variable, is_factor or levels)
        for side in formulas[0].response
        for variable, is_factor in values[side]
    ]
    classes = _crossed(outcomes, "The response")
    if levels and (distinct := len(np.unique(classes))) > MOST_CLASSES:
        raise BregmanCVError(
            f"The response has {distinct:,} different values or more, which are too many levels. "
            "Merge some, in a column of the Dask frame."
        )

    def by_class(some: Ints | slice, codes: Ints) -> Strata:
        return Strata(some, codes * (classes.max() + 1) + classes[some], STRATUM_ROWS)

    yield Strata(every, np.zeros(count, dtype=np.intp), SAMPLE_ROWS)
    yield Strata(every, classes, int(CLASS_SHARE * SAMPLE_ROWS))
    if rows.grouping is not None:
        groups, labels = rows.groups().coded()
        if len(labels) > MOST_GROUPS:
            cause = f"{rows.grouping.name!r} has more than {MOST_GROUPS:,} groups, the limit"
            cause += " on a Dask frame."
            raise too_many_groups(cause)
        yield Strata(every, groups, STRATUM_ROWS)
    smooths = [smooth for parsed in formulas for smooth in parsed.smooths]
    indexes = {index for smooth in smooths for index in smooth.indexes}
    for expression, columns in values.items():
        for variable, is_factor in columns:
            if is_factor:
                yield by_class(every, _crossed([variable.coded()[0]], expression.label))
            else:
                yield by_class(
                    *_tails(variable.values, TAIL_VALUES if expression in indexes else 1)
                )
    groupings = [
        read.grouping for parsed in formulas for term in parsed.randoms for read in term.readings
    ]
    varying = [term for smooth in smooths for term in smooth.varying.terms]
    constants = [term for parsed in formulas for term in parsed.constant.terms]
    for term in (*constants, *groupings, *varying):
        parts = [pair for expression in term for pair in values.get(expression, ())]
        if len(parts) > 1:
            codes = [v.coded()[0] if is_factor else _is_nonzero(v) for v, is_factor in parts]
            yield by_class(every, _crossed(codes, ":".join(part.label for part in term)))


def _values(bound: Bound, rows: Rows) -> list[tuple[Variable, bool]]:
    """Return an expression's values, each with whether it is a factor.

    One that learns from the rows, or has several columns, is stood for by the columns it reads.
    """
    inputs = [(rows.column(use.name), use.verbatim) for use in bound.inputs.values()]
    if bound.code is not None and inputs and not remembers(bound):
        sample = rows.sample([bound])
        value = evaluate(bound, sample, {})
        is_factor = isinstance(value, Categorical)
        if np.shape(value := value.values if is_factor else value) == (sample.length,):
            inputs = [(as_variable(value, bound, sample), is_factor or bound.expression.as_labels)]
        else:
            inputs = [(variable, False) for variable, _ in inputs]
    elif bound.code is None and not inputs[0][0].surely_complete():
        as_variable(inputs[0][0], bound, rows.sample([]), matrix=True)
    # The outermost values of a matrix are in the rows that have the least and the greatest.
    ends = (
        (replace(variable, values=end(variable.values, axis=1)), False)
        for variable, _ in inputs
        for end in (np.min, np.max)
        if variable.is_matrix
    )
    inputs = [*(pair for pair in inputs if not pair[0].is_matrix), *ends]
    return [(_filled(variable), labels or variable.has_levels) for variable, labels in inputs]


def _filled(variable: Variable) -> Variable:
    """Give any gaps, which the formula fills, a value that occurs."""
    if variable.surely_complete() or (missing := variable.missing()).all():
        return variable
    return variable.take(np.where(missing, missing.argmin(), np.arange(len(missing))))


def _outcomes(variable: Variable, is_factor: bool) -> Ints:
    if is_factor or not variable.is_numeric:
        return variable.coded()[0]
    return (variable.values == 0) + 2 * (variable.values == 1).astype(np.intp)


def _is_nonzero(variable: Variable) -> Ints:
    return (variable.values.astype(float) != 0).astype(np.intp)


def _crossed(parts: list[Ints], label: str) -> Ints:
    codes = parts[0].astype(np.intp, copy=False)
    for inner in parts[1:]:
        codes = pd.factorize(codes * (int(inner.max()) + 1) + inner)[0]
    if codes.max() >= MOST_LEVELS:
        raise BregmanCVError(
            f"{label} has more than {MOST_LEVELS:,} levels, which is the limit on a Dask frame. If "
            "it holds numbers or dates as text, convert it. If not, name a coarser factor."
        )
    return codes


def _tails(values: Floats, count: int) -> tuple[Ints, Ints]:
    """Return the rows that have one of the least or greatest `count` values, and which."""
    # The outermost values of all lie beyond those of any part.
    some = np.unique(values[:: len(values) // (100 * count) + 1])
    rows = np.arange(len(values))
    if len(some) > 2 * count:
        rows = np.flatnonzero((values <= some[count - 1]) | (values >= some[-count]))
    codes, distinct = pd.factorize(values[rows], sort=True)
    outer = (codes >= 0) & ((codes < count) | (codes >= len(distinct) - count))
    return rows[outer], np.where(codes < count, codes, count + len(distinct) - 1 - codes)[outer]
