"""The right-hand side of a formula: learn it from the fitted rows, then replay it on any."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Floats, ones
from ...errors import BregmanCVError
from ..limits import MAX_CONSTANT, MAX_VARYING
from ..records import INTERCEPT, Columns, Smoother
from ..tables.axis import Axis, axis_of
from ..tables.coercion import listing
from ..tables.variables import Variable
from ..text.expressions import Expression
from ..text.parser import ParsedFormula, SmoothTerm
from .binding import Bound
from .blocks import Block, Factors, count_columns, make_columns, too_many_columns
from .decorrelation import decorrelator
from .drift import depends_on_other_rows
from .evaluation import Memory, Sample, as_floats, as_variable, evaluate
from .factors import Factor, Levelled, as_factor
from .functions import Categorical


@dataclass(frozen=True, eq=False)
class Predictors:
    """The right-hand side on some rows."""

    constants: Columns
    indexes: tuple[Floats, ...]
    columns: tuple[Columns, ...]
    offset: Floats | None


@dataclass(frozen=True, eq=False)
class _Part:
    """A block, and what its transforms and factors learnt from the fitted rows."""

    block: Block
    memory: Memory = field(default_factory=dict)
    levels: dict[Expression, list[Any]] = field(default_factory=dict)


class RightSide:
    """Call `learn` once, on the fitted rows; after that, `replay` changes nothing here."""

    def __init__(self, parsed: ParsedFormula, bound: Mapping[Expression, Bound]) -> None:
        self.parsed = parsed
        self.bound = bound
        self.constant = _Part(_constant_block(parsed))
        self.varying = [_Part(_varying_block(term, parsed.smooths)) for term in parsed.smooths]
        self.axes: list[Axis] = []
        self.names: list[tuple[str, ...]] = []
        self._drifting: list[str] | None = None

    def bandwidths(self) -> list[dict[str, float]]:
        """For each smooth term, the bandwidth of each of its `decorrelate` calls."""
        return [
            {
                call: float(state["bandwidth"])
                for call, state in part.memory.items()
                if "fit" in state
            }
            for part in self.varying
        ]

    def preset(self, bandwidths: list[dict[str, float]]) -> None:
        """Have `learn` use the bandwidths of an earlier fit, with no search."""
        for part, widths in zip(self.varying, bandwidths, strict=True):
            part.memory.update({call: {"bandwidth": width} for call, width in widths.items()})

    def learn(self, sample: Sample, weights: Floats, smoother: Smoother) -> Predictors:
        variables = [self._index(term, sample) for term in self.parsed.smooths]
        self.axes = [axis_of(variable) for variable in variables]
        indexes = [axis.measure(v) for axis, v in zip(self.axes, variables, strict=True)]
        for term, index in zip(self.parsed.smooths, indexes, strict=True):
            _check_spread(term, index)
        factors = self._factors(sample, indexes, weights, smoother)
        _check_size([self.constant], factors[:1], MAX_CONSTANT, "constant columns")
        _check_size(self.varying, factors[1:], MAX_VARYING, "varying coefficients")
        made = self._assemble(sample, indexes, factors)
        _check_repeats(self.parsed.smooths, made.columns)
        self.names = [columns.names for columns in (made.constants, *made.columns)]
        return made

    def replay(self, sample: Sample, smoother: Smoother) -> Predictors:
        terms = zip(self.parsed.smooths, self.axes, strict=True)
        indexes = [axis.measure(self._index(term, sample)) for term, axis in terms]
        factors = self._factors(sample, indexes, ones(sample.length), smoother)
        made = self._assemble(sample, indexes, factors)
        for names, columns in zip(self.names, (made.constants, *made.columns), strict=True):
            if names != columns.names:
                raise BregmanCVError(
                    f"On the new data the formula gives the columns {listing([*columns.names])}, "
                    f"but the fit has {listing([*names])}. Use C() to expand a factor."
                )
        return made

    def drifting(self, fitted: Sample) -> list[str]:
        """Name the expressions that `replay` cannot repeat, as they depend on the other rows."""
        if self._drifting is None:
            memories = {e: part.memory for part in self.varying for e in part.block.expressions}
            self._drifting = [
                expression.label
                for expression, bound in self.bound.items()
                if depends_on_other_rows(
                    bound, fitted, memories.get(expression, self.constant.memory)
                )
            ]
        return self._drifting

    def on_no_rows(self) -> Predictors:
        """Return the fitted columns with no rows, which few transforms could compute."""
        empty = np.empty(0)
        constants, *columns = (Columns(names, (empty,) * len(names)) for names in self.names)
        offset = empty if self.parsed.offsets else None
        return Predictors(constants, (empty,) * len(columns), tuple(columns), offset)

    def _index(self, term: SmoothTerm, sample: Sample) -> Variable:
        bound = self.bound[term.index]
        value = evaluate(bound, sample, self.constant.memory)
        if (
            isinstance(value, Categorical)
            or (index := as_variable(value, bound, sample)).has_levels
        ):
            raise BregmanCVError(
                f"The index of {term.label} must hold numbers, dates or durations, but "
                f"{term.index.label!r} is text or a factor. Convert it with pd.to_numeric or "
                "pd.to_datetime; for a curve for each level of g, write vc(u, g)."
            )
        return index

    def _factors(
        self, sample: Sample, indexes: list[Floats], weights: Floats, smoother: Smoother
    ) -> list[Factors]:
        found = [self._part_factors(self.constant, sample, None)]
        for part, index, axis in zip(self.varying, indexes, self.axes, strict=True):
            decorrelate = decorrelator(index, axis, weights, smoother)
            found.append(self._part_factors(part, sample, decorrelate))
        return found

    def _part_factors(
        self, part: _Part, sample: Sample, decorrelate: Callable[..., Floats] | None
    ) -> Factors:
        factors = {}
        for expression in part.block.expressions:
            bound = self.bound[expression]
            factor = as_factor(evaluate(bound, sample, part.memory, decorrelate), bound, sample)
            if isinstance(factor, Levelled) and expression in part.levels:
                factor = factor.recoded(part.levels[expression])
            elif isinstance(factor, Levelled) and not self.names:
                part.levels[expression] = _several_levels(factor)
            factors[expression] = factor
        return factors

    def _assemble(self, sample: Sample, indexes: list[Floats], found: list[Factors]) -> Predictors:
        constants, *columns = (
            make_columns(part.block, factors, sample.length)
            for part, factors in zip((self.constant, *self.varying), found, strict=True)
        )
        return Predictors(constants, tuple(indexes), tuple(columns), self._offset(sample))

    def _offset(self, sample: Sample) -> Floats | None:
        total = None
        for expression in self.parsed.offsets:
            bound = self.bound[expression]
            value = evaluate(bound, sample, self.constant.memory)
            if isinstance(value, int | float) and abs(value) < 1e308:
                values = np.full(sample.length, float(value))
            else:
                values = as_floats(value, bound, sample, "An offset")
            with np.errstate(over="ignore"):
                total = values if total is None else total + values
        if total is not None and len(self.parsed.offsets) > 1 and not np.isfinite(total).all():
            raise BregmanCVError("The sum of the offsets overflows. Rescale them.")
        return total


def _constant_block(parsed: ParsedFormula) -> Block:
    varies = any(term.varying.intercept for term in parsed.smooths)
    asked = parsed.constant.intercept
    return Block(parsed.constant.terms, asked and not varies, asked or varies)


def _varying_block(term: SmoothTerm, smooths: tuple[SmoothTerm, ...]) -> Block:
    """Along each index one term keeps the intercept: the plain curve, or else the first."""
    rivals = [other for other in smooths if other.index == term.index and other.varying.intercept]
    keeper = min(rivals, key=lambda other: bool(other.varying.terms), default=None)
    return Block(term.varying.terms, term is keeper or not term.varying.terms, bool(rivals))


def _several_levels(factor: Levelled) -> list[Any]:
    if len(factor.levels) < 2:
        raise BregmanCVError(
            f"The factor {factor.label!r} has only one level, {factor.levels[0]!r}, in the rows "
            "used. Remove it from the formula."
        )
    return factor.levels


def _check_spread(term: SmoothTerm, index: Floats) -> None:
    # The first and last rows nearly always settle it, which saves a pass over the data.
    if index[0] == index[-1] and index.min() == index.max():
        raise BregmanCVError(
            f"The index {term.index.label!r} is constant in the rows used, so nothing can vary "
            f"along it. Remove {term.label}, or choose another index."
        )


def _check_size(parts: list[_Part], found: list[Factors], limit: int, what: str) -> None:
    count = sum(count_columns(p.block, f, limit) for p, f in zip(parts, found, strict=True))
    if count > limit:
        every: list[Factor] = [factor for factors in found for factor in factors.values()]
        raise too_many_columns(count, limit, what, every)


def _check_repeats(smooths: tuple[SmoothTerm, ...], columns: tuple[Columns, ...]) -> None:
    seen = set()
    for term, made in zip(smooths, columns, strict=True):
        for name in made.names:
            if (term.index, name) in seen:
                what = "The intercept" if name == INTERCEPT else f"The coefficient of {name!r}"
                raise term.place.error(
                    f"{what} varies along {term.index.label!r} in two terms. Keep one of them."
                )
            seen.add((term.index, name))
