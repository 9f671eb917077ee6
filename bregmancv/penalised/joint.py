"""The likelihood of any density, summed over the rows, with a linear predictor for each parameter.

A row with the response y, the weight w and the predictors eta_1, ..., eta_K adds to the loss

    w ( -log f(y | eta)  +  sum_k p_k (eta_k - c_k)^2 / 2  +  (clip(s, m, M) - s)^2 / 2  +  h g ).

    f    the density
    p_k  ``1 / (N sd_k^2)``, with N the total weight, in its unit. Over all rows that makes a weak
         normal prior, for a predictor whose likelihood can level off
    c_k  the centre of that prior: the predictor's start, plus any offset
    s    the log scale, if one of the predictors is that
    m    the log of the least scale, below which a fit would follow ties or rounding
    M    the most log scale, in a density whose likelihood levels off as that rises
    h    the row's leverage on the location: see `joint_leverage`
    g    half the log of the location's information, which is -s in most densities

The last three terms are the penalties. Each is zero, or all but zero, in a large healthy model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Self, cast

import numpy as np

from ..arrays import CHUNK, Floats, Ints, chunks, is_uniform, predictors_at, thinned
from ..families.base import Pairs
from ..model.joint import JointProblem
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram
from ..nodes.joint import JointDesign
from ..nodes.placement import cross
from .joint_leverage import STEP, location_leverage
from .laplace import is_restricted
from .likelihood import Curvatures, Expansion, Likelihood, Solved, Traits, relative_change
from .solve import PARAMETER_TOL, SETTLED

# Biases of the log scale, in its standard errors, that are not worth a pass over the rows: to find
# h at all, and to find it again.
NEGLIGIBLE_BIAS, NEGLIGIBLE_ONCE_CORRECTED = 0.1, 0.25
# The relative change in the information over a round, past which another round is needed.
STEADY_DRIFT = 0.3
# The observed information is safely positive if it is nowhere under this share of the expected.
LEAST_OBSERVED = 0.05
# Curves are chosen under a dispersion of at least 1. A density that cannot be overdispersed starts
# from this one, so only a candidate that adds the rest to the mean deviance meets a larger.
UNMEASURED_DISPERSION = 0.5


@dataclass(frozen=True, eq=False)
class JointExpansion(Expansion):
    """Its `predictor` and `row_scores` are the location's."""

    # For each predictor: the rows' values, and their weighted scores.
    predictors: list[Floats] = field(repr=False)
    scores: list[Floats] = field(repr=False)
    # For each predictor, the mean slope of log f: how hard the rows pull against its prior.
    prior_slopes: Floats = field(repr=False)
    # What `JointLikelihood._diagonals` has returned, of all rows (False) or a sample (True).
    memo: dict[bool, list[Floats]] = field(default_factory=dict, init=False, repr=False)


