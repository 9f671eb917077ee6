"""A fit of any engine in this one's terms, so that one set of tests serves them all."""

from dataclasses import replace

import numpy as np

from ..model.estimates import Curves, Prior
from ..model.fit import Fit
from .fit import PenalisedFit
from .glm_influence import GlmInfluence, as_penalised
from .resolution import first_grid

# In units of one row's noise, the standard deviation of a shape that is all but free.
VAGUE = 100.0
# A curve is free along its own fit, and along this many smooth shapes for each degree of freedom.
SHAPES_PER_EDF = 1.5


def on_nodes(fit: Fit) -> PenalisedFit:
    """Put any local polynomials on nodes, each under a vague prior on about as many shapes."""
    problem = fit.problem
    if isinstance(fit, PenalisedFit) or not problem.terms:
        return as_penalised(fit)
    spread, plans, curves = VAGUE / np.sqrt(problem.information(fit.predictor).mean()), [], []
    for number, (term, own) in enumerate(zip(problem.terms, fit.estimates.curves, strict=True)):
        grid = own.grid if problem.additive else first_grid(term)
        values = fit.curves_at(number, grid.points)
        shapes = term.kind.alternatives(grid, term.summaries, term.kind.highest_degree, False)
        shapes = shapes[:, : int(SHAPES_PER_EDF * fit.curve_edfs(number).max()) + 1]
        shapes = np.hstack([np.ones((grid.size, int(not problem.additive))), shapes])
        scaled = values / (np.abs(values).max(axis=1, keepdims=True) + 1e-300)
        plans.append(tuple(Prior(spread * np.column_stack([shapes, one])) for one in scaled))
        curves.append(Curves(grid, values.T[:, None], 0))
    estimates = replace(fit.estimates, plans=tuple(plans), curves=tuple(curves))
    return PenalisedFit(problem, estimates, GlmInfluence).knowing(predictor=fit.predictor)
