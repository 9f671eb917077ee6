"""Estimating equations for a series of rows from any continuous density.

A likelihood of the series would bend the rows' distribution to suit the jumps between them, and
one outlier is two jumps. These equations hold whatever the dependence is, since they only weigh the
scores of independent rows.

About some `centre`, let a row have the scores s and the expected information ``L L'``, with L lower
triangular. The standardised scores ``u = L^-1 s`` are uncorrelated within a row, and the first is
the location's. A move d of the row's predictors leaves the working residuals ``e = u - L'd``, and

    loss = sum_k e_k' V_k^-1 e_k / 2,        V_0 = (1 - c) I + c R.

As in a GLM, a share c of the location's noise is serial, r and c minimise the restricted criterion,
and the centre is renewed until it stands still. The other scores are like squares of the first, so
their V has the squares of its correlations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ..arrays import Floats
from ..model.serial import SerialPrecision
from ..model.terms import Term
from ..nodes.design import Gram, NodeDesign
from ..nodes.influence import row_forms
from ..nodes.joint_influence import stacked
from .joint import UNMEASURED_DISPERSION, JointLikelihood
from .joint_leverage import leverage_from
from .likelihood import Expansion, Solved
from .newton import Penalised
from .serial import LONGEST_MOVE, Profile
from .serial_joint import JointSeries

# The most of the other scores' noise that is serial. At 1, a slow series' scale would rest on its
# two ends alone.
MOST_SHARE = 0.9
# The least share of a move that the centre makes.
LEAST_MOVE = 0.2


@dataclass(frozen=True, eq=False)
class Centre:
    """Some predictors, and the rows' scores there. Arrays have the predictors first."""

    predictors: Floats
    # u, and L as (predictors, standardised scores, rows).
    scores: Floats
    roots: Floats
    # Minus the log-likelihood of independent rows.
    loss: float
    # The V^-1 of every standardised score but the first.
    precision: SerialPrecision

    def standardised(self, move: Floats) -> Floats:
        """Return ``L'd``."""
        return np.einsum("akn,an->kn", self.roots, move)


def _in_full(predictors: Sequence[Floats], count: int) -> Floats:
    return np.array([np.broadcast_to(values, count) for values in predictors])


def centre_at(margins: JointLikelihood, predictors: Floats) -> Centre:
    """Standardise the scores, with the weak priors, the least scale and REML's correction."""
    problem, serial = margins.problem, margins.problem.serial
    # A predictor with one value costs its special functions only once.
    each = [row if np.ptp(row) else row[:1] for row in predictors]
    densities, slopes = problem.family.derivatives(problem.response, each)
    pairs = problem.family.information(problem.response, each, False)
    scores, every = np.array(slopes), slice(0, problem.count)
    for number, slope in margins.penalties(list(predictors), every)[1].items():
        scores[number] -= slope
    if (leverage := problem.location_leverage) is not None:
        # As in REML, what the location has taken from a row is lost to the other parameters.
        pairs = {
            (a, b): values * (1 - leverage) ** (((a > 0) + (b > 0)) / 2)
            for (a, b), values in pairs.items()
        }
    for number, distance in margins.from_centres(list(predictors), every).items():
        # At an edge the loss is exponential: its curvature is its slope, which equals the prior's.
        added = margins.precisions[number] * (1 + abs(distance.mean()))
        pairs[number, number] = pairs[number, number] + added
    roots = np.linalg.cholesky(stacked(pairs, len(scores), every))
    standardised = np.linalg.solve(roots, scores.T[..., None])[..., 0].T
    assert serial is not None and serial.share is not None
    share = min(serial.share**2, MOST_SHARE)
    squared = SerialPrecision(
        serial.having(correlation=serial.correlation**2, share=share), problem.weights
    )
    return Centre(predictors, standardised, roots.transpose(1, 2, 0), -densities.sum(), squared)


@dataclass(frozen=True, eq=False)
class EquationsExpansion(Expansion):
    """Its `predictor` and `row_scores` are the location's."""

    predictors: Floats = field(repr=False)
    scores: Floats = field(repr=False)


