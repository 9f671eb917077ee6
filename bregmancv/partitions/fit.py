"""Fit a model to all the rows of a Dask frame, in a few passes over them.

The coefficients theta minimise ``l(theta) + theta'P theta / 2``, where l is the loss summed over
all rows, and P the precision of the priors. A pass at the point a sums l, its score s and its
information G. Near a the loss is then

    l(a) - s'(theta - a) + (theta - a)'G (theta - a) / 2,

which is least, with the penalty, after the Newton step ``theta = a + (G + P)^-1 (s - P a)``.

1. The model is fitted to a weighted sample. That gives the nodes, and the first a.
2. P is chosen afresh in the quadratic model, by the same search as in memory. That makes another
   pass whenever the model is out of date, or a curve takes more nodes (`likelihood`).
3. The last pass is made at the estimates. It sums the deviance, the left-out loss and whatever the
   errors need, and gives one more Newton step, to which those totals are carried (`influence`).
"""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..arrays import Floats
from ..engines import penalised_parts
from ..model.estimates import Estimates
from ..model.fit import Fit
from ..model.problem import Problem
from ..model.totals import WholeData
from ..nodes.folds import deal_folds, deal_groups
from ..penalised.estimates import coefficients_of
from ..penalised.fit import PenalisedFit
from ..penalised.search import Search
from ..penalised.solve import begin
from ..penalised.tune import conclude
from ..selection.choice import Choice, Request
from ..selection.criteria import Scoring
from .clusters import SummedClusters
from .glm import GlmSummands
from .influence import JointSummedInfluence, SummedInfluence
from .likelihood import Source, Summed
from .shapes import Shape
from .sums import LastPass, Pass

# In standard errors: the error that the last step may leave in the score, and the step that a
# family's parameter may have left to take. Past either, the last pass is made again.
FINAL_ERROR, FINAL_STEP = 0.05, 0.1
MOST_LAST_PASSES = 4
# An information that has changed by less than this share is not summed again.
UNCHANGED = 5e-3
# Below this mean leverage, it does not matter to HC3 errors which information that rests on.
SMALL_LEVERAGE = 5e-3
# The share by which what leaving out the groups adds to the loss may be out of date.
LEFT_OUT_ERROR = 0.03


def fit_partitions(
    source: Source,
    prior: Floats,
    cov_type: str,
    sample: Problem,
    requests: list[Request],
    scoring: Scoring,
) -> tuple[Fit, list[Choice], Scoring]:
    """Choose each curve's prior, and make the final fit. `prior` has the sample's own weights."""
    searcher, sample_influence = penalised_parts(sample)
    by_groups = sample.groups is not None and bool(sample.terms)
    search = searcher(sample, requests, scoring, deal_folds(sample) if by_groups else None)
    if search.curves:
        # Each later change of nodes costs a pass.
        search.anticipate(sample.count / source.count)
    else:
        search.state = search.state.with_variances(1.0).minimised(0.1)
        search.reestimate()
    if isinstance(source.summands, GlmSummands):
        shape = Shape.of(search.design.problem, search.state.at.predictor, prior)
        source.summands = replace(source.summands, shape=shape)
    _search_all_rows(search, source)
    searched, choices = conclude(search, scoring, sample_influence)
    fit = _finish(source, searched, cov_type)
    return fit, choices, replace(scoring, loss=fit.problem.family.loss)


def _search_all_rows(search: Search, source: Source) -> None:
    """Carry on the sample's search, in the quadratic model of all rows."""
    likelihood = Summed(search.design, source).on(search.design)
    at = likelihood.expand(search.state.at.coefficients)
    # Variances are measured against a level's information, so they start afresh.
    search.state = begin(likelihood, at, list(search.state.model.priors), None)
    if search.folds is not None:
        search.folds = deal_groups(likelihood.groups.keys)[search.problem.groups]
    if search.curves:
        # So do the candidate priors, or the search would climb only from the sample's best.
        search.curves = [replace(curve, mixture=None) for curve in search.curves]
        search.settle()


