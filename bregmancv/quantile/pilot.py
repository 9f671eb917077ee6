"""First fits of the centre of the response and of its spread, which outliers do not move.

Both minimise ``sum w k^2 log cosh((z - eta) / k)``, under the model's own terms. For the centre, z
is the response. For the spread, z is the log of a residual's size. The spread only weighs the rows
and sets the width of their smoothing, so a rough one serves.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ..arrays import Floats, ones, thinned
from ..families.catalogue import resolve_family
from ..families.quantile import typical_spread
from ..nodes.design import Gram, NodeDesign
from ..penalised.choosing import update_priors
from ..penalised.likelihood import Expansion, Likelihood, Solved, Traits
from ..penalised.refining import refine
from ..penalised.search import NEAR, ROUNDS, Search, start_search
from ..penalised.solve import begin
from ..selection.choice import Request
from .calibration import MOST_SHARE, effective_count
from .problem import QuantileProblem

# k, in typical spreads of the residuals; and about the mean curvature of the loss under it.
BEND, CURVATURE = 1.5, 0.7
# No row's spread is taken to differ from the usual by more than this factor, nor by more than
# the number of rows over the second.
MOST_RATIO, ROWS_PER_RATIO = 30.0, 15.0


def _spread_of(residuals: Floats) -> float:
    """Return about their standard deviation. Where most are tied, the others still show in it."""
    some = residuals[thinned(len(residuals))]
    return max(typical_spread(some), float(np.ptp(np.quantile(some, [0.05, 0.95]))) / 10)


@dataclass(frozen=True, eq=False)
class LogCosh(Likelihood):
    """Least squares for small residuals, and least absolute deviations for large ones."""

    # k. The loss is divided by its mean curvature, so that a row's information is its weight.
    bend: float
    least_bend: float

    @cached_property
    def traits(self) -> Traits:
        """The dispersion is estimated."""
        return Traits(
            self.problem.count, False, max(1e-6 * self.bend**2, (self.least_bend / BEND) ** 2)
        )

    def start(self) -> Floats:
        """Return the constants that come nearest to the median."""
        problem, columns = self.problem, self.problem.constant_columns
        median = np.median(problem.response - (0.0 if problem.offset is None else problem.offset))
        return np.linalg.lstsq(columns @ columns.T, columns.sum(axis=1) * median, rcond=None)[0]

    def expand(self, coefficients: Floats) -> Expansion:
        """Make one pass over the rows, for the loss and its score."""
        predictor, weights = self.design.predictor(coefficients), self.problem.weights
        u, unit = (self.problem.response - predictor) / self.bend, self.bend / CURVATURE
        slopes = np.tanh(u)
        loss = unit * self.bend * float(weights @ (np.abs(u) - np.log1p(np.abs(slopes))))
        scores = unit * weights * slopes
        squares = unit * float(scores @ slopes)
        sums = self.design.sums(scores)
        return Expansion(coefficients, loss, sums, squares, predictor, scores, weights)

    def information(self, at: Expansion) -> Gram:
        """Sum the weights."""
        return self.design.gram(self.problem.weights)

    def drift(self, one: Expansion, other: Expansion) -> float:
        """The information does not change."""
        return 0.0

    def reach(self, one: Expansion, other: Expansion) -> float:
        """Scores are bounded, so no step can run away."""
        return 0.0

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Lower k as the residuals shrink."""
        left = max(1 - edf / self.problem.count, 1 - MOST_SHARE)
        bend = max(BEND * _spread_of(self.problem.response - at.predictor) / left, self.least_bend)
        if bend > self.bend / 2:
            return self, 0.0
        return replace(self, bend=bend), 1.0


def _improve(search: Search) -> None:
    update_priors(search)
    search.approach(NEAR)


def fit_centre(problem: QuantileProblem, requests: list[Request], marginal: bool) -> Search:
    """Fit one quantile's terms to the centre, with rounds only until the nodes and k stay put."""
    terms = tuple(problem.terms[number] for number in problem.predictors[0].terms)
    centre = replace(
        problem.singles[0],
        terms=terms,
        weights=problem.weights / problem.weights.mean()
        if np.ptp(problem.weights)
        else ones(problem.count),
        family=resolve_family("gaussian", None),
        settings=replace(problem.settings, max_iter=None),
    )
    factory = partial(
        LogCosh,
        bend=BEND * max(problem.family.unit, problem.least_scale),
        least_bend=BEND * problem.least_scale,
    )
    search = start_search(centre, factory, requests[: len(terms)], 1.0, None, marginal)
    for _ in range(ROUNDS):
        _improve(search)
        if not (search.reestimate() or refine(search, thorough=False)):
            break
    else:
        _improve(search)
    return search


def spreads(centre: Search, least_scale: float) -> Floats:
    """Return the spread of each row's noise, up to a multiple. Random terms have no part in it."""
    problem = centre.design.problem
    residuals = problem.response - centre.state.at.predictor
    typical = max(_spread_of(residuals), least_scale)
    if not (problem.terms or len(problem.constants.names) > 1):
        return np.full(problem.count, typical)
    logs = np.log((np.hypot(residuals, least_scale) / typical).clip(0.1 / MOST_RATIO))
    of_logs = replace(problem, response=logs, offset=None, randoms=())
    likelihood = LogCosh(NodeDesign(of_logs, centre.design.blocks), BEND, 0.0)
    at = likelihood.expand(likelihood.first_coefficients())
    # The information is the centre's, so that its decomposed kernels serve again.
    state = begin(likelihood, at, [curve.prior for curve in centre.curves], None)
    search = replace(centre, state=state, curves=list(centre.curves))
    _improve(search)
    state = search.state

    # Constants have no prior, so James and Stein's rule shrinks them.
    fixed = of_logs.fixed_part(state.at.coefficients[likelihood.design.constants])
    fixed = fixed - np.average(fixed, weights=problem.weights)
    noise = (len(problem.constants.names) - 1) * likelihood.scale(state.at)
    fitted = state.at.predictor - fixed * min(noise / (problem.weights @ fixed**2 + 1e-300), 1.0)
    most = np.clip(effective_count(problem.weights) / ROWS_PER_RATIO, 1.0, MOST_RATIO)
    return typical * np.exp(fitted - np.median(fitted)).clip(1 / most, most)
