"""A problem with several linear predictors, whose terms lie side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Ints
from ..families.base import Parameter
from ..families.densities import Density
from ..families.links import IDENTITY, LOG
from .problem import Predictor, Problem
from .terms import ColumnBlock, Term


@dataclass(frozen=True, kw_only=True)
class JointProblem(Problem):
    """Its `offset` has a column for each predictor. Weights multiply the log-likelihood.

    A column's name begins with that of its parameter, so no two predictors share one.
    """

    family: Density
    layout: tuple[Predictor, ...]
    # No row's scale goes far below this.
    least_scale: float
    # Whether the parameters' weak priors apply.
    shrunk: bool = True
    # For each row, the share of its information on the scale that went into fitting the location.
    location_leverage: Floats | None = None

    @cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        """The parts of each parameter's linear predictor."""
        return self.layout

    def offset_of(self, number: int) -> Floats | None:
        """Return one predictor's offset."""
        return None if self.offset is None else self.offset[:, number]

    def unit_of(self, number: int) -> float:
        """Return a usual size for a change in one predictor."""
        if not self.family.parameters[number].has_units:
            return 1.0
        return self.family.location_unit([predictor.start for predictor in self.predictors])

    @cached_property
    def owners(self) -> dict[str, int]:
        """By the names of their columns, the predictors to which the smooth terms belong."""
        return {
            name: number
            for number, one in enumerate(self.predictors)
            for term in one.terms
            for name in self.terms[term].block.names
        }

    def owner(self, term: Term) -> int:
        """Return the predictor of a term, or of some of its columns."""
        return self.owners[term.block.names[0]]

    @cached_property
    def singles(self) -> list[Problem]:
        """Each predictor's constants, random terms and offset, as a problem of its own."""
        found, block = [], self.constants
        for number, one in enumerate(self.predictors):
            own = slice(one.constants.start, one.constants.stop)
            constants = ColumnBlock(block.names[own], block.columns[own], one.basis)
            offset = self.offset_of(number)
            offset = offset if offset is not None and offset.any() else None
            randoms = tuple(self.randoms[n] for n in one.randoms)
            rows = self.response, self.weights, offset, None
            found.append(Problem(*rows, self.family, (), constants, self.settings, True, randoms))
        return found

    @cached_property
    def constant_columns(self) -> Floats:
        """Only their number: the values are each predictor's own."""
        return np.broadcast_to(np.nan, (len(self.constants.names), self.count))

    @cached_property
    def sparse_constants(self) -> None:
        """Each predictor has its own."""

    def take(self, rows: Ints) -> Self:
        """Return the same model on some of the rows."""
        return replace(
            super().take(rows),
            location_leverage=None
            if self.location_leverage is None
            else self.location_leverage[rows],
        )

    def unfitted(self) -> Self:
        """Return the model as a search of these rows would start from it."""
        pairs = zip(self.layout, starts_of(self.family, self.singles), strict=True)
        layout = tuple(replace(predictor, start=start) for predictor, start in pairs)
        least_scale = self.family.least_scale(self.values)
        return replace(self, layout=layout, least_scale=least_scale, location_leverage=None)

    def derived(self, **changes: Any) -> Self:
        """Change the terms or the priors, and keep what is known of the constants."""
        found = super().derived(**changes)
        vars(found).update(singles=self.singles, owners=self.owners)
        return found

    def fixed_parts(self, constants: Floats) -> list[Floats]:
        """Return each predictor's offset plus its constants. One without terms has one value."""
        block, parts = self.constants, []
        coefficients = constants @ block.basis.matrix
        for number, predictor in enumerate(self.predictors):
            if not self.family.parameters[number].takes_terms:
                parts.append(coefficients[predictor.constants])
                continue
            offset = self.offset_of(number)
            total = np.zeros(self.count) if offset is None else offset.copy()
            for place in predictor.constants:
                total += coefficients[place] * (block.columns[place] - block.basis.shift[place])
            parts.append(total)
        return parts


def starts_of(density: Density, problems: Sequence[Problem]) -> list[float]:
    """Return each predictor's rough value, beside its offset."""
    y, weights, offset = problems[0].values, problems[0].weights, problems[0].offset
    # An offset can be taken from the response itself only where both are free to be negative.
    is_shift = density.link is IDENTITY and density.range_of(0).means[0] < 0 and not density.levels
    shifted = is_shift and offset is not None
    starts = density.start(y - offset if shifted else y, weights)

    def level(parameter: Parameter, offset: Floats | None) -> float:
        if offset is None or (shifted and parameter.has_units):
            return 0.0
        if parameter.link is not LOG:
            return float(np.average(offset, weights=weights))
        return offset.max() + np.log(np.average(np.exp(offset - offset.max()), weights=weights))

    each = zip(starts, density.parameters, problems, strict=True)
    starts = [float(start - level(parameter, one.offset)) for start, parameter, one in each]
    # Thresholds take the place of the location's intercept.
    return [start - starts[0] * density.has_thresholds for start in starts]
