"""Serial noise beside several linear predictors, and its exact likelihood for normal rows.

Each row keeps the distribution that its own predictors give it. For normal rows, the standardised
residuals ``z_i = (y_i - mean_i) / scale_i`` have the correlations R of serial noise, so that

    loss = sum (1 - h_i) log scale_i + (z' R^-1 z + log det R) / 2.

Here h is the diagonal of the mean's hat matrix, which makes the scales those of REML. With S the
scales, the rows' information is ``S^-1 R^-1 S^-1`` for the mean. For the log scale it is
``diag(z) R^-1 diag(z) + diag(1 - h)``, which is positive. Without h, its expectation is Fisher's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from ..arrays import Floats, ones
from ..model.estimates import Prior
from ..model.joint import JointProblem
from ..model.serial import SerialPrecision
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram
from ..nodes.placement import cross
from ..nodes.serial import serial_leverage, serial_products
from .joint import JointExpansion, JointLikelihood
from .joint_leverage import MOST_LEVERAGE
from .likelihood import Expansion, Solved, Traits
from .newton import Penalised
from .serial import Profile, SeriesLikelihood

# Every continuous density has its scale second.
SCALE = 1


@dataclass(frozen=True, eq=False)
class JointSeries(SeriesLikelihood):
    """What the fits of all densities share. Every weight is 1."""

    @property
    def problem(self) -> JointProblem:
        """The terms, and how hard to work."""
        return cast(JointProblem, self.design.problem)

    @cached_property
    def margins(self) -> JointLikelihood:
        """The likelihood of independent rows."""
        alone = self.problem.derived(serial=None, location_leverage=None)
        return JointLikelihood(self.design.of(alone))

    @cached_property
    def precision(self) -> SerialPrecision:
        """The inverse of the correlations of the location's standardised scores."""
        return SerialPrecision(self.serial, ones(self.problem.count))

    def start(self) -> Floats:
        """Return that of independent rows."""
        return self.margins.start()

    def score_excess(self, at: Expansion, term: Term) -> float:
        """Return that of the rows taken singly."""
        return self.margins.score_excess(self.margins.expand(at.coefficients), term)

    def at(self, parameters: Floats) -> Self:
        """Take other parameters of the noise."""
        found = super().at(parameters)
        vars(found).update(margins=self.margins, _designs=self._designs)
        return found

    @cached_property
    def _designs(self) -> list[Any]:
        """Each predictor's rows, as a sparse matrix with a column for every coefficient."""
        joint, size = self.margins.joint, self.design.places[-1].stop
        return [
            part.sparse_among(at, size) for part, at in zip(joint.parts, joint.places, strict=True)
        ]

    def products(self, slopes: dict[int, Floats], precision: SerialPrecision) -> Gram:
        """Return ``J' V^-1 J``, where J sums some predictors' designs times their `slopes`."""
        first, *others = (self._designs[n].multiply(own[:, None]) for n, own in slopes.items())
        rows, size = sum(others, first).tocsr(), self.design.constants.stop
        if not self.design.random:
            return serial_products(rows, None, precision)
        return serial_products(rows[:, :size], rows[:, size:], precision)

    def unintegrated(self, information: Gram) -> float:
        """Return the log determinant for the constants that REML keeps: all but the location's."""
        first = self.design.constants.start + self.problem.predictors[SCALE].constants.start
        return float(np.linalg.slogdet(information.dense[first:, first:])[1])

    def location_model(self, absorbed: Absorbed, priors: Sequence[Prior]) -> Penalised:
        """Cut a whole model down to the location, with the other predictors held."""
        joint, gram, correlations = self.margins.joint, absorbed.whole, absorbed.correlations
        fixed, effects, terms = joint.fixed[0], joint.effects[0], len(joint.parts[0].random)
        levels = gram.levels[effects][:, effects] if terms else None
        gram = Gram(gram.dense[np.ix_(fixed, fixed)], gram.mixed[np.ix_(effects, fixed)], levels)
        correlations = None if correlations is None else correlations[:terms, :terms]
        owners = [self.problem.owner(b.term) for b in self.design.blocks for _ in b.shares]
        return Penalised(
            Absorbed(joint.parts[0], gram, absorbed.penalties[:terms], correlations),
            [prior for prior, owner in zip(priors, owners, strict=True) if owner == 0],
        )

    def hat_diagonal(self, location: Penalised, predictors: Sequence[Floats]) -> Floats:
        """Return how far each fitted location follows its own response."""
        problem = self.problem
        information = problem.family.information(problem.response, predictors, False)[0, 0]
        roots = np.broadcast_to(np.sqrt(information), problem.count)
        precision = replace(self.precision, multiples=roots)
        return serial_leverage(location.absorbed, location.operator, precision)

    def with_leverage(self, leverage: Floats) -> tuple[Self, float]:
        """Take another h, and say about how far that moves a row's variance."""
        before = self.problem.location_leverage
        moved = np.abs(leverage if before is None else leverage - before).mean()
        found = self.on(self.design.of(self.problem.derived(location_leverage=leverage)))
        vars(found).update(margins=self.margins, _designs=self._designs)
        return found, float(moved)


