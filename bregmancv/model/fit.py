"""The one record that both engines give: estimates, and what follows from them on the rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import CHUNK, Flags, Floats, Ints, chunks, in_threads
from ..kernels.grid import Grid
from .covariance import Covariance, Noise, Wanted
from .estimates import Blend, Estimates, Plan, Prior
from .problem import Problem
from .terms import Term

# A simultaneous band must hold where a curve is least like its prior, so that is made this much
# vaguer.
LOOSER = 7.0
# A search that misses a weak curve ends at a wide window, where one more degree misses it too. So
# the correction's window is at most this share of the range that the bulk of the rows covers.
WIDEST_CORRECTION = 0.35


def _less_biased(smoother: Blend | Prior, grid: Grid, term: Term, cap: bool) -> Blend | Prior:
    if isinstance(smoother, Prior):
        return smoother.times(LOOSER)
    most, widest = min(grid.shape) - 1, np.inf
    if cap and grid.is_open:
        widest = WIDEST_CORRECTION * term.summaries[0].bulk / term.kernel.breadth
    higher = (
        replace(
            one,
            degree=min(one.degree + 1, most),
            size=min(one.size, np.inf if one.nearest else widest),
        )
        for one in smoother.smoothings
    )
    return replace(smoother, smoothings=tuple(higher))


@dataclass(frozen=True)
class Guarded:
    """Where one curve's windows could not be fitted as asked: flags at its nodes."""

    nodes: Floats
    widened: Flags
    separated: Flags
    # A column is nearly absent or collinear.
    scant: Flags


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """A problem and its estimates. All else is derived from these two, on first use."""

    problem: Problem
    estimates: Estimates

    @property
    def by_laplace(self) -> bool:
        """Whether random effects were integrated out by Laplace's approximation in full."""
        return False

    @cached_property
    def unsampled(self) -> Floats | None:
        """If the rows are a sample of those fitted: each one's finite population correction."""
        return None

    def knowing(self, **derived: Any) -> Self:
        """Keep values that are at hand already, such as the `predictor`."""
        vars(self).update(derived)
        return self

    @cached_property
    def predictor(self) -> Floats:
        """Each row's linear predictor."""
        return self.predict(self.problem)

    @cached_property
    def leverage(self) -> Floats:
        """How far each fitted mean follows its own response."""
        leverage = self.problem.information(self.predictor) * self.sensitivity(observed=False)
        return leverage.clip(0.0, 1.0, out=leverage)

    @cached_property
    def edf(self) -> float:
        """The sum of the leverages."""
        return float(self.leverage.sum())

    @property
    def deletes_quickly(self) -> bool:
        """Whether `without_rows` costs far less than a fit for each row."""
        return False

    def least_dispersion(self) -> float:
        """Return the floor that an engine's bounds put under an estimated dispersion."""
        return 0.0

    def curves_at(self, number: int, points: tuple[Floats, ...], deriv: int = 0) -> Floats:
        """Return one Taylor coefficient of a term's whitened curves, as (columns, points)."""
        return self.estimates.curves[number].at(points, deriv)

    def predict(self, new: Problem) -> Floats:
        """Return the linear predictor at the rows of `new`, the same model on other rows."""
        predictor = new.fixed_part(self.estimates.constants)
        for number in range(len(new.terms)):
            self.add_term(number, new, predictor)
        for term, effects in zip(new.randoms, self.estimates.effects, strict=True):
            predictor += effects[term.codes] * term.loads
        return predictor

    def add_term(self, number: int, new: Problem, predictor: Floats) -> None:
        """Add what one smooth term gives the rows of `new` to `predictor`."""
        term = new.terms[number]

        def add(rows: slice) -> None:
            curves = self.curves_at(number, tuple(index[rows] for index in term.indexes))
            lone = term.block.basis.intercept and term.width == 1
            predictor[rows] += curves[0] if lone else (curves * term.block.whitened(rows)).sum(0)

        in_threads(add, chunks(new.count, 8 * CHUNK), new.settings.threads)

    def without_rows(self, rows: Ints) -> Floats:
        """Refit without each of `rows` in turn, and return that row's linear predictor."""
        problem, everything = self.problem, np.arange(self.problem.count)
        problem = replace(problem, settings=replace(problem.settings, tol=1e-6, progress=False))
        refits = (self.refit(problem.take(np.delete(everything, row))) for row in rows)
        alone = (problem.take(row[None]) for row in rows)
        return np.array([refit.predict(row)[0] for refit, row in zip(refits, alone, strict=True)])

    def independent_residuals(self, pearson: Floats) -> Floats:
        """Take out of the Pearson residuals any correlation that the model gives them."""
        return pearson

    def less_biased(self, searched: tuple[bool, ...]) -> "Fit":
        """Refit with local polynomials one degree higher, and with priors loosened."""
        if not self.problem.terms:
            return self
        # The paper's own models keep their bandwidth, whatever it is.
        capped = (flag and self.problem.additive for flag in searched)
        each = zip(
            self.estimates.plans, self.estimates.curves, self.problem.terms, capped, strict=True
        )
        plans = (
            tuple(_less_biased(one, curves.grid, term, cap) for one in plan)
            for plan, curves, term, cap in each
        )
        return self.refit(self.problem, tuple(plans))

    @abstractmethod
    def refit(
        self, problem: Problem, plans: tuple[Plan, ...] | None = None, rough: bool = False
    ) -> "Fit":
        """Fit other rows or responses with the same smoothers, or with `plans`, starting here."""

    @abstractmethod
    def sensitivity(self, observed: bool) -> Floats:
        """Return the derivative of each row's linear predictor in its own score."""

    @abstractmethod
    def least_squares_leverage(self) -> Floats:
        """Return the leverages that the same smoothing would give in a least-squares fit."""

    @abstractmethod
    def without_groups(self) -> Floats:
        """Return the linear predictors one Newton step toward the fit without each row's group."""

    @abstractmethod
    def covariance(self, noise: Noise, wanted: Wanted, deriv: int) -> Covariance:
        """Return the covariance of the curves' Taylor coefficients, and of the constants."""

    @abstractmethod
    def variance_df(self) -> float:
        """Return the trace of the smoother times its transpose."""

    @abstractmethod
    def curve_edfs(self, number: int) -> Floats:
        """Return the degrees of freedom of each curve of a term, its level included."""

    @abstractmethod
    def widths(self, number: int, points: Floats) -> Floats | None:
        """Return the half-width that a curve's one local polynomial asks for, if it has one."""

    @abstractmethod
    def guarded(self, number: int) -> Guarded | None:
        """Say where a curve's windows were guarded, if it has windows."""

    @abstractmethod
    def evaluation(self, number: int) -> str:
        """Say at which points a term was fitted."""
