"""A fit to all partitions: search the sample, carry that search on with sums, and finish."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..arrays import Floats
from ..engines import penalised_parts
from ..families.discrete import is_whole
from ..model.estimates import Estimates
from ..model.fit import Fit
from ..model.problem import Problem
from ..model.totals import WholeData
from ..nodes.design import NodeDesign
from ..penalised.estimates import coefficients_of
from ..penalised.fit import PenalisedFit
from ..penalised.solve import begin
from ..penalised.tune import conclude
from ..selection.choice import Choice, Request
from ..selection.criteria import Scoring
from .influence import SummedInfluence
from .joint_fit import JointSource, JointSummed, JointSummedInfluence
from .likelihood import Source, Summed
from .shapes import Shape
from .sums import Finish, Totals, null_step

# The last pass is made again if the step after it leaves an error of more standard errors than
# this, but only so many times.
FINAL_ERROR, MOST_LAST_PASSES = 0.05, 4

# Or if a family's parameter, which takes no step after it, would move by more of them than this.
FINAL_STEP = 0.1


def fit_partitions(
    source: Source,
    prior: Floats,
    cov_type: str,
    problem: Problem,
    requests: list[Request],
    scoring: Scoring,
) -> tuple[Fit, list[Choice], Scoring]:
    """Choose each curve's prior, and make the final fit. `prior` has the sample's own weights."""
    searcher, on_sample = penalised_parts(problem)
    search = searcher(problem, requests, scoring, None)
    if search.curves:
        # Each later change of nodes costs a pass.
        search.anticipate(problem.count / source.count)
    else:
        search.state = search.state.with_variances(1.0).minimised(0.1)
        search.reestimate()
    state, problem = search.state, search.state.likelihood.problem
    likelihood: Summed
    if problem.family.is_glm:
        source.shape = Shape.of(problem, problem.glm.mean(state.at.predictor), prior)
        likelihood = Summed(search.design, source)
    else:
        likelihood = JointSummed(search.design, cast(JointSource, source)).on(search.design)
    at = likelihood.expand(state.at.coefficients)
    # Variances are measured against a level's information, so they start afresh.
    search.state = begin(likelihood, at, list(state.model.priors), None)
    if search.curves:
        # So do the kernels, or the search would climb only from the sample's best.
        search.curves = [replace(curve, mixture=None) for curve in search.curves]
        search.settle()
    found, choices = conclude(search, scoring, on_sample)
    counted = is_whole(prior) and is_whole(prior * problem.response)
    fit = _finished(likelihood, found.design, found.estimates, cov_type, counted)
    return fit, choices, replace(scoring, loss=fit.problem.family.loss)


def _fit(summed: Summed, estimates: Estimates, whole: WholeData | None = None) -> PenalisedFit:
    kind = SummedInfluence if summed.problem.family.is_glm else JointSummedInfluence
    fit = PenalisedFit(summed.problem, estimates, partial(kind, summed=summed), whole_data=whole)
    return fit.knowing(design=summed.design)


def _finished(
    searched: Summed, design: NodeDesign, estimates: Estimates, cov_type: str, counted: bool
) -> PenalisedFit:
    """Make the last pass, and the Newton step that it gives."""
    source, anchor = searched.source, searched.source.latest
    assert anchor is not None
    if design.blocks != anchor.design.blocks:
        # Curves of one term lay on different nodes, and now share the finest.
        anchor = source.summed(design := source.reshaped(design), coefficients_of(estimates))
    now = cast(
        SummedInfluence,
        _fit(replace(searched, design=design, anchors=[anchor]), estimates).influence,
    )
    now.before_last_pass()
    for _ in range(MOST_LAST_PASSES):
        design = source.reshaped(design)
        scale = 1.0 if design.problem.known_scale else now.likelihood.scale(now.at)
        if source.shape is not None and not design.problem.known_scale:
            scale = float(np.exp(source.shape.values[1]))
        gram = now.posterior.absorbed.whole if design.random else None
        variances = estimates.penalties, estimates.correlations
        afresh = not now.likelihood.is_current(now.at, design)
        last = Finish(now.posterior.responsive, gram, variances, cov_type, scale, counted, afresh)
        anchor = source.summed(design, coefficients_of(now.estimates), last)
        fit = _fit(replace(searched, design=design, anchors=[anchor]), now.estimates)
        fit = _fit(cast(SummedInfluence, fit.influence).for_last_step(), now.estimates)
        now = cast(SummedInfluence, fit.refit(fit.problem).influence)
        if done := now.likelihood.error(now.at) <= FINAL_ERROR and source.shape_moved <= FINAL_STEP:
            break
    converged = done and estimates.converged and now.estimates.converged
    whole = _whole_data(now.likelihood, now.stepped(scale))
    return _fit(now.likelihood, replace(now.estimates, converged=converged), whole)


def _whole_data(summed: Summed, totals: Totals) -> WholeData:
    source, sums, count = summed.source, summed.anchor.sums, summed.traits.count
    null_deviance = null_step(sums.null, len(source.null_levels))[1]
    variance = max(totals.left_out_squares / count - (totals.left_out / count) ** 2, 0.0)
    return WholeData(
        count=count,
        deviance=totals.deviance,
        # Minus twice a log density has any sign.
        null_deviance=max(null_deviance, 0.0) if summed.problem.family.is_glm else null_deviance,
        pearson=totals.pearson,
        log_likelihood=totals.log_likelihood,
        left_out=totals.left_out,
        left_out_se=float(np.sqrt(variance / (count - 1))),
        score_ratio=float(np.divide(*sums.squares)),
        passes=source.passes.count,
        partitions=len(source.passes.partitions),
    )