@dataclass(frozen=True, eq=False)
class NormalExpansion(Expansion):
    """Its `predictor` and `row_scores` are the mean's."""

    # The rows, were they independent.
    margins: JointExpansion = field(repr=False)
    # The standardised residuals z, and the rows' scores for each predictor.
    residuals: Floats = field(repr=False)
    scores: list[Floats] = field(repr=False)
    # The loss without h.
    unrestricted_loss: float


@dataclass(frozen=True, eq=False)
class NormalSeries(JointSeries):
    """Generalised least squares, with a linear predictor for the log scale."""

    @cached_property
    def traits(self) -> Traits:
        """Random effects of the scale are taken at their mode."""
        return Traits(self.problem.count, steady_drift=self.margins.traits.steady_drift)

    def expand(self, coefficients: Floats) -> NormalExpansion:
        """Add to the loss of independent rows, and to its score."""
        problem, margins = self.problem, self.margins.expand(coefficients)
        mean, log_scale = margins.predictors
        with np.errstate(all="ignore"):
            z = (problem.response - mean) * np.exp(-log_scale)
            excess = self.precision.times(z) - z
            loss = unrestricted = margins.loss + (z @ excess + self.precision.log_determinant) / 2
            scores = [
                margins.scores[0] + excess * np.exp(-log_scale),
                margins.scores[1] + excess * z,
            ]
            if (leverage := problem.location_leverage) is not None:
                loss, scores[SCALE] = loss - np.sum(leverage * log_scale), scores[SCALE] + leverage
            score = self.margins.joint.sums(scores)
        loss = loss if np.isfinite(score).all() else np.inf
        totals = coefficients, loss, score, margins.squares
        rows = mean, scores[0], margins.row_information
        return NormalExpansion(*totals, *rows, margins, z, scores, unrestricted)

    def information(self, at: Expansion) -> Gram:
        """Sum the information. The mean and the scale are expected to share none."""
        assert isinstance(at, NormalExpansion)
        return self.summed(at, shared=False)

    def summed(self, at: NormalExpansion, shared: bool) -> Gram:
        """Sum it with or without what these residuals make the mean and the scale share."""
        scale = np.broadcast_to(np.exp(at.margins.predictors[SCALE]), self.problem.count)
        leverage = self.problem.location_leverage
        kept = 1.0 if leverage is None else (1 - leverage).clip(1 - MOST_LEVERAGE)
        # Below the least scale, the independent rows' loss has a further curvature of 1.
        curvature = kept + (scale < self.problem.least_scale)
        own = self.margins.joint.gram({(0, 0): np.zeros(1), (SCALE, SCALE): curvature})
        if shared:
            return self.products({0: 1 / scale, SCALE: at.residuals}, self.precision).plus(own)
        of_mean = self.products({0: 1 / scale}, self.precision)
        return of_mean.plus(self.products({SCALE: at.residuals}, self.precision)).plus(own)

    def rows(self, at: Expansion, term: Term) -> tuple[Floats, Floats]:
        """Return each row's score and its own information, for the predictor of a term."""
        assert isinstance(at, NormalExpansion)
        return at.scores[self.problem.owner(term)], self.margins.rows(at.margins, term)[1]

    def drift(self, one: Expansion, other: Expansion) -> float:
        """Return that of independent rows."""
        assert isinstance(one, NormalExpansion) and isinstance(other, NormalExpansion)
        return self.margins.drift(one.margins, other.margins)

    def reach(self, one: Expansion, other: Expansion) -> float:
        """Return that of independent rows."""
        assert isinstance(one, NormalExpansion) and isinstance(other, NormalExpansion)
        return self.margins.reach(one.margins, other.margins)

    @cached_property
    def widening(self) -> Floats:
        """The change of coefficients that comes nearest to adding 1 to every row's log scale."""
        change, weights = np.zeros(self.design.places[-1].stop), self.problem.weights
        if (constants := self.margins.joint.parts[SCALE].fixed[-1]).size:
            level = np.linalg.solve(cross(constants, constants, weights), constants.sums(weights))
            change[self.design.constants][self.problem.predictors[SCALE].constants] = level
        return change

    def tried(self, parameters: Floats, start: Expansion) -> tuple[Self, Expansion]:
        """Take another correlation, and the scale that keeps the innovations as large."""
        assert isinstance(start, NormalExpansion)
        trial, z = self.at(parameters), start.residuals
        before, after = (z @ one.precision.times(z) + 1e-300 for one in (self, trial))
        return trial, trial.expand(start.coefficients + np.log(after / before) / 2 * self.widening)

    def beyond_working_model(self, at: Expansion, information: Gram) -> float:
        """Put the loss in place of the working model's squares."""
        assert isinstance(at, NormalExpansion)
        return 2 * at.unrestricted_loss - at.squares - self.unintegrated(information)

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Estimate the correlation, and then h."""
        assert isinstance(model, Penalised)
        profile = Profile(self, at, model, 1.0)
        parameters = profile.likeliest()
        found, trial = self.at(parameters), profile.at(parameters)
        location = found.location_model(trial.absorbed, model.priors)
        predictors = cast(NormalExpansion, trial.at).margins.predictors
        found, moved = found.with_leverage(found.hat_diagonal(location, predictors))
        return found, max(moved, 2 * float(np.abs(parameters - self.parameters).max()))
