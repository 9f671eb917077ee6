"""Serial noise under a continuous density: the rows' normal scores are an AR(1) series.

Row i has the density f_i and the distribution function F_i that its predictors give it, as it would
alone. Its normal score is ``z_i = Phi^-1(F_i(y_i))``, and z has the correlations R of serial noise.
That is a Gaussian copula, and for normal rows it is generalised least squares:

    loss = -sum log f_i(y_i) + (z' R^-1 z - z'z + log det R) / 2 - sum h_i log scale_i

The last term is REML's cost of having fitted the location, where h is the diagonal of its hat
matrix. With z_a the slope of z in predictor a, and d_a that of ``log dz/dy``, the information
between the rows of two predictors is

    diag(z_a) R^-1 diag(z_b) + diag(d_a d_b),

which has no negative eigenvalue, and whose expectation is Fisher's information.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Self, cast

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, ones
from ..families.base import Pairs
from ..families.densities import Density
from ..families.densities.gaussian import Gaussian
from ..families.densities.student_t import StudentT
from ..model.estimates import Prior
from ..model.joint import JointProblem
from ..model.serial import SerialPrecision
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram
from ..nodes.influence import row_forms
from ..nodes.placement import cross
from ..nodes.serial import serial_leverage
from .joint import JointExpansion, JointLikelihood
from .likelihood import Expansion, Solved, Traits
from .newton import Penalised
from .serial import Profile, SeriesLikelihood

# Every continuous density has its scale second.
SCALE = 1
# The location of these shares no information with their other parameters, or with the correlation.
SYMMETRIC = (Gaussian.name, StudentT.name)
# The step of differences in a predictor. In the location, it is a share of one row's error.
STEP = 1e-4
# Past this tail probability, a normal score stands still.
LEAST_TAIL = 1e-300


def normal_scores(
    density: Density, y: Floats, predictors: Sequence[Floats]
) -> tuple[Floats, list[Floats]]:
    """Return each response's normal score, and its slope in each predictor."""
    if isinstance(density, Gaussian):
        scale = np.exp(predictors[SCALE])
        z = (y - predictors[0]) / scale
        return z, [np.broadcast_to(-1 / scale, y.shape), -z]
    # The rows as they are, then with each predictor raised, and then with each lowered.
    size, unit = len(predictors), density.information(y, predictors, False)[0, 0] ** -0.5
    signs = np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)])[:, :, None]
    moved = [
        np.broadcast_to(values, y.shape) + STEP * (1.0 if number else unit) * signs[number]
        for number, values in enumerate(predictors)
    ]
    distribution = density.distribution([values.ravel() for values in moved])
    repeated = np.tile(y, 2 * size + 1)
    below, above = distribution.cdf(repeated), distribution.sf(repeated)
    tails = ndtri(np.minimum(below, above).clip(LEAST_TAIL))
    z = np.where(below < above, tails, -tails).reshape(-1, len(y))
    return z[0], [
        (z[1 + number] - z[1 + size + number]) / (values[1 + number] - values[1 + size + number])
        for number, values in enumerate(moved)
    ]


@dataclass(frozen=True, eq=False)
class CopulaExpansion(Expansion):
    """Its `predictor` and `row_scores` are the location's."""

    # The rows, were they independent.
    margins: JointExpansion = field(repr=False)
    normal_scores: Floats = field(repr=False)
    # For each predictor: the slopes of the normal scores, and the rows' scores.
    slopes: list[Floats] = field(repr=False)
    scores: list[Floats] = field(repr=False)
    # The loss without the cost of having fitted the location.
    unrestricted_loss: float