@dataclass(frozen=True, eq=False)
class JointLikelihood(Likelihood):
    """Minus the log-likelihood, with the expected information: Fisher scoring."""

    # Whether random effects stay at their joint mode, as those of some saved fits are.
    at_mode: bool = field(default=False, kw_only=True)

    @cached_property
    def joint(self) -> JointDesign:
        """The design, by predictor."""
        return JointDesign(self.design)

    @property
    def problem(self) -> JointProblem:
        """The terms, and how hard to work."""
        return cast(JointProblem, self.design.problem)

    @cached_property
    def traits(self) -> Traits:
        """Laplace's approximation is for rows that are independent, given the effects."""
        return Traits(
            self.problem.count,
            least_scale=self.problem.weight_unit,
            by_laplace=not self.at_mode and self.problem.serial is None,
            steady_drift=STEADY_DRIFT,
            has_scale_predictor=self.scale_place is not None,
        )

    @cached_property
    def total_weight(self) -> float:
        """N."""
        return float(self.problem.weights.sum())

    @cached_property
    def precisions(self) -> Floats:
        """p, which is zero for a predictor that has no weak prior."""
        each = enumerate(self.problem.family.parameters)
        prior_sds = np.array([one.prior_sd * self.problem.unit_of(number) for number, one in each])
        return self.problem.shrunk * self.problem.weight_unit / (prior_sds**2 * self.total_weight)

    @cached_property
    def scale_place(self) -> int | None:
        """The number of the scale's predictor. A level that has that name is none."""
        density = self.problem.family
        return None if density.levels else density.place("scale")

    def start(self) -> Floats:
        """Return the constants that come nearest to making each predictor its own start."""
        starts, weights = [np.zeros(0)], self.problem.weights
        for predictor, design in zip(self.problem.predictors, self.joint.parts, strict=True):
            if (constants := design.fixed[-1]).size:
                gram = cross(constants, constants, weights)
                starts.append(predictor.start * np.linalg.solve(gram, constants.sums(weights)))
        return np.concatenate(starts)

    def expand(self, coefficients: Floats) -> JointExpansion:
        """Make one pass over the rows, for the loss and its score."""
        problem, predictors = self.problem, self.joint.predictors(coefficients)
        scores = [np.empty(problem.count) for _ in predictors]
        unweighted = is_uniform(problem.weights) and problem.weights[0] == 1

        def summed(rows: slice) -> Floats:
            """Fill in some rows' scores. Return their loss, and their slopes of log f."""
            eta, weights = predictors_at(predictors, rows), problem.weights[rows]
            with np.errstate(all="ignore"):
                log_density, slopes = self.row_derivatives(eta, rows)
                penalty, penalty_slopes = self.penalties(eta, rows)
                for number, slope in enumerate(slopes):
                    score = slope - penalty_slopes[number] if number in penalty_slopes else slope
                    scores[number][rows] = score if unweighted else score * weights
                by_row = [penalty - log_density, *slopes]
                return np.array([part.sum() if unweighted else part @ weights for part in by_row])

        with np.errstate(all="ignore"):
            loss, *slopes = np.sum(problem.each(summed, chunks(problem.count, CHUNK)), axis=0)
            score = self.joint.sums(scores)
        return JointExpansion(
            coefficients=coefficients,
            loss=loss if np.isfinite(score).all() else np.inf,
            score=score,
            squares=self._pearson_squares(predictors),
            predictor=predictors[0],
            row_scores=scores[0],
            row_information=np.zeros(0),
            predictors=predictors,
            scores=scores,
            prior_slopes=np.array(slopes) / self.total_weight,
        )

    def row_derivatives(self, eta: Sequence[Floats], rows: slice) -> tuple[Floats, list[Floats]]:
        """Return log f in some rows, and its slope in each predictor."""
        return self.problem.family.derivatives(self.problem.response[rows], eta)

    def from_centres(self, eta: Sequence[Floats], rows: slice) -> dict[int, Floats]:
        """Return ``eta_k - c_k`` in some rows, for each predictor that has a weak prior."""
        distances = {}
        for number in np.flatnonzero(self.precisions).tolist():
            distances[number] = eta[number] - self.problem.predictors[number].start
            if (offset := self.problem.singles[number].offset) is not None:
                distances[number] = distances[number] - offset[rows]
        return distances

    def penalties(self, eta: Sequence[Floats], rows: slice) -> tuple[Floats, dict[int, Floats]]:
        """Return the sum of some rows' penalties, and its slope in each predictor that has any."""
        problem, scale, total, slopes = self.problem, self.scale_place, np.zeros(1), {}
        for number, distance in self.from_centres(eta, rows).items():
            slopes[number] = self.precisions[number] * distance
            total = total + slopes[number] * distance / 2
        if scale is not None and (shortfall := self._shortfall(eta)).any():
            total = total + shortfall**2 / 2
            slopes[scale] = slopes.get(scale, 0.0) - shortfall
        if scale is not None and (leverage := problem.location_leverage) is not None:
            sharpness, rises = problem.family.log_sharpness(eta)
            total = total + leverage[rows] * sharpness
            for number, rise in rises.items():
                slopes[number] = slopes.get(number, 0.0) + leverage[rows] * rise
        return total, slopes

    def _shortfall(self, eta: Sequence[Floats]) -> Floats:
        """Return ``clip(s, m, M) - s``."""
        if (scale := self.scale_place) is None:
            return np.zeros(1)
        least = np.log(self.problem.least_scale) if self.problem.least_scale else -np.inf
        most = self.problem.family.most_log_scale(self.problem.predictors[scale].start)
        return eta[scale].clip(least, most) - eta[scale]

    def above_most_scale(self, at: JointExpansion) -> tuple[int, ...]:
        """List the scale's predictor, if some row's is held at its most."""
        held = self.scale_place is not None and (self._shortfall(at.predictors) < 0).any()
        return (cast(int, self.scale_place),) if held else ()

    def at_least_scale(self, at: JointExpansion) -> int:
        """Count the rows whose scale is held at its least."""
        return int(np.broadcast_to(self._shortfall(at.predictors) > 0, self.problem.count).sum())

    def _pearson_squares(self, predictors: list[Floats]) -> float:
        """Return the sum of squares by which overdispersed counts get smoother curves."""
        problem, density = self.problem, self.problem.family
        if not density.fixes_variance:
            return problem.count * UNMEASURED_DISPERSION * problem.weight_unit
        rows = thinned(problem.count)
        y, weights = problem.response[rows], problem.weights[rows]
        eta = predictors_at(predictors, rows)
        with np.errstate(all="ignore"):
            score = density.derivatives(y, eta)[1][0]
            information = density.information(y, eta, False)[0, 0]
            ratio = float(weights @ score**2 / np.sum(weights * information))
        return problem.count * problem.weight_unit * ratio

    def information(self, at: Expansion) -> Gram:
        """Sum the expected information."""
        return self.joint.gram(self.row_information(at))

    def row_information(self, at: Expansion, observed: bool = False) -> Pairs:
        """Return the weighted information of each row, for each pair of predictors."""
        assert isinstance(at, JointExpansion)
        problem, pairs = self.problem, {}
        for rows in chunks(problem.count, CHUNK):
            for pair, values in self._unweighted_information(at, rows, observed).items():
                if pair not in pairs:
                    pairs[pair] = np.empty(problem.count)
                np.multiply(values, problem.weights[rows], out=pairs[pair][rows])
        return pairs

    def _unweighted_information(self, at: JointExpansion, rows: slice, observed: bool) -> Pairs:
        """Return the density's information plus the penalties'.

        Steps are taken by the expected information, so that is raised where it would fall short of
        the curvature: wherever the loss is exponential in a predictor.
        """
        problem, eta, scale = self.problem, predictors_at(at.predictors, rows), self.scale_place
        with np.errstate(over="ignore"):
            pairs = problem.family.information(problem.response[rows], eta, observed)
        if scale is not None and not observed:
            if not (problem.family.discrete or problem.family.is_censored):
                # At a large residual. This is about halfway to the observed, and never negative.
                score = at.scores[scale][rows] / problem.weights[rows]
                pairs = _rescaled(
                    pairs, scale, np.maximum(1 + score / (pairs[scale, scale] + 1e-12), 0.5)
                )
            if problem.location_leverage is not None:
                pairs = _rescaled(pairs, scale, 1 - problem.location_leverage[rows])
        for number, parameter in enumerate(problem.family.parameters):
            added = self.precisions[number]
            if not (observed or parameter.has_units):
                # Far from the answer, and at an edge. An exponential's curvature is its slope.
                added += abs(at.prior_slopes[number])
            if number == scale and (shortfall := self._shortfall(eta)).any():
                added = added + (shortfall != 0)
            pairs[number, number] = pairs[number, number] + added
        return pairs

    def _diagonals(self, at: Expansion, sampled: bool) -> list[Floats]:
        """Return for each predictor the expected information of all rows, or of a sample."""
        assert isinstance(at, JointExpansion)
        if sampled not in at.memo:
            if sampled:
                rows = thinned(self.problem.count)
                unweighted = self._unweighted_information(at, rows, False)
                pairs = {p: values * self.problem.weights[rows] for p, values in unweighted.items()}
            else:
                pairs = self.row_information(at)
            at.memo[sampled] = [pairs[number, number] for number in range(len(at.predictors))]
        return at.memo[sampled]

    def rows(self, at: Expansion, term: Term) -> tuple[Floats, Floats]:
        """Return each row's score and information for the predictor of a term."""
        assert isinstance(at, JointExpansion)
        number = self.problem.owner(term)
        return at.scores[number], self._diagonals(at, sampled=False)[number]

    def group_scores(self, absorbed: Absorbed, at: Expansion, groups: Ints, count: int) -> Floats:
        """Sum the scores within groups, once the random effects have answered them."""
        assert isinstance(at, JointExpansion)
        sums, of_effects = self.joint.by_group(at.scores, groups, count)
        return sums if of_effects is None else sums - of_effects @ absorbed.loading

    def drift(self, one: Expansion, other: Expansion) -> float:
        """Return the largest root mean square relative change in a predictor's information."""
        if one is other:
            return 0.0
        before, after = (self._diagonals(at, sampled=True) for at in (one, other))
        return max(map(relative_change, before, after))

    def reach(self, one: Expansion, other: Expansion) -> float:
        """Return the most that any predictor moves, of those that have no units."""
        assert isinstance(one, JointExpansion) and isinstance(other, JointExpansion)
        each = zip(self.problem.family.parameters, one.predictors, other.predictors, strict=True)
        return max(float(np.abs(new - old).max()) for p, old, new in each if not p.has_units)

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Find h again. A move of `SETTLED` standard errors of the scale is `PARAMETER_TOL`.

        Over N rows, h biases the log scale by ``sum(w h) / 2N``. Its standard error is
        ``1 / sqrt(2 sum(w (1 - h)))``.
        """
        assert isinstance(at, JointExpansion)
        problem, location = self.problem, self.problem.predictors[0]
        if self.scale_place is None or not (location.terms or location.randoms):
            return self, 0.0
        before, weights = problem.location_leverage, problem.weights / problem.weight_unit
        total = edf if before is None else weights @ before
        negligible = NEGLIGIBLE_BIAS if before is None else NEGLIGIBLE_ONCE_CORRECTED
        if total < negligible * np.sqrt(2 * self.total_weight / problem.weight_unit):
            return self, 0.0
        leverage = location_leverage(self.joint, at.predictors, model, with_effects=True)
        change = weights @ np.abs(leverage if before is None else leverage - before)
        in_errors = change / np.sqrt(2 * (weights * (1 - leverage)).sum())
        return self._with_leverage(leverage), float(PARAMETER_TOL * in_errors / SETTLED)

    def _with_leverage(self, leverage: Floats | None) -> Self:
        likelihood = self.on(self.design.of(self.problem.derived(location_leverage=leverage)))
        vars(likelihood)["joint"] = self.joint
        return likelihood

    def for_laplace(self, at: Expansion, model: Solved) -> Self:
        """Keep only that part of h which Laplace's own determinant does not supply."""
        assert isinstance(at, JointExpansion)
        if self.scale_place is None or not is_restricted(self.problem):
            return self._with_leverage(None)
        leverage = location_leverage(self.joint, at.predictors, model, with_effects=False)
        return self._with_leverage(leverage)

    def curvatures(self, at: Expansion) -> Curvatures:
        """The determinant is made of the observed information, as in glmmTMB and ``clmm``.

        Where a loss is not convex, a level's mode can be all but flat, and the approximation would
        reward that without limit. So a little of the expected information is mixed in.
        """
        assert isinstance(at, JointExpansion)
        eta = at.predictors
        observed, expected = (self._density_information(eta, kind) for kind in (True, False))
        # Of the observed (True) and the expected (False). In many convex losses they are one.
        shares = {True: 1 - LEAST_OBSERVED, False: LEAST_OBSERVED}
        if all(np.array_equal(values, expected.get(pair, ())) for pair, values in observed.items()):
            expected, shares = observed, {True: 1.0}

        def gradient(covariances: Pairs) -> Floats:
            """Take a forward difference in each predictor."""
            slopes = np.zeros((len(eta), self.problem.count))
            for number, (kind, share) in product(range(len(eta)), shares.items()):
                step = STEP * self.problem.unit_of(number)
                moved = [values + step * (n == number) for n, values in enumerate(eta)]
                before = observed if kind else expected
                after = self._density_information(moved, kind, covariances)
                for (a, b), values in after.items():
                    rise = (1 + (a != b)) * covariances[a, b] * (values - before[a, b])
                    slopes[number] += share * rise / step
            return self.joint.sums(list(slopes))

        return Curvatures(observed, expected, LEAST_OBSERVED, gradient, self.joint.sums)

    def _density_information(
        self, eta: Sequence[Floats], observed: bool, wanted: Pairs | None = None
    ) -> Pairs:
        """Return the weighted information of f and the weak priors, for all pairs or some."""
        problem = self.problem
        return {
            (a, b): (values + (a == b) * self.precisions[a]) * problem.weights
            for (a, b), values in problem.family.information(
                problem.response, eta, observed
            ).items()
            if wanted is None or (a, b) in wanted
        }


def _rescaled(pairs: Pairs, number: int, factor: Floats) -> Pairs:
    """Multiply one predictor's information by `factor`, and keep its correlations with the rest."""
    root = np.sqrt(factor)
    return {
        pair: values * root ** pair.count(number) if number in pair else values
        for pair, values in pairs.items()
    }
