"""Choose the quantiles' priors, starting from a pilot's fit of the centre."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..arrays import Floats, Ints
from ..model.problem import Problem
from ..penalised.curves import Curve
from ..penalised.refining import lay_parts, priors_of
from ..penalised.search import Search
from ..penalised.solve import begin
from ..selection.choice import Request
from ..selection.criteria import Scoring
from .likelihood import QuantileLikelihood
from .pilot import fit_centre, spreads
from .problem import QuantileProblem


def search_quantiles(
    problem: Problem, requests: list[Request], scoring: Scoring, folds: Ints | None
) -> Search:
    """Fit the pilots, move the centre to each quantile, and run the engine's rounds from there."""
    problem = cast(QuantileProblem, problem)
    family, centre = problem.family, fit_centre(problem, requests, scoring.marginal)
    problem = replace(problem, spreads=spreads(centre, problem.least_scale), smoothed=())

    parts = [
        replace(part, number=part.number + predictor.terms.start)
        for predictor in problem.predictors
        for part in centre.parts
    ]
    # The pilot has the first quantile's terms, whose rows need not be placed again.
    kept = [*centre.design.blocks, *[None] * (len(parts) - len(centre.parts))]
    design = lay_parts(problem, problem, parts, kept)
    count, scale = len(family.probabilities), centre.state.likelihood.scale(centre.state.at)
    likelihood, shifts = QuantileLikelihood(design).recalibrated(
        [centre.state.at.predictor] * count, count * centre.total_edf
    )
    curves = [Curve(one.request, one.prior.times(scale), one.edf) for one in centre.curves] * count
    at = likelihood.expand(_first_coefficients(likelihood, centre, shifts))
    state = begin(likelihood, at, [curve.prior for curve in curves], None)
    priors = list(map(priors_of, design.blocks))
    options = scoring.penalty_factor, folds, scoring.marginal
    search = Search(problem, parts, priors, curves, state, *options)
    if curves:
        search.settle()
    return search


def _first_coefficients(likelihood: QuantileLikelihood, centre: Search, shifts: Floats) -> Floats:
    """Raise the centre by each of the `shifts`, in units of a typical spread."""
    coefficients, joint = np.zeros(likelihood.design.places[-1].stop), likelihood.joint
    columns, constants = centre.problem.constant_columns, centre.design.constants
    level = np.linalg.lstsq(columns @ columns.T, columns.sum(axis=1), rcond=None)[0]
    for places, shift in zip(joint.places, shifts * np.median(likelihood.spreads), strict=True):
        coefficients[places] = centre.state.at.coefficients
        coefficients[places[constants]] += level * shift
    return coefficients