def _finish(source: Source, searched: PenalisedFit, cov_type: str) -> PenalisedFit:
    """Make the last pass, and take the Newton step that it gives."""
    design, origin, estimates = searched.design, source.latest, searched.estimates
    if origin is None or design.blocks != origin.design.blocks:
        # Curves of one term lay on different nodes, and now share the finest.
        origin = source.run(design := source.summands.applied(design), coefficients_of(estimates))
    influence = _influence(_fit_in(replace(origin, design=design), source, estimates))
    source.summands = source.summands.before_last_pass(
        design, influence.at.coefficients, influence.edf, influence.posterior
    )
    # Several predictors take the observed information, unless a last pass finds it unsafe.
    last = _last_pass(
        influence, cov_type, not design.problem.family.is_glm, influence.group_steps()
    )
    # So far only the expected has been summed, and large leverages need the same as the errors.
    unlike_leverages = last.observed and cov_type == "HC3"
    unlike_leverages &= influence.edf > SMALL_LEVERAGE * source.count
    for _ in range(MOST_LAST_PASSES):
        origin = source.run(source.summands.applied(design), coefficients_of(estimates), last)
        observed = _influence(_fit_in(origin, source, estimates)).steps_by_observed()
        origin = replace(origin, observed=observed)
        fit = _fit_in(origin, source, estimates).refit(origin.design.problem)
        estimates, influence, dispersion = fit.estimates, _influence(fit), last.dispersion
        accurate = influence.likelihood.error(influence.at) <= FINAL_ERROR
        accurate &= source.summands.parameter_step <= FINAL_STEP
        steps = influence.group_steps() if observed == last.observed else last.group_steps
        if accurate and not unlike_leverages and _are_alike(influence, last.group_steps, steps):
            break
        last = _last_pass(influence, cov_type, observed, steps)
        unlike_leverages = False
    converged = accurate and searched.estimates.converged and estimates.converged
    whole = _whole_data(influence, dispersion)
    return _fit_in(origin, source, replace(estimates, converged=converged), whole)


def _are_alike(influence: SummedInfluence, taken: Any, renewed: Any) -> bool:
    """Tell whether the steps by which a pass left out any groups agree with those that it gives."""
    if (groups := influence.likelihood.origin.sums.groups) is None:
        return True
    old, new = (groups.rise(influence.moved, steps) for steps in (taken, renewed))
    return abs(new - old) <= LEFT_OUT_ERROR * abs(new)


def _fit_in(
    origin: Pass, source: Source, estimates: Estimates, whole: WholeData | None = None
) -> PenalisedFit:
    """Return the fit that has some estimates, in the quadratic model of a pass."""
    design = origin.design
    kind = SummedInfluence if design.problem.family.is_glm else JointSummedInfluence
    influence_of = partial(kind, summed=Summed(design, source, [origin]))
    fit = PenalisedFit(design.problem, estimates, influence_of, SummedClusters, whole_data=whole)
    return fit.knowing(design=design)


def _influence(fit: PenalisedFit) -> SummedInfluence:
    return cast(SummedInfluence, fit.influence)


def _last_pass(influence: SummedInfluence, cov_type: str, observed: bool, steps: Any) -> LastPass:
    """Gather what the workers need to know of the posterior."""
    summed, posterior, estimates = influence.likelihood, influence.posterior, influence.estimates
    summands, dispersion, unchanged = summed.source.summands, 1.0, False
    if isinstance(summands, GlmSummands):
        if not summed.problem.known_scale:
            dispersion = summands.shape.dispersion if summands.shape else summed.scale(influence.at)
        sample = summands.likelihood(summands.applied(summed.design))
        drift = sample.drift(summed.origin.at, sample.expand(influence.at.coefficients))
        unchanged = drift < UNCHANGED
    return LastPass(
        operator=posterior.responsive,
        gram=posterior.absorbed.whole if summed.design.random else None,
        variances=(estimates.penalties, estimates.correlations),
        group_steps=steps,
        cov_type=cov_type,
        dispersion=dispersion,
        sums_information=not unchanged,
        observed=observed,
    )


def _whole_data(influence: SummedInfluence, guessed_dispersion: float) -> WholeData:
    """Report the last pass's sums at the final estimates."""
    source, sums = influence.summed.source, influence.summed.origin.sums
    summed, final, count = influence.totals, influence.final_totals(guessed_dispersion), sums.count
    if sums.groups is None or summed.left_out_by_group is None:
        # The pass took its leverages from the information of the one before.
        optimism = (summed.left_out - summed.deviance) * influence.edf / max(summed.edf, 1e-300)
        left_out, units = final.deviance + optimism, count
        squares = max(summed.left_out_squares - left_out**2 / count, 0.0)
    else:
        left_out, units = summed.left_out, len(sums.groups.counts)
        squares = np.sum((summed.left_out_by_group - sums.groups.counts * left_out / count) ** 2)
    null_deviance = source.null_step(sums.null)[1]
    return WholeData(
        count=count,
        deviance=final.deviance,
        # Minus twice a log density has any sign.
        null_deviance=max(null_deviance, 0.0) if influence.problem.family.is_glm else null_deviance,
        pearson=final.pearson,
        log_likelihood=final.log_likelihood,
        left_out=left_out,
        left_out_se=float(np.sqrt(squares * units / (units - 1))) / count,
        score_ratio=float(np.divide(*sums.squares)),
        passes=source.passes.count,
        partitions=len(source.passes.partitions),
    )
