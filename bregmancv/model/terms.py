"""The parts of a linear predictor: constant columns, smooth terms and random terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, take
from ..kernels.kernels import Kernel
from ..terms.kind import Kind
from ..terms.quantiles import Summaries, summarise_index
from .basis import Basis
from .layout import Layout, lay_out


@dataclass(frozen=True)
class ColumnBlock:
    """Raw design columns, with their names and the basis in which they are fitted."""

    names: tuple[str, ...]
    columns: tuple[Floats, ...]
    basis: Basis

    def take(self, rows: Ints) -> "ColumnBlock":
        """Keep some rows."""
        return replace(self, columns=tuple(take(column, rows) for column in self.columns))

    def whitened(self, rows: slice) -> Floats:
        """Return some rows in the fitted basis, as (columns, rows)."""
        return self.basis.apply([column[rows] for column in self.columns], rows.stop - rows.start)


NO_COLUMNS = ColumnBlock((), (), Basis(np.zeros(0), np.zeros((0, 0)), False))


@dataclass(frozen=True)
class Term:
    """Columns whose coefficients vary along some indexes.

    An index may be a (rows, columns) matrix. The term is then summed over those columns.
    """

    variables: tuple[str, ...]
    indexes: tuple[Floats, ...]
    kind: Kind
    block: ColumnBlock
    kernel: Kernel
    weights: Floats
    # Whether each column is a level of a factor, whose curve averages zero over that level.
    by_level: bool = False

    @property
    def index(self) -> Floats:
        """The first index: for a curve, the only one."""
        return self.indexes[0]

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return len(self.block.names)

    @property
    def is_plain_curve(self) -> bool:
        """Whether each row lies at one place along one index, which has nodes of its own."""
        return len(self.indexes) == 1 and not self.kind.by_rows

    @property
    def periods(self) -> tuple[float | None, ...]:
        """For each index, the length of its cycle, if it has one."""
        return self.kind.periods

    @property
    def isotropic(self) -> bool:
        """Whether a surface has one bandwidth for both directions."""
        return self.kind.isotropic

    @cached_property
    def columns(self) -> Floats | None:
        """The whitened (columns, rows), or None for an intercept alone."""
        lone = self.block.basis.intercept and self.width == 1
        return None if lone else self.block.whitened(slice(0, len(self.index)))

    @cached_property
    def summaries(self) -> Summaries:
        """How each index is distributed."""
        return tuple(map(summarise_index, self.indexes, self.periods))

    def set_summaries(self, summaries: Summaries) -> None:
        """Take these for the `summaries`, so that nodes lie where other values would put them."""
        vars(self)["summaries"] = summaries

    @cached_property
    def layout(self) -> Layout:
        """The rows in the order of the index."""
        return lay_out(self.index, self.block.columns, self.block.basis, self.weights)

    @cached_property
    def sorted(self) -> "Term":
        """The same curve with its rows in order and its columns whitened. It copies nothing."""
        layout = self.layout
        basis = Basis(np.zeros(self.width), np.eye(self.width), layout.intercept)
        block = ColumnBlock(self.block.names, tuple(layout.columns), basis)
        term = replace(self, indexes=(layout.index,), block=block, weights=layout.weights)
        vars(term)["layout"] = replace(layout, order=None)
        return term

    def take(self, rows: Ints, weights: Floats) -> "Term":
        """Keep some rows."""
        indexes = tuple(index[rows] for index in self.indexes)
        return replace(self, indexes=indexes, block=self.block.take(rows), weights=weights)


@dataclass(frozen=True)
class RandomTerm:
    """An effect for each level: an intercept, or the slope of `column`."""

    # In new rows, -1 stands for a level that was not fitted.
    codes: Ints
    levels: int
    column: Floats | None
    # Whether its effects are correlated with those of the term before, which has the same levels.
    joined: bool = False
    # If the formula's column is mostly a mix of the columns of the terms just before, as a
    # calendar year is of the intercept, `column` is what that mix leaves. These are its multiples.
    shifts: tuple[float, ...] = ()
    # If it is one of the rougher functions of random curves. Those are independent, and their
    # variance falls as a power of this.
    frequency: float = 0.0

    def take(self, rows: Ints | slice) -> "RandomTerm":
        """Keep some rows."""
        column = None if self.column is None else self.column[rows]
        return replace(self, codes=self.codes[rows], column=column)

    @property
    def loads(self) -> Floats:
        """What each row multiplies its level's effect by."""
        return (self.codes >= 0) * (1.0 if self.column is None else self.column)

    def shifted(self, earlier: Sequence["RandomTerm"]) -> "RandomTerm":
        """Turn the formula's column into the fitted one, given the fitted terms before."""
        column = self.column
        for shift, term in zip(reversed(self.shifts), reversed(earlier), strict=False):
            assert column is not None
            column = column - shift * (1.0 if term.column is None else term.column)
        return replace(self, column=column)


def _mixes(terms: Sequence[RandomTerm]) -> Floats:
    """Return U, where the formula's columns are the fitted ones times U."""
    mixes = np.eye(len(terms))
    for number, term in enumerate(terms):
        mixes[number - len(term.shifts) : number, number] = term.shifts
    return mixes


def to_reported(terms: Sequence[RandomTerm]) -> Floats:
    """Return the matrix from a level's fitted effects to those of the formula's own columns."""
    return np.linalg.inv(_mixes(terms))


def written_loads(terms: Sequence[RandomTerm]) -> Floats:
    """Return what each row multiplies those effects by, as (terms, rows)."""
    return _mixes(terms).T @ np.array([term.loads for term in terms])
