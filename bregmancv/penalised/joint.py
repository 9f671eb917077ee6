"""The likelihood of any density, summed over the rows, with a linear predictor for each parameter.

Three things are added to a row's loss. Each is zero, or all but zero, in a large healthy model.

- A weak prior on each predictor whose likelihood can level off: ``(eta - start)^2 / (2 n sd^2)``.
- Below the least scale, half the square of the log scale's shortfall.
- As in REML, the cost of having fitted the location. Half the log determinant of the location's
  information changes with the log scale at the rate of minus each row's leverage h, so the loss has
  ``-h log scale``. Without that, a scale is too small beside rough curves or random effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from ..arrays import CHUNK, Floats, Ints, chunks, is_uniform
from ..families.base import Pairs
from ..model.joint import JointProblem
from ..model.left_out import predictors_at
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram
from ..nodes.joint import JointDesign
from ..nodes.joint_influence import row_covariances
from ..nodes.placement import cross
from .likelihood import Curvatures, Expansion, Likelihood, Solved, Traits
from .solve import PARAMETER_TOL

# Enough rows to see how far the information has moved.
GLANCE = 20_000
# In standard errors of the scale: a bias from fitting the location that is not worth a pass, and
# a change in its correction that is not worth another.
NEGLIGIBLE, SETTLED = 0.1, 0.05
# A correction that is under this many times the negligible is found only once.
SECOND_LOOK = 2.5
# A row that fits its own location keeps this much of its say in the scale.
MOST_LEVERAGE = 0.95
# The relative change in the information over a round, past which another round is needed.
STEADY = 0.3
# The step of the difference that gives the slope of the location's information.
STEP = 1e-6


@dataclass(frozen=True, eq=False)
class JointExpansion(Expansion):
    """Its `predictor` and `row_scores` are the location's."""

    predictors: list[Floats] = field(repr=False)
    scores: list[Floats] = field(repr=False)
    # For each predictor, how hard the rows pull against its prior, for each unit of weight.
    prior_slopes: Floats = field(repr=False)


