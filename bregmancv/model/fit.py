"""What every engine gives: estimates, and what follows from them on the rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..families.losses import Loss
from ..kernels.grid import Grid
from .covariance import Covariance, Noise, Wanted
from .equation import Equation
from .estimates import Blend, Plan, Prior
from .left_out import Deletion, step_from_rows, weighted_losses, without_row
from .problem import Problem
from .terms import Term
from .totals import WholeData

# A simultaneous band must hold where a curve is least like its prior, so that is made this much
# vaguer.
LOOSER = 7.0
# A search that misses a weak curve ends at a wide window, where one more degree misses it too. So
# the correction's window is at most this share of the range that the bulk of the rows covers.
WIDEST_CORRECTION = 0.35

# In standard errors, where a refit without one row stops. A density's steps cost more.
GLM_REFIT_TOL, DENSITY_REFIT_TOL = 1e-6, 1e-3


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


@dataclass(frozen=True)
class Edges:
    """Where the likelihood has no finite maximum."""

    # Those that only their weak priors keep finite, in some direction.
    parameters: tuple[int, ...] = ()
    rows_at_least_scale: int = 0


@dataclass(frozen=True, eq=False)
class Fit(Equation, ABC):
    """A problem and its estimates. All else is derived from these two, on first use."""

    # The sums over all rows, if those of the problem are only a sample.
    whole_data: WholeData | None = field(default=None, kw_only=True)

    @property
    def count(self) -> int:
        """The number of rows that were fitted."""
        return self.problem.count if self.whole_data is None else self.whole_data.count

    @property
    def by_laplace(self) -> bool:
        """Whether random effects were integrated out by Laplace's approximation in full."""
        return False

    def knowing(self, **derived: Any) -> Self:
        """Keep values that are at hand already, such as the `predictor`."""
        vars(self).update(derived)
        return self

    @cached_property
    def predictor(self) -> Floats:
        """Each row's linear predictor: with several parameters, the location's."""
        return (
            self.predictors[0] if len(self.problem.predictors) > 1 else self.predict(self.problem)
        )

    @cached_property
    def predictors(self) -> list[Floats]:
        """That of each parameter."""
        return (
            self.predict_each(self.problem)
            if len(self.problem.predictors) > 1
            else [self.predictor]
        )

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

    def losses(self, loss: Loss) -> Floats:
        """Return each row's loss, times its weight."""
        return weighted_losses(self.problem, loss, self.predictors)

    def deviance(self) -> float:
        """Return that of all the rows together."""
        return float(self.losses(self.problem.family.loss).sum())

    def one_step(self) -> Deletion:
        """Take one Newton step toward the fit without each row."""
        return step_from_rows(self.problem, self.predictor, self.leverage, self.sensitivity)

    def group_step(self) -> Deletion:
        """Take one Newton step toward the fit without each row's group."""
        return Deletion([self.without_groups()])

    def without_rows(self, rows: Ints) -> Floats:
        """Refit without each of `rows` in turn, and return that row's linear predictors.

        Without a level's only row there is no such level, and they are NaN.
        """
        family = self.problem.family
        tol = GLM_REFIT_TOL if family.is_glm else DENSITY_REFIT_TOL
        problem = replace(
            self.problem, settings=replace(self.problem.settings, tol=tol, progress=False)
        )
        predictors = np.full((len(rows), len(problem.predictors)), np.nan)
        for place, row in enumerate(rows):
            others = without_row(problem, row)
            if not family.levels or problem.response[row] in others.response:
                alone = problem.take(row[None])
                predictors[place] = np.concatenate(self.refit(others).predict_each(alone))
        return predictors[:, 0] if family.is_glm else predictors

    def edges(self) -> Edges:
        """Say which parameters would run off to a limit of their range."""
        return Edges()

    def has_few_rows_for_scale(self) -> bool:
        """Tell whether model-based errors must allow for a scale that few rows estimate."""
        return False

    def independent_residuals(self, pearson: Floats) -> Floats:
        """Take out of the Pearson residuals any correlation that the model gives them."""
        return pearson

    def without_shapes(self) -> "Fit":
        """Return the fit whose curves need keep no shape."""
        return self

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
