"""The right-hand side of a formula: learn it from the fitted rows, then replay it on any."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, ones
from ...errors import BregmanCVError, warn
from ..limits import MAX_CONSTANT, MAX_VARYING
from ..records import Columns, RandomDesign, Smoother
from ..tables.axis import Axis
from ..tables.coercion import listing, unseen_level
from ..tables.variables import Cell, Variable
from ..text.expressions import Expression
from ..text.parser import ParsedFormula
from ..text.randoms import RandomTerm
from ..text.terms import Term
from ..text.versions import R_MODEL_FRAME
from .binding import Bound, Input
from .decorrelation import decorrelator
from .drift import depends_on_other_rows
from .evaluation import Memory, Sample, as_floats, evaluate
from .expansion import Factors
from .factors import as_factor
from .groupings import code_cells, level_of, recode, unseen_message
from .indexes import check_spread, learn_axes, measure, read_index
from .parts import Part, check_size
from .random_curves import curve_components, learn_curve
from .randoms import Component, components, effects_sum, known_slopes, random_designs
from .smooths import check_repeats, constant_sum, varying_sum

Indexes = tuple[tuple[Floats, ...], ...]
Randoms = tuple[tuple[Ints, Floats | None], ...]


@dataclass(frozen=True, eq=False)
class Predictors:
    """The right-hand side on some rows."""

    constants: Columns
    indexes: Indexes
    columns: tuple[Columns, ...]
    randoms: Randoms
    offset: Floats | None
    strata: Ints | None


class RightSide:
    """Call `learn` once, on the fitted rows; after that, `replay` changes nothing here."""

    def __init__(
        self, parsed: ParsedFormula, bound: Mapping[Expression, Bound], extended: bool
    ) -> None:
        self.parsed = parsed
        self.extended = extended
        self.bound = bound
        self.constant = Part(constant_sum(parsed))
        self.varying = [Part(varying_sum(t, parsed.smooths), t.by) for t in parsed.smooths]
        self.effects = [Part(effects_sum(t), memory=self.constant.memory) for t in parsed.randoms]
        self.axes: list[tuple[Axis, ...]] = []
        # The levels of each random term.
        self.cells: list[list[Cell]] = []
        # The labels of each random term's variance components.
        self.components: list[tuple[str, ...]] = []
        self.strata: list[Cell] = []
        # The columns of each part, with no rows.
        self.headings: list[Columns] = []
        self.drift: list[str] | None = None

    @property
    def parts(self) -> list[Part]:
        return [self.constant, *self.varying]

    def inputs(self, expressions: Iterable[Expression]) -> set[Input]:
        """Return the columns that some expressions read."""
        return {use for expression in expressions for use in self.bound[expression].inputs.values()}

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

    def periods(self) -> list[list[Any]]:
        """For each smooth term, each index's period or cycle, or its levels, or None."""
        return [[a.cycle or a.period or list(a.levels) or None for a in axes] for axes in self.axes]

    def random_curves(self) -> Memory:
        """Return what each term of random curves has learnt, by its label."""
        labels = (term.label("") for term in self.parsed.randoms if term.curve)
        return {label: self.constant.memory[label] for label in labels}

    def preset(self, bandwidths: list[dict[str, float]], random_curves: Memory) -> None:
        """Have `learn` use the bandwidths and the functions of an earlier fit."""
        self.constant.memory.update(random_curves)
        for part, widths in zip(self.varying, bandwidths, strict=True):
            part.memory.update({call: {"bandwidth": width} for call, width in widths.items()})

    def learn(
        self, sample: Sample, weights: Floats, periods: Sequence[Sequence[Any]], smoother: Smoother
    ) -> tuple[Predictors, tuple[RandomDesign, ...]]:
        """Make the fitted columns. `periods` has an entry for each index of each smooth term."""
        smooths, variables = self.parsed.smooths, self._index_variables(sample)
        self.axes = [learn_axes(*own) for own in zip(smooths, variables, periods, strict=True)]
        indexes = self._measure(variables)
        for term, own, axes in zip(smooths, indexes, self.axes, strict=True):
            check_spread(term, own, axes)
        factors = self._factors(sample, indexes, weights, smoother)
        check_size([self.constant], factors[:1], MAX_CONSTANT, "constant columns")
        check_size(self.varying, factors[1:], MAX_VARYING, "varying coefficients")
        randoms = self._learn_randoms(sample)
        made = self._assemble(sample, indexes, factors, tuple((r.codes, r.column) for r in randoms))
        check_repeats(smooths, self.axes, made.columns)
        self.headings = [
            replace(columns, values=(np.empty(0),) * len(columns.names))
            for columns in (made.constants, *made.columns)
        ]
        return made, randoms

    def replay(self, sample: Sample, smoother: Smoother) -> Predictors:
        """Make the same columns for other rows, which may lack those of the random terms."""
        indexes = self._measure(self._index_variables(sample))
        factors = self._factors(sample, indexes, ones(sample.length), smoother)
        made = self._assemble(sample, indexes, factors, self._replay_randoms(sample))
        for fitted, columns in zip(self.headings, (made.constants, *made.columns), strict=True):
            _check_same(columns.names, fitted.names)
        return made

    def drifting(self, fitted: Sample) -> list[str]:
        """Name the expressions that `replay` cannot repeat, as they depend on the other rows."""
        if self.drift is None:
            memories = {e: part.memory for part in self.varying for e in part.summed.expressions}
            self.drift = [
                expression.label
                for expression, bound in self.bound.items()
                if depends_on_other_rows(
                    bound, fitted, memories.get(expression, self.constant.memory)
                )
            ]
        return self.drift

    def on_no_rows(self) -> Predictors:
        """Return the fitted columns with no rows, which few transforms could compute."""
        empty, codes = np.empty(0), np.empty(0, dtype=np.intp)
        randoms = (
            (codes, None if label == term.label("") else empty)
            for term, labels in zip(self.parsed.randoms, self.components, strict=True)
            for label in labels
        )
        return Predictors(
            self.headings[0],
            tuple((empty,) * len(axes) for axes in self.axes),
            tuple(self.headings[1:]),
            tuple(randoms),
            empty if self.parsed.offsets else None,
            codes if self.parsed.strata else None,
        )

    def _value(self, expression: Expression, sample: Sample) -> Any:
        return evaluate(self.bound[expression], sample, self.constant.memory)

    def _index_variables(self, sample: Sample) -> list[list[Variable]]:
        return [
            [
                read_index(term, axis, self.bound.get(index), sample, self.constant.memory)
                for axis, index in enumerate(term.indexes)
            ]
            for term in self.parsed.smooths
        ]

    def _measure(self, variables: list[list[Variable]]) -> Indexes:
        return tuple(map(measure, self.parsed.smooths, self.axes, variables))

    def _factors(
        self, sample: Sample, indexes: Indexes, weights: Floats, smoother: Smoother
    ) -> list[Factors]:
        found = [self._part_factors(self.constant, sample, None)]
        for part, own, axes in zip(self.varying, indexes, self.axes, strict=True):
            decorrelate = decorrelator(own[0], axes[0], weights, smoother)
            found.append(self._part_factors(part, sample, decorrelate))
        return found

    def _part_factors(
        self, part: Part, sample: Sample, decorrelate: Callable[..., Floats] | None
    ) -> Factors:
        factors = {}
        for expression in part.summed.expressions:
            bound = self.bound[expression]
            # New data need not have a random term's slopes.
            if self.inputs([expression]) <= sample.variables.keys():
                value = evaluate(bound, sample, part.memory, decorrelate)
                factors[expression] = as_factor(value, bound, sample)
        if not self.headings:
            part.learn_levels(factors, self._may_be_logical(part))
        return part.coded(factors)

    def _may_be_logical(self, part: Part) -> set[Expression]:
        """A logical stays 0 and 1 by itself in a smooth term, and in smooth_glm's effects."""
        if self.parsed.version < R_MODEL_FRAME or (part in self.effects and not self.extended):
            return set()
        return part.interacting() if part in self.varying else set(part.summed.expressions)

    def _grouping(self, factors: Term, sample: Sample) -> tuple[Ints, list[Cell]]:
        return code_cells([self.bound[factor] for factor in factors], sample, self.constant.memory)

    def _components(self, term: RandomTerm, factors: Factors, sample: Sample) -> list[Component]:
        if term.curve is None:
            return components(term, factors, sample.length)
        return curve_components(term, factors, self.constant.memory[term.label("")])

    def _learn_randoms(self, sample: Sample) -> tuple[RandomDesign, ...]:
        terms = self.parsed.randoms
        factors = [self._part_factors(part, sample, None) for part in self.effects]
        coded = [self._grouping(term.grouping, sample) for term in terms]
        for term, own, (codes, _) in zip(terms, factors, coded, strict=True):
            if term.curve is not None and term.label("") not in self.constant.memory:
                settings = self._value(term.curve.settings, sample)
                self.constant.memory[term.label("")] = learn_curve(term, own, codes, *settings)
        columns = [self._components(*pair, sample) for pair in zip(terms, factors, strict=True)]
        self.cells = [cells for _, cells in coded]
        self.components = [tuple(column.label for column in own) for own in columns]
        return random_designs(terms, columns, coded)

    def _replay_randoms(self, sample: Sample) -> Randoms:
        made, unseen, given = [], {}, set(sample.variables)
        for number, term in enumerate(self.parsed.randoms):
            codes = np.full(sample.length, -1, dtype=np.intp)
            if self.inputs(term.grouping) <= given:
                found = self._grouping(term.grouping, sample)
                codes, unseen[term.variable] = recode(*found, self.cells[number])
            labels = self.components[number]
            factors = self._part_factors(self.effects[number], sample, None)
            if self.inputs(term.effects.factors) <= given:
                columns = self._components(term, factors, sample)
                _check_same(tuple(column.label for column in columns), labels)
                slopes = [column.values for column in columns]
            else:
                slopes = known_slopes(term, labels, factors, sample.length)
            made += [(codes, slope) for slope in slopes]
        if unseen := {variable: cells for variable, cells in unseen.items() if cells}:
            warn(unseen_message(unseen))
        return tuple(made)

    def _assemble(
        self, sample: Sample, indexes: Indexes, found: list[Factors], randoms: Randoms
    ) -> Predictors:
        constants, *columns = (
            part.columns(factors, sample.length)
            for part, factors in zip(self.parts, found, strict=True)
        )
        offset, strata = self._offset(sample), self._strata(sample)
        return Predictors(constants, indexes, tuple(columns), randoms, offset, strata)

    def _strata(self, sample: Sample) -> Ints | None:
        if (term := self.parsed.strata) is None:
            return None
        codes, cells = self._grouping(term.factors, sample)
        self.strata = self.strata or cells
        codes, unseen = recode(codes, cells, self.strata)
        if unseen:
            raise unseen_level(term.label, level_of(unseen[0]), [*map(level_of, self.strata)])
        return codes

    def _offset(self, sample: Sample) -> Floats | None:
        total = None
        for expression in self.parsed.offsets:
            value = self._value(expression, sample)
            if isinstance(value, int | float) and abs(value) < 1e308:
                values = np.full(sample.length, float(value))
            else:
                values = as_floats(value, self.bound[expression], sample, "An offset")
            with np.errstate(over="ignore"):
                total = values if total is None else total + values
        if total is not None and len(self.parsed.offsets) > 1 and not np.isfinite(total).all():
            raise BregmanCVError("The sum of the offsets overflows. Rescale them.")
        return total


def _check_same(names: tuple[str, ...], fitted: tuple[str, ...]) -> None:
    if names != fitted:
        raise BregmanCVError(
            f"On the new data the formula gives the columns {listing([*names])}, "
            f"but the fit has {listing([*fitted])}. Use C() to expand a factor."
        )