@dataclass(frozen=True, eq=False)
class JointLikelihood(Likelihood):
    """Minus the log-likelihood, with the expected information: Fisher scoring."""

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
        """Ordered levels have their effects in one predictor, in which the loss is convex."""
        problem = self.problem
        return Traits(problem.count, by_laplace=problem.family.has_thresholds, steady_drift=STEADY)

    @cached_property
    def _weight(self) -> float:
        return float(self.problem.weights.sum())

    @cached_property
    def precisions(self) -> Floats:
        """Of each predictor's weak prior, for each unit of a row's weight."""
        spreads = np.array([one.prior_sd for one in self.problem.family.parameters])
        return self.problem.shrunk / (spreads**2 * self._weight)

    @cached_property
    def scale_place(self) -> int | None:
        """The number of the scale's predictor. A level that has that name is none."""
        density = self.problem.family
        return None if density.levels else density.place("scale")

    def start(self) -> Floats:
        """Return the constants that come nearest to making each predictor its own start."""
        found, weights = [], self.problem.weights
        for one, part in zip(self.problem.predictors, self.joint.parts, strict=True):
            if (constants := part.fixed[-1]).size:
                level = np.linalg.solve(
                    cross(constants, constants, weights), constants.sums(weights)
                )
                found.append(one.start * level)
        return np.concatenate([np.zeros(0), *found])

    def _penalties(self, predictors: list[Floats], rows: slice) -> tuple[Floats, dict[int, Floats]]:
        """Return what is added to some rows' losses, and its slope in each predictor."""
        problem, total, slopes = self.problem, np.zeros(1), {}
        for number in np.flatnonzero(self.precisions).tolist():
            away, offset = predictors[number], problem.singles[number].offset
            away = away - problem.predictors[number].start
            away = away if offset is None else away - offset[rows]
            slopes[number] = self.precisions[number] * away
            total = total + slopes[number] * away / 2
        if (scale := self.scale_place) is not None and (short := self._shortfall(predictors)).any():
            total, slopes[scale] = total + short**2 / 2, slopes.get(scale, 0.0) - short
        if scale is not None and problem.location_leverage is not None:
            total = total - problem.location_leverage[rows] * predictors[scale]
            slopes[scale] = slopes.get(scale, 0.0) - problem.location_leverage[rows]
        return total, slopes

    def _shortfall(self, predictors: Sequence[Floats]) -> Floats:
        if self.scale_place is None or not self.problem.least_scale:
            return np.zeros(1)
        return np.maximum(np.log(self.problem.least_scale) - predictors[self.scale_place], 0.0)

    def at_least_scale(self, at: JointExpansion) -> int:
        """Count the rows whose scale is held at its least."""
        return int(np.broadcast_to(self._shortfall(at.predictors) > 0, self.problem.count).sum())

    def expand(self, coefficients: Floats) -> JointExpansion:
        """Make one pass over the rows, for the loss and its score."""
        problem, predictors = self.problem, self.joint.predictors(coefficients)
        scores = [np.empty(problem.count) for _ in predictors]
        plain = is_uniform(problem.weights) and problem.weights[0] == 1

        def summed(rows: slice) -> Floats:
            own, weights = predictors_at(predictors, rows), problem.weights[rows]
            with np.errstate(all="ignore"):
                density, slopes = problem.family.derivatives(problem.response[rows], own)
                penalty, pulls = self._penalties(own, rows)
                parts = [penalty - density, *slopes]
                sums = [part.sum() if plain else part @ weights for part in parts]
                for number, slope in enumerate(slopes):
                    slope = slope - pulls[number] if number in pulls else slope
                    scores[number][rows] = slope if plain else slope * weights
            return np.array(sums)

        with np.errstate(all="ignore"):
            loss, *prior_slopes = np.sum(problem.each(summed, chunks(problem.count, CHUNK)), axis=0)
            score = self.joint.sums(scores)
        loss = loss if np.isfinite(score).all() else np.inf
        first = (
            coefficients,
            loss,
            score,
            self._squares(predictors),
            predictors[0],
            scores[0],
            np.zeros(0),
        )
        return JointExpansion(*first, predictors, scores, np.array(prior_slopes) / self._weight)

    def _squares(self, predictors: list[Floats]) -> float:
        """Return what makes overdispersed counts' curves smoother, as with one predictor.

        Any sum of squares under the number of rows says that the dispersion is 1. A scale sees to
        that itself, and levels cannot be overdispersed.
        """
        problem, density = self.problem, self.problem.family
        if density.levels or self.scale_place is not None:
            return problem.count / 2
        rows = slice(None, None, problem.count // GLANCE + 1)
        y, own, weights = (
            problem.response[rows],
            predictors_at(predictors, rows),
            problem.weights[rows],
        )
        with np.errstate(all="ignore"):
            score, pairs = density.derivatives(y, own)[1][0], density.information(y, own, False)
            return problem.count * float(weights @ score**2 / np.sum(weights * pairs[0, 0]))

    def _unweighted(self, at: JointExpansion, rows: slice, observed: bool) -> Pairs:
        problem, own, scale = self.problem, predictors_at(at.predictors, rows), self.scale_place
        with np.errstate(over="ignore"):
            found = problem.family.information(problem.response[rows], own, observed)
        if scale is not None and not (observed or problem.family.discrete):
            # The loss is exponential in a log scale, so a large residual bends it more than the
            # expected information says. This is about halfway to the observed, and never negative.
            expected, score = found[scale, scale], at.scores[scale][rows] / problem.weights[rows]
            growth = np.sqrt(np.maximum(1 + score / expected, 0.5))
            found = {k: v * growth ** k.count(scale) if scale in k else v for k, v in found.items()}
        if scale is not None and problem.location_leverage is not None and not observed:
            left = np.sqrt(1 - problem.location_leverage[rows])
            found = {k: v * left ** k.count(scale) if scale in k else v for k, v in found.items()}
        for number, parameter in enumerate(problem.family.parameters):
            added = self.precisions[number]
            if not (observed or parameter.has_units):
                # Where a loss is exponential in a predictor, as it is far from the answer and at
                # an edge, its curvature is its slope, and the expected information falls short.
                added += abs(at.prior_slopes[number])
            if number == scale and (short := self._shortfall(own)).any():
                added = added + (short > 0)
            found[number, number] = found[number, number] + added
        return found

    def row_information(self, at: Expansion, observed: bool = False) -> Pairs:
        """Return the weighted information of each row, for each pair of predictors."""
        assert isinstance(at, JointExpansion)
        problem, found = self.problem, {}
        for rows in chunks(problem.count, CHUNK):
            for pair, values in self._unweighted(at, rows, observed).items():
                if pair not in found:
                    found[pair] = np.empty(problem.count)
                np.multiply(values, problem.weights[rows], out=found[pair][rows])
        return found

    def information(self, at: Expansion) -> Gram:
        """Sum the expected information."""
        return self.joint.gram(self.row_information(at))

    def curvatures(self, at: Expansion) -> Curvatures:
        """The determinant is made of the observed information, as in R's ``clmm``."""
        assert isinstance(at, JointExpansion)
        pairs, numbers = self.row_information(at, True), range(len(at.predictors))

        def of_information(weights: Floats) -> Floats:
            slopes = []
            for number in numbers:
                moved = [one + STEP * (n == number) for n, one in enumerate(at.predictors)]
                after = self.row_information(replace(at, predictors=moved), True)[0, 0]
                slopes.append(weights * (after - pairs[0, 0]) / STEP)
            return self.joint.sums(slopes)

        def of_scores(weights: Floats) -> Floats:
            return self.joint.sums([weights * pairs.get((0, number), 0.0) for number in numbers])

        return Curvatures(pairs[0, 0], pairs[0, 0], of_information, of_scores)

    def rows(self, at: Expansion, term: Term) -> tuple[Floats, Floats]:
        """Return each row's score and information for the predictor of a term."""
        assert isinstance(at, JointExpansion)
        if "own" not in vars(at):
            pairs = self.row_information(at)
            vars(at)["own"] = {n: pairs[n, n] for n in set(self.problem.owners.values())}
        number = self.problem.owner(term)
        return at.scores[number], vars(at)["own"][number]

    def group_scores(self, absorbed: Absorbed, at: Expansion, groups: Ints, count: int) -> Floats:
        """Sum the scores within groups, once the random effects have answered them."""
        assert isinstance(at, JointExpansion)
        sums, of_effects = self.joint.by_group(at.scores, groups, count)
        return sums if of_effects is None else sums - of_effects @ absorbed.loading

    def _glance(self, at: Expansion) -> list[Floats]:
        assert isinstance(at, JointExpansion)
        if "glance" not in vars(at):
            rows = slice(None, None, self.problem.count // GLANCE + 1)
            pairs, weights = self._unweighted(at, rows, False), self.problem.weights[rows]
            vars(at)["glance"] = [pairs[n, n] * weights for n in range(len(at.predictors))]
        return cast(list[Floats], vars(at)["glance"])

    def drift(self, one: Expansion, other: Expansion) -> float:
        """Return the largest root mean square relative change in a predictor's information."""
        if one is other:
            return 0.0
        return max(
            float(
                np.sqrt(2 * ((new - old) ** 2 / (new + old + 1e-300)).sum() / (old.sum() + 1e-300))
            )
            for old, new in zip(self._glance(one), self._glance(other), strict=True)
        )

    def reach(self, one: Expansion, other: Expansion) -> float:
        """Return the most that any predictor moves, of those that have no units."""
        assert isinstance(one, JointExpansion) and isinstance(other, JointExpansion)
        each = zip(self.problem.family.parameters, one.predictors, other.predictors, strict=True)
        return max(float(np.abs(new - old).max()) for p, old, new in each if not p.has_units)

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Find what fitting the location has taken from each row, and say how far that moved."""
        assert isinstance(at, JointExpansion)
        problem, scale, first = self.problem, self.scale_place, self.problem.predictors[0]
        # The log scale's bias is half of the rows that were location_leverage, as a share of all.
        total = (
            edf
            if problem.location_leverage is None
            else problem.weights @ problem.location_leverage / SECOND_LOOK
        )
        small = total < NEGLIGIBLE * np.sqrt(2 * self._weight)
        if scale is None or small or not (first.terms or first.randoms):
            return self, 0.0
        location_leverage = self._location_variances(model)
        for rows in chunks(problem.count):
            y, own = problem.response[rows], predictors_at(at.predictors, rows)
            wider = [one + STEP * (number == scale) for number, one in enumerate(own)]
            before, after = (problem.family.information(y, p, False)[0, 0] for p in (own, wider))
            location_leverage[rows] = (
                location_leverage[rows] * (before - after) / (2 * STEP)
            ).clip(0.0, MOST_LEVERAGE)
        moved = problem.weights @ np.abs(
            location_leverage
            - (0.0 if problem.location_leverage is None else problem.location_leverage)
        )
        found = self.on(self.design.of(problem.derived(location_leverage=location_leverage)))
        vars(found)["joint"] = self.joint
        errors = moved / np.sqrt(2 * (problem.weights * (1 - location_leverage)).sum())
        return found, float(PARAMETER_TOL * errors / SETTLED)

    def _location_variances(self, model: Solved) -> Floats:
        joint, operator = self.joint, model.operator
        if not joint.parts[0].random:
            return joint.parts[0].forms(operator[np.ix_(joint.fixed[0], joint.fixed[0])])
        each = (
            row_covariances(joint, model.absorbed, operator, rows, 1) for rows in joint.pieces()
        )
        return np.concatenate(list(each))[:, 0, 0]