@dataclass(frozen=True, eq=False)
class ScoreEquations(JointSeries):
    """Generalised least squares of the standardised scores about a `centre`."""

    centre: Centre
    # The last move of the centre that was called for, standardised, and the share that was made.
    last_move: Floats | None = None
    last_share: float = 1.0

    @classmethod
    def about(cls, design: NodeDesign, predictors: Sequence[Floats] | None) -> Self:
        """Centre the equations on some predictors, or on the constants at which a fit starts."""
        margins = JointLikelihood(design)
        if predictors is None:
            predictors = margins.joint.predictors(margins.first_coefficients())
        return cls(design, centre_at(margins, _in_full(predictors, design.problem.count)))

    def expand(self, coefficients: Floats) -> EquationsExpansion:
        """Make one pass over the rows. Only the location's squares count at the centre."""
        centre, joint = self.centre, self.margins.joint
        predictors = _in_full(joint.predictors(coefficients), self.problem.count)
        residuals = centre.scores - centre.standardised(predictors - centre.predictors)
        weighted = np.vstack(
            [self.precision.times(residuals[0]), centre.precision.times(residuals[1:].T).T]
        )
        scores = np.einsum("akn,kn->an", centre.roots, weighted)
        loss = float(np.vdot(residuals, weighted) - self._others_at_centre) / 2
        totals = (
            coefficients,
            loss,
            joint.sums(list(scores)),
            self.problem.count * UNMEASURED_DISPERSION,
        )
        rows = predictors[0], scores[0], centre.roots[0, 0] ** 2
        return EquationsExpansion(*totals, *rows, predictors, scores)

    @cached_property
    def _others_at_centre(self) -> float:
        return float(np.sum(self.centre.precision.innovations(self.centre.scores[1:].T) ** 2))

    def _products(self, score: int, precision: SerialPrecision) -> Gram:
        slopes = enumerate(self.centre.roots[:, score])
        return self.products({number: own for number, own in slopes if own.any()}, precision)

    @cached_property
    def _of_others(self) -> Gram:
        others = range(1, len(self.centre.scores))
        return reduce(Gram.plus, (self._products(k, self.centre.precision) for k in others))

    @cached_property
    def _gram(self) -> Gram:
        return self._products(0, self.precision).plus(self._of_others)

    def information(self, at: Expansion) -> Gram:
        """Return that of the centre."""
        return self._gram

    def rows(self, at: Expansion, term: Term) -> tuple[Floats, Floats]:
        """Return each row's score and its own information, for the predictor of a term."""
        assert isinstance(at, EquationsExpansion)
        number = self.problem.owner(term)
        return at.scores[number], (self.centre.roots[number] ** 2).sum(axis=0)

    def at(self, parameters: Floats) -> Self:
        """Take another V for the location alone."""
        found = super().at(parameters)
        vars(found).update(_of_others=self._of_others, _others_at_centre=self._others_at_centre)
        return found

    def beyond_working_model(self, at: Expansion, information: Gram) -> float:
        """Add what would make this the likelihood of normal rows, so that two centres compare."""
        own = 2 * self.centre.loss - float(self.centre.scores[0] @ self.centre.scores[0])
        of_series = 2 * at.loss + self.precision.log_determinant
        return own + of_series - at.squares - self.unintegrated(information)

    def _leverage(self, predictors: Floats, model: Penalised) -> Floats:
        """Return the share of each row's information on the scale that the location has taken."""
        location = self.location_model(model.absorbed, model.priors)
        variances = row_forms(location.absorbed, location.operator)
        return leverage_from(variances, self.problem, list(predictors))

    def _share_of(self, move: Floats) -> float:
        """Return how much of a move to make, by Aitken's rule. Heavy tails make it overshoot."""
        if self.last_move is None:
            return 1.0
        repeated = np.vdot(move, self.last_move) / (
            np.vdot(self.last_move, self.last_move) + 1e-300
        )
        return float(np.clip(self.last_share / max(1 - repeated, 0.5), LEAST_MOVE, 1.0))

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Move the centre toward the fit, and then estimate the parameters of V."""
        assert isinstance(model, Penalised) and isinstance(at, EquationsExpansion)
        old, unitless = self.centre, [not one.has_units for one in self.problem.family.parameters]
        move = at.predictors - old.predictors
        standardised = old.standardised(move)
        share = self._share_of(standardised)
        move[unitless] = move[unitless].clip(-LONGEST_MOVE, LONGEST_MOVE)
        found, moved = self.with_leverage(self._leverage(old.predictors, model))
        centre = centre_at(JointLikelihood(found.design), old.predictors + share * move)
        found = replace(found, centre=centre, last_move=standardised, last_share=share)
        parameters = Profile(found, at, model, 1.0).likeliest()
        in_errors = float(np.linalg.norm(standardised)) / np.sqrt(self.problem.count)
        moved = max(moved, in_errors, 2 * float(np.abs(parameters - self.parameters).max()))
        return found.at(parameters), moved
