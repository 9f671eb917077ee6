"""Fit a model with serial noise.

A smooth trend and serial noise compete, and the restricted likelihood can have a maximum for each
way to share the data between them. So the search has three starts: smooth curves with the
correlation that they leave, a moderate correlation with the curves that it allows, and the curves
of independent noise.

In a GLM, all use the working response about the last, which follows trend and noise alike. About
a smooth mean it would favour whichever mean that was. Once the priors are chosen, it is renewed.
A density's starts each have their own, and are compared by the likelihood of their own rows.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from ..arrays import Ints
from ..model.problem import Problem
from ..nodes.design import NodeDesign
from ..selection.choice import Request
from ..selection.criteria import Scoring
from .choosing import update_priors
from .joint import JointExpansion
from .search import PARAMETER_SETTLED, ROUNDS, Factory, Search, start_search
from .serial import SerialLikelihood, SeriesLikelihood, restricted_fit
from .serial_equations import ScoreEquations
from .serial_joint import NormalSeries
from .solve import begin
from .tune import search_priors

# The correlation, and the serial share of the noise, that a search starts from.
FIRST = 0.7
# An averaged prior is made from the data, and suits them better than its candidates do: by about
# this much in the criterion, for each degree of freedom.
PER_EDF = 1.0
# In standard errors for each root of a row, the step at which to stop between estimates of noise.
CLOSE = 0.02


def search_with_noise(
    independent: Factory,
    problem: Problem,
    requests: list[Request],
    scoring: Scoring,
    folds: Ints | None,
) -> Search:
    """Choose the curves' priors and the noise's parameters, given the `independent` rows' model."""
    serial = problem.serial
    assert serial is not None
    options = requests, scoring.penalty_factor, folds, scoring.marginal
    rough = search_priors(independent, problem, requests, scoring, folds)
    shaped, at = rough.design.problem, rough.state.at
    rough_predictors = at.predictors if isinstance(at, JointExpansion) else [at.predictor]

    def with_noise(design: NodeDesign, correlation: float, fresh: bool = False) -> SeriesLikelihood:
        noise = serial.having(correlation=correlation, share=serial.share and FIRST)
        design = design.of(design.problem.derived(serial=noise, family=shaped.family))
        if problem.family.is_glm:
            return SerialLikelihood(design, rough_predictors[0], renewed=False)
        if serial.share is None:
            return NormalSeries(design)
        return ScoreEquations.about(design, None if fresh else rough_predictors)

    def started() -> Search:
        return start_search(problem, lambda design: with_noise(design, FIRST, fresh=True), *options)

    best = _settled(started(), noise_first=True)
    if rough.curves:
        second = started()
        update_priors(second)
        # Curves that are about as smooth as the first start's would lead to the same maximum.
        if not second.has_edfs_near(best):
            best = min(best, _settled(second, noise_first=False), key=_score)
        _restate(rough, with_noise(rough.design, 0.0))
    if rough.curves and _score(rough) < _score(best):
        _restate(rough, with_noise(rough.design, FIRST))
        best = min(best, _settled(rough, noise_first=True), key=_score)
    if serial.share is not None and problem.family.is_glm:
        found = cast(SerialLikelihood, best.state.likelihood)
        _restate(best, replace(found, centre=best.state.at.predictor, renewed=True))
        best.approach(np.inf)
    return best


def _restate(search: Search, likelihood: SeriesLikelihood) -> None:
    """Give a search another likelihood. Its priors, relative to the dispersion, keep their size."""
    state = search.state
    at = likelihood.expand(state.at.coefficients)
    ratio = state.likelihood.scale(state.at) / likelihood.scale(at)
    search.curves = [replace(one, prior=one.prior.times(ratio)) for one in search.curves]
    covariances = state.covariances and state.covariances.times(ratio)
    search.state = begin(likelihood, at, [one.prior for one in search.curves], covariances)


def _settled(search: Search, noise_first: bool) -> Search:
    """Estimate the noise and the curves' priors in turn."""
    if noise_first:
        search.approach(np.inf)
        for _ in range(ROUNDS):
            # Only a quadratic's working model is true far from where it was made.
            if search.reestimate() < PARAMETER_SETTLED or search.state.likelihood.traits.quadratic:
                break
            search.approach(CLOSE)
    if search.curves:
        search.settle()
    search.approach(np.inf)
    return search


def _score(search: Search) -> float:
    """Return minus twice the log of a maximum's mass, under a prior even in the correlation."""
    serial = cast(SeriesLikelihood, search.state.likelihood).serial
    width = 1 - serial.correlation**2
    return restricted_fit(search.state).value + PER_EDF * search.edfs.sum() - 2 * np.log(width)