@dataclass(frozen=True, eq=False)
class CopulaLikelihood(SeriesLikelihood):
    """The rows' own likelihood, and the copula that joins them. Every weight is 1."""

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
    def traits(self) -> Traits:
        """Random effects are taken at their mode."""
        return Traits(self.problem.count, steady_drift=self.margins.traits.steady_drift)

    @cached_property
    def precision(self) -> SerialPrecision:
        """``R^-1``."""
        return SerialPrecision(self.serial, ones(self.problem.count))

    def start(self) -> Floats:
        """Return that of independent rows."""
        return self.margins.start()

    def expand(self, coefficients: Floats) -> CopulaExpansion:
        """Make one pass over the rows, for the loss and its score."""
        problem, margins = self.problem, self.margins.expand(coefficients)
        with np.errstate(all="ignore"):
            z, slopes = normal_scores(problem.family, problem.response, margins.predictors)
            pull = self.precision.times(z) - z
            loss = unrestricted = margins.loss + (z @ pull + self.precision.log_determinant) / 2
            scores = [own - pull * slope for own, slope in zip(margins.scores, slopes, strict=True)]
            if (leverage := problem.location_leverage) is not None:
                loss -= np.sum(leverage * margins.predictors[SCALE])
                scores[SCALE] += leverage
            score = self.margins.joint.sums(scores)
        loss = loss if np.isfinite(score).all() else np.inf
        totals = coefficients, loss, score, margins.squares
        location = margins.predictor, scores[0], margins.row_information
        return CopulaExpansion(*totals, *location, margins, z, slopes, scores, unrestricted)

    @cached_property
    def _designs(self) -> list[Any]:
        """Each predictor's rows, as a sparse matrix with a column for every coefficient."""
        from scipy.sparse import csr_array, hstack

        joint, designs = self.margins.joint, []
        shape = self.problem.count, self.design.places[-1].stop
        for part, places in zip(joint.parts, joint.places, strict=True):
            levels = [part.level_rows.matrix()] if part.random else []
            rows = hstack([part.sparse, *levels], format="csr")
            designs.append(csr_array((rows.data, places[rows.indices], rows.indptr), shape))
        return designs

    @property
    def linked(self) -> list[range]:
        """The runs of predictors that share information."""
        every = range(len(self.problem.predictors))
        return [every[:1], every[1:]] if self.problem.family.name in SYMMETRIC else [every]

    def _within_rows(self, at: CopulaExpansion) -> Pairs:
        """Return ``d_a d_b``, with what the weak priors and the least scale add."""
        density, rows = self.problem.family, (self.problem.response, at.margins.predictors)
        each = zip(density.derivatives(*rows)[1], at.slopes, strict=True)
        stretches = [score + at.normal_scores * slope for score, slope in each]
        guarded, bare = self.margins.row_information(at.margins, True), density.information(*rows, True)
        return {
            (a, b): stretches[a] * stretches[b]
            + (np.maximum(guarded[a, a] - bare[a, a], 0.0) if a == b else 0.0)
            for run in self.linked
            for a, b in combinations_with_replacement(run, 2)
        }

    def information(self, at: Expansion) -> Gram:
        """Sum the information."""
        from scipy.sparse import diags_array, vstack

        assert isinstance(at, CopulaExpansion)
        scaled = [diags_array(s) @ rows for s, rows in zip(at.slopes, self._designs, strict=True)]
        of_runs = (sum(scaled[run.start + 1 : run.stop], scaled[run.start]) for run in self.linked)
        innovations = vstack([self.precision.differences @ rows for rows in of_runs], "csr")
        between, size = (innovations.T @ innovations).tocsr(), self.design.constants.stop
        within, of_fixed = self.margins.joint.gram(self._within_rows(at)), between[:, :size].toarray()
        levels = None if within.levels is None else within.levels + between[size:, size:]
        return Gram(within.dense + of_fixed[:size], within.mixed + of_fixed[size:], levels)

    def rows(self, at: Expansion, term: Term) -> tuple[Floats, Floats]:
        """Return each row's score and its own information, for the predictor of a term."""
        assert isinstance(at, CopulaExpansion)
        return at.scores[self.problem.owner(term)], self.margins.rows(at.margins, term)[1]

    def drift(self, one: Expansion, other: Expansion) -> float:
        """Return that of independent rows."""
        assert isinstance(one, CopulaExpansion) and isinstance(other, CopulaExpansion)
        return self.margins.drift(one.margins, other.margins)

    def reach(self, one: Expansion, other: Expansion) -> float:
        """Return that of independent rows."""
        assert isinstance(one, CopulaExpansion) and isinstance(other, CopulaExpansion)
        return self.margins.reach(one.margins, other.margins)

    def at(self, parameters: Floats) -> Self:
        """Take another correlation."""
        found = super().at(parameters)
        vars(found).update(margins=self.margins, _designs=self._designs, widening=self.widening)
        return found

    @cached_property
    def widening(self) -> Floats:
        """The change of coefficients that comes nearest to adding 1 to every row's log scale."""
        change, weights = np.zeros(self.design.places[-1].stop), self.problem.weights
        if (constants := self.margins.joint.parts[SCALE].fixed[-1]).size:
            change[self.design.constants][self.problem.predictors[SCALE].constants] = (
                np.linalg.solve(cross(constants, constants, weights), constants.sums(weights))
            )
        return change

    def tried(self, parameters: Floats, start: Expansion) -> tuple[Self, Expansion]:
        """Take another correlation, and the scale that keeps the innovations as large."""
        assert isinstance(start, CopulaExpansion)
        trial, z = self.at(parameters), start.normal_scores
        before, after = (z @ one.precision.times(z) + 1e-300 for one in (self, trial))
        return trial, trial.expand(start.coefficients + np.log(after / before) / 2 * self.widening)

    def beyond_working_model(self, at: Expansion, information: Gram) -> float:
        """Add the loss. As in REML, the location's constants alone are integrated out."""
        assert isinstance(at, CopulaExpansion)
        first = self.design.constants.start + self.problem.predictors[SCALE].constants.start
        of_others = np.linalg.slogdet(information.dense[first:, first:])[1]
        return float(2 * at.unrestricted_loss - at.squares - of_others)

    def location_leverage(self, at: Expansion, whole: Absorbed, priors: Sequence[Prior]) -> Floats:
        """Return the diagonal of the location's hat matrix, with the other predictors held."""
        assert isinstance(at, CopulaExpansion)
        joint, gram = self.margins.joint, whole.whole
        fixed, effects, terms = joint.fixed[0], joint.effects[0], len(joint.parts[0].random)
        levels = gram.levels[effects][:, effects] if terms else None
        gram = Gram(gram.dense[np.ix_(fixed, fixed)], gram.mixed[np.ix_(effects, fixed)], levels)
        correlations = None if whole.correlations is None else whole.correlations[:terms, :terms]
        absorbed = Absorbed(joint.parts[0], gram, whole.penalties[:terms], correlations)
        blocks = self.design.blocks
        owners = [self.problem.owner(b.term) for b in blocks for _ in range(b.term.width)]
        own_priors = [prior for prior, owner in zip(priors, owners, strict=True) if not owner]
        operator, within = Penalised(absorbed, own_priors).operator, self._within_rows(at)[0, 0]
        between = SerialPrecision(self.serial, at.slopes[0] ** 2)
        leverage = serial_leverage(absorbed, operator, between)
        return leverage + within * row_forms(absorbed, operator)

    def _information_falls(self, at: CopulaExpansion) -> Floats:
        """Return how fast the location's information falls as the scale grows: 1 for its square."""
        y, predictors = self.problem.response, at.margins.predictors
        wider = [values + STEP * (number == SCALE) for number, values in enumerate(predictors)]
        before, after = (
            self.problem.family.information(y, one, False)[0, 0] for one in (predictors, wider)
        )
        return np.log(before / after) / (2 * STEP)

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Estimate the correlation, and then what fitting the location takes from each row."""
        assert isinstance(model, Penalised) and isinstance(at, CopulaExpansion)
        profile, problem = Profile(self, at, model, 1.0), self.problem
        parameters = profile.likeliest()
        found, trial = self.at(parameters), profile.at(parameters)
        leverage = found.location_leverage(trial.at, trial.absorbed, model.priors)
        leverage *= self._information_falls(at)
        before = 0.0 if problem.location_leverage is None else problem.location_leverage
        # Both are about the relative change in a row's variance.
        moved = np.abs(leverage - before).mean(), 2 * np.abs(parameters - self.parameters).max()
        restricted = found.problem.derived(location_leverage=leverage)
        return replace(found, design=found.design.of(restricted)), float(max(moved))
