"""The likelihood of rows with serial noise, and the estimate of its correlation.

It is that of generalised least squares, for the working response z about some linear predictor:

    loss = (z - X theta)' V^-1 (z - X theta) / 2

For least squares z is the response, and this is exact. Otherwise z is renewed until it stands
still, which solves the generalised estimating equations of the marginal mean. The parameters of V
minimise the restricted criterion, with the random effects' variances found afresh at each value.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Self, cast

import numpy as np

from ..arrays import Floats
from ..model.bounds import working_rows
from ..model.serial import DIFFERENCE, Serial, SerialPrecision
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.blocks import NodeBlock
from ..nodes.design import Gram
from ..nodes.residuals import cells_wanted
from ..nodes.serial import serial_gram
from .glm import GeneralisedLinear
from .level_covariances import Covariances, first_covariances
from .likelihood import Expansion, Likelihood, Solved, Traits
from .newton import Penalised
from .solve import FINE_VARIANCES, State, begin
from .system import banded_root
from .updates import working_sums

# The parameters are the correlation's inverse hyperbolic tangent, and the share's logit. These are
# their limits, and the least of a correlation that cannot be negative.
LARGEST, LEAST_POSITIVE = 7.0, 0.02
# In the criterion, a step that promises less than the first is not taken. One that promises less
# than the second is the last, since what Newton's method then leaves is far smaller.
SETTLED, LAST = 1e-5, 0.5
STEPS, HALVINGS, LONGEST_STEP = 30, 8, 1.0
# On a link with no units, the most that a row's point of expansion moves in one round.
LONGEST_MOVE = 1.0


@dataclass(frozen=True, eq=False)
class SeriesLikelihood(Likelihood):
    """Any likelihood of rows with serial noise, whose parameters a `Profile` estimates."""

    # If only some of the random effects may vary, covariances of that form.
    only: Covariances | None = field(default=None, kw_only=True)

    @property
    def serial(self) -> Serial:
        """The noise's times and parameters."""
        assert self.problem.serial is not None
        return self.problem.serial

    @property
    def parameters(self) -> Floats:
        """Those of the noise, on scales with no bounds."""
        return self.serial.parameters

    def at(self, parameters: Floats) -> Self:
        """Take other parameters of the noise."""
        return self.on(self.design.of(self.problem.derived(serial=self.serial.at(parameters))))

    def tried(self, parameters: Floats, start: Expansion) -> tuple[Self, Expansion]:
        """Take other parameters, and expand where the working model will serve them."""
        trial = self.at(parameters)
        return trial, trial.expand(start.coefficients)

    def drift(self, one: Expansion, other: Expansion) -> float:
        """The information of least squares does not depend on the coefficients."""
        return 0.0

    def reach(self, one: Expansion, other: Expansion) -> float:
        """No step of least squares is too long."""
        return 0.0

    def cells_wanted(self, at: Expansion, block: NodeBlock, scale: float, most: int) -> Floats:
        """Allow for the noise's correlation, which changes the variance of a cell's score.

        Rows of one cell that are neighbours in time tell less than independent rows, and those
        that are far apart tell more. A step function of the index measures that as ``s'V^-1 s``.
        """
        term, count = block.term, self.problem.count
        if term.kind.by_rows:
            return super().cells_wanted(at, block, scale, most)
        ranks = np.sort(term.indexes[0]).searchsorted(term.indexes[0])
        signs = 1.0 - 2 * (2 * block.grid.size * ranks // count % 2)
        steps = (signs[None] if term.columns is None else signs * term.columns).T
        seen = (steps * self.precision.times(steps)).sum(axis=0)
        multiples = seen / (self.precision.information @ steps**2 + 1e-300)
        return cells_wanted(block, *self.rows(at, term), scale * multiples[:, None], most)

    @cached_property
    @abstractmethod
    def precision(self) -> SerialPrecision:
        """The inverse of the covariance of the location's noise."""

    @abstractmethod
    def beyond_working_model(self, at: Expansion, information: Gram) -> float:
        """Return the part of the restricted criterion that the working model leaves out."""


@dataclass(frozen=True, eq=False)
class SerialLikelihood(SeriesLikelihood):
    """Generalised least squares, about the linear predictor `centre`."""

    centre: Floats
    # Whether `reestimated` moves the centre to the fit.
    renewed: bool = True

    @cached_property
    def _working(self) -> tuple[Floats, Floats]:
        """The working response, and each row's information."""
        score, information = working_rows(self.problem, self.centre)
        return self.centre + score / np.maximum(information, 1e-300), information

    @cached_property
    def precision(self) -> SerialPrecision:
        """``V^-1``."""
        return SerialPrecision(self.serial, self._working[1])

    @cached_property
    def traits(self) -> Traits:
        """Serial noise adds to a family's own, so the dispersion is always estimated."""
        rowwise = GeneralisedLinear(self.design).traits
        least = rowwise.least_scale * (0.05 if rowwise.known_scale else 1.0)
        return Traits(rowwise.count, known_scale=False, least_scale=least, quadratic=True)

    def start(self) -> Floats:
        """Return the GLM of the constants alone."""
        return GeneralisedLinear(self.design).start()

    def expand(self, coefficients: Floats) -> Expansion:
        """Make one pass over the rows, for the loss and its score."""
        predictor = self.design.predictor(coefficients)
        residuals = self._working[0] - predictor
        scores = self.precision.times(residuals)
        squares, sums = float(residuals @ scores), self.design.sums(scores)
        rows = predictor, scores, self.precision.information
        return Expansion(coefficients, squares / 2, sums, squares, *rows)

    @cached_property
    def _gram(self) -> Gram:
        return serial_gram(self.design, self.precision)

    def information(self, at: Expansion) -> Gram:
        """Return ``X' V^-1 X``."""
        return self._gram

    def score_excess(self, at: Expansion, term: Term) -> float:
        """The noise's own model stands for any excess."""
        return 1.0

    def at(self, parameters: Floats) -> Self:
        """Take other parameters of V."""
        found = super().at(parameters)
        vars(found)["_working"] = self._working
        return found

    def beyond_working_model(self, at: Expansion, information: Gram) -> float:
        """Return the log determinant of V."""
        return self.precision.log_determinant

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Renew the working response, and then estimate the parameters of V."""
        assert isinstance(model, Penalised)
        renewed, moved = self._renewed(at, edf, model)
        if self.serial.share is not None and self.renewed and self.problem.terms:
            # V stays as the priors were chosen under it. About a smooth mean, its correlation
            # would come out too low, and the curves' bands too narrow.
            return renewed, moved
        found = Profile(renewed, at, model, self.scale(at)).likeliest()
        return renewed.at(found), max(moved, 2 * float(np.abs(found - self.parameters).max()))

    def _renewed(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        if self.serial.share is None or not self.renewed:
            return self, 0.0
        move, before = at.predictor - self.centre, self._working[1]
        if self.problem.family.link.unitless:
            move = move.clip(-LONGEST_MOVE, LONGEST_MOVE)
        rowwise, moved = GeneralisedLinear(self.design).reestimated(at, edf, model)
        found = replace(self, design=rowwise.design, centre=self.centre + move)
        change = np.abs(found._working[1] - before).sum() / before.sum()
        in_errors = np.sqrt(before @ move**2 / (self.scale(at) * len(move)))
        return found, max(moved, float(change), float(in_errors))


@dataclass(frozen=True)
class Trial:
    """The restricted fit under some V."""

    # Minus twice the log of the restricted likelihood.
    value: float
    absorbed: Absorbed
    at: Expansion
    scale: float
    # What the priors were multiplied by, since they are relative to the dispersion.
    ratio: float = 1.0


def restricted_fit(state: State) -> Trial:
    """Maximise the restricted likelihood over any variances, under the state's priors."""
    state = state.with_variances(FINE_VARIANCES)
    likelihood, model = cast(SeriesLikelihood, state.likelihood), state.model
    sums, dispersion = working_sums(likelihood, model, state.at)
    dispersion = replace(dispersion, known=likelihood.traits.known_scale)
    explained = float(model.project(sums) @ model.solve(model.project(sums)))
    value = likelihood.beyond_working_model(state.at, model.absorbed.whole)
    value += model.cholesky.log_determinant
    value += model.absorbed.inverse.log_determinant if state.covariances else 0.0
    banded = (prior.bands for prior in model.priors if prior.bands is not None)
    value -= sum(2 * np.log(banded_root(bands)[0]).sum() for bands in banded)
    value += dispersion.criterion(explained)
    return Trial(value, model.absorbed, state.at, dispersion.scale(explained))


@dataclass(frozen=True)
class Profile:
    """The criterion of V's parameters. The priors, relative to `scale`, keep their size."""

    likelihood: SeriesLikelihood
    start: Expansion
    model: Penalised
    scale: float

    @cached_property
    def _covariances(self) -> Covariances | None:
        absorbed = self.model.absorbed
        if not absorbed.penalties:
            return None
        first = self.likelihood.only or first_covariances(absorbed.design, absorbed.whole)
        return first.matching(np.linalg.inv(absorbed.inverse.precision))

    def at(self, parameters: Floats) -> Trial:
        """Fit under these parameters."""
        trial, at = self.likelihood.tried(parameters, self.start)
        ratio = self.scale / trial.scale(at)
        priors = [prior.times(ratio) for prior in self.model.priors]
        state = begin(trial, at, priors, self._covariances and self._covariances.times(ratio))
        return replace(restricted_fit(state), ratio=ratio)

    def __call__(self, parameters: Floats) -> float:
        """Return the criterion."""
        return self.at(parameters).value

    def likeliest(self) -> Floats:
        """Return the parameters that minimise the criterion."""
        present = self.likelihood.parameters
        least = -LARGEST if self.likelihood.serial.may_be_negative else LEAST_POSITIVE
        return _minimise(self, present, np.array([least, -LARGEST])[: len(present)])

    @cached_property
    def present(self) -> Trial:
        """The fit under the likelihood's own parameters."""
        return self.at(self.likelihood.parameters)

    @cached_property
    def errors(self) -> tuple[Floats, Floats]:
        """The standard errors of independent mixes of the parameters, and those mixes as rows."""
        hessian = derivatives(self, self.likelihood.parameters, self.present.value)[1]
        values, vectors = np.linalg.eigh(hessian / 2)
        # Where the criterion is flat, a parameter is at a bound or has no effect.
        return 1 / np.sqrt(np.maximum(values, 1.0)), vectors.T


def derivatives(function: Callable[[Floats], float], x: Floats, value: float) -> tuple[Floats, ...]:
    """Return a function's gradient and Hessian by differences, given its `value` at x."""
    steps = DIFFERENCE * np.eye(len(x))
    above, below = (np.array([function(x + sign * step) for step in steps]) for sign in (1, -1))
    hessian = np.diag(above + below - 2 * value)
    for a, b in combinations(range(len(x)), 2):
        both = function(x + steps[a] + steps[b]) - above[a] - above[b] + value
        hessian[a, b] = hessian[b, a] = both
    return (above - below) / (2 * DIFFERENCE), hessian / DIFFERENCE**2


def _minimise(function: Callable[[Floats], float], x: Floats, lows: Floats) -> Floats:
    """Run Newton's method within bounds. Each value costs a pass, so few are asked for."""
    value = function(x)
    for _ in range(STEPS):
        gradient, hessian = derivatives(function, x, value)
        free = np.where(gradient > 0, x > lows + 1e-9, x < LARGEST - 1e-9)
        values, vectors = np.linalg.eigh(hessian * free * free[:, None])
        along = (gradient * free) @ vectors
        step = -vectors @ (along / np.maximum(values, np.abs(along) / LONGEST_STEP + 1e-12))
        if (promised := -gradient @ step) < SETTLED:
            break
        trials = ((x + step / 2**n).clip(lows, LARGEST) for n in range(HALVINGS))
        better = next(((found, at) for at in trials if (found := function(at)) < value), None)
        if better is None:
            break
        # A quadratic would fall by half of what the slope promised. Toward a bound, the criterion
        # levels off like an exponential, which falls by more, and longer steps save many.
        levels_off = value - better[0] > 0.6 * promised > LAST
        value, x = better
        while levels_off and (found := function(at := (x + step).clip(lows, LARGEST))) < value:
            value, x, step = found, at, 2 * step
        if promised < LAST:
            break
    return x
