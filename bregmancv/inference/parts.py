"""Some of a model's terms: what they add to the linear predictor, and its gradient."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..model.covariance import Covariance, grid_rows
from ..model.equation import Equation
from ..model.problem import Predictor, Problem
from ..model.sparse import SparseRows, dense_rows


@dataclass(frozen=True)
class Parts:
    """Some smooth terms, constant columns and random terms, by number, and perhaps the offset."""

    terms: tuple[int, ...]
    constants: tuple[int, ...]
    randoms: tuple[int, ...]
    offset: bool

    def others(self, problem: Problem) -> "Parts":
        """Return the rest of the model."""
        counts = map(len, (problem.terms, problem.constants.columns, problem.randoms))
        terms, constants, randoms = (
            tuple(sorted({*range(count)} - {*own}))
            for count, own in zip(counts, (self.terms, self.constants, self.randoms), strict=True)
        )
        return Parts(terms, constants, randoms, not self.offset)

    def within(self, predictor: Predictor) -> "Parts":
        """Keep those that belong to one linear predictor."""
        terms = tuple(number for number in self.terms if number in predictor.terms)
        constants = tuple(place for place in self.constants if place in predictor.constants)
        randoms = tuple(number for number in self.randoms if number in predictor.randoms)
        return Parts(terms, constants, randoms, self.offset)

    def predictors(self, fit: Equation, new: Problem) -> list[Floats]:
        """Return what these parts add to each linear predictor, at the rows of `new`."""
        each = enumerate(new.predictors)
        return [
            self.within(parts)._added(fit, new, new.offset_of(number)) for number, parts in each
        ]

    def _added(self, fit: Equation, new: Problem, offset: Floats | None) -> Floats:
        total, basis, estimates = np.zeros(new.count), new.constants.basis, fit.estimates
        coefficients = estimates.constants @ basis.matrix
        for place in self.constants:
            total += coefficients[place] * (new.constants.columns[place] - basis.shift[place])
        for number in self.terms:
            term = new.terms[number]
            if any(index.min() < index.max() for index in term.indexes):
                fit.add_term(number, new, total)
                continue
            # Where every row has one index, the curves are read once.
            curves = fit.curves_at(number, tuple(index[:1] for index in term.indexes))[:, 0]
            own = term.block.basis
            for slope, column, shift in zip(
                curves @ own.matrix, term.block.columns, own.shift, strict=True
            ):
                total += slope * (column - shift)
        for number in self.randoms:
            total += (
                estimates.effects[number][new.randoms[number].codes] * new.randoms[number].loads
            )
        return total + offset if self.offset and offset is not None else total

    def designs(self, covariance: Covariance, new: Problem) -> list[tuple[int, SparseRows]]:
        """Return the gradient of what they add, in pieces, each with the place where it starts.

        The places are the covariance's, with the constants centred but not yet whitened, and then
        the levels of the random terms. `whitened_loads` undoes that.
        """
        designs, block = [], new.constants
        for number in self.terms:
            term = new.terms[number]
            columns = term.block.whitened(slice(0, new.count))
            rows = grid_rows(covariance.grids[number], term.indexes, columns)
            designs.append((covariance.starts[number], rows))
        for place in self.constants:
            column = block.columns[place] - block.basis.shift[place]
            designs.append((covariance.starts[-1] + place, dense_rows(column[None])))
        for number in self.randoms:
            random = new.randoms[number]
            start = len(covariance.matrix) + sum(term.levels for term in new.randoms[:number])
            rows = SparseRows(random.codes.clip(0)[:, None], random.loads[:, None], random.levels)
            designs.append((start, rows))
        return designs


def whitened_loads(
    covariance: Covariance, problem: Problem, loads: Floats
) -> tuple[Floats, Floats]:
    """Split sums of `Parts.designs` into the two arguments of `Covariance.between`."""
    entries, constants, levels = np.hsplit(loads, [covariance.starts[-1], len(covariance.matrix)])
    return np.hstack([entries, constants @ problem.constants.basis.matrix.T]), levels
