"""A sum of terms, with what its transforms and factors learnt from the fitted rows."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from ...errors import BregmanCVError
from ..limits import MAX_CONSTANT
from ..records import Columns
from ..text.expressions import Expression
from .evaluation import Memory
from .expansion import Factors, TermSum, by_columns, count_columns, make_columns, too_many_columns
from .factors import Factor, Levelled, Numeric


@dataclass(frozen=True, eq=False)
class Part:
    """The constant terms, those of one smooth term, or the effects of one random term."""

    summed: TermSum
    by: Expression | None = None
    memory: Memory = field(default_factory=dict)
    # The levels of each factor, and of each logical that is coded as one.
    levels: dict[Expression, list[Any]] = field(default_factory=dict)

    def count(self, factors: Factors, limit: int) -> int:
        if self.by is None:
            return count_columns(self.summed, factors, limit)
        by = factors[self.by]
        return by.width(isinstance(by, Levelled) and by.ordered)

    def columns(self, factors: Factors, length: int) -> Columns:
        if self.by is None:
            return make_columns(self.summed, factors, length)
        return by_columns(factors[self.by])

    def interacting(self) -> set[Expression]:
        """Return the factors that are part of an interaction."""
        return {factor for term in self.summed.terms if len(term) > 1 for factor in term}

    def learn_levels(self, factors: Factors, may_be_logical: Collection[Expression]) -> None:
        """Note each factor's levels, and which logicals need a column for False.

        As in R, a logical is a factor. It stays one column of 0 and 1 if the model is the same.
        """
        for expression, factor in factors.items():
            if isinstance(factor, Levelled):
                self.levels[expression] = _several_levels(factor)
        logicals = {
            expression: factor.as_two_levels()
            for expression, factor in factors.items()
            if expression in may_be_logical and isinstance(factor, Numeric) and factor.is_logical
        }
        if not logicals or (self.summed.spanned and not self.interacting() & logicals.keys()):
            return
        if self.count({**factors, **logicals}, MAX_CONSTANT) > self.count(factors, MAX_CONSTANT):
            self.levels.update({expression: [False, True] for expression in logicals})

    def coded(self, factors: Factors) -> Factors:
        """Give factors the levels of the fit."""
        coded = dict(factors)
        for expression, factor in factors.items():
            if (levels := self.levels.get(expression)) is None:
                continue
            if isinstance(factor, Levelled):
                coded[expression] = factor.recoded(levels)
            elif levels == [False, True] and len(factor.names) == 1:
                coded[expression] = factor.as_two_levels()
        return coded


def check_size(parts: list[Part], found: list[Factors], limit: int, what: str) -> None:
    """Refuse parts that have more than `limit` columns between them."""
    count = sum(part.count(factors, limit) for part, factors in zip(parts, found, strict=True))
    if count > limit:
        every: list[Factor] = [factor for factors in found for factor in factors.values()]
        raise too_many_columns(count, limit, what, every)


def _several_levels(factor: Levelled) -> list[Any]:
    if len(factor.levels) < 2:
        raise BregmanCVError(
            f"The factor {factor.label!r} has only one level, {factor.levels[0]!r}, in the rows "
            "used. Remove it from the formula."
        )
    return factor.levels
