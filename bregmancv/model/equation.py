"""The regression equation: estimates, read at any rows."""

from dataclasses import dataclass

from ..arrays import CHUNK, Floats, chunks, in_threads
from .estimates import Estimates
from .problem import Problem


@dataclass(frozen=True, eq=False)
class Equation:
    """A model and its estimates. Nothing here reads the model's own rows, so it may have none."""

    problem: Problem
    estimates: Estimates

    def curves_at(self, number: int, points: tuple[Floats, ...], deriv: int = 0) -> Floats:
        """Return one Taylor coefficient of a term's whitened curves, as (columns, points)."""
        return self.estimates.curves[number].at(points, deriv)

    def add_term(self, number: int, new: Problem, predictor: Floats) -> None:
        """Add what one smooth term gives the rows of `new` to `predictor`."""
        term = new.terms[number]

        def add(rows: slice) -> None:
            curves = self.curves_at(number, tuple(index[rows] for index in term.indexes))
            lone = term.block.basis.intercept and term.width == 1
            predictor[rows] += curves[0] if lone else (curves * term.block.whitened(rows)).sum(0)

        in_threads(add, chunks(new.count, 8 * CHUNK), new.settings.threads)

    def predict_each(self, new: Problem) -> list[Floats]:
        """Return each linear predictor at the rows of `new`, the same model on other rows."""
        predictors, effects = new.fixed_parts(self.estimates.constants), self.estimates.effects
        for total, parts in zip(predictors, new.predictors, strict=True):
            for number in parts.terms:
                self.add_term(number, new, total)
            for number in parts.randoms:
                total += effects[number][new.randoms[number].codes] * new.randoms[number].loads
        return predictors

    def predict(self, new: Problem) -> Floats:
        """Return that of the location."""
        return self.predict_each(new)[0]
