"""Likelihood ratios of random effects, with the curves' priors held.

Minus twice the log of the marginal likelihood is, by Laplace's approximation,

    (deviance + x'Px + u'Qu) / phi + log det(Z'WZ + Q) - log det Q,

in the symbols of `laplace`. Where it is restricted, the log determinant of the information of x is
added. An estimated dispersion phi is profiled out. The fit takes Pearson's, so the deviance is
counted from a constant that makes the fit's own equal to Pearson's statistic.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..arrays import Floats
from ..families import distributions
from ..model.left_out import weighted_losses
from ..model.terms import to_reported
from .fit import PenalisedFit
from .joint import JointExpansion
from .laplace import is_restricted
from .level_covariances import Covariances
from .likelihood import Expansion, Likelihood
from .newton import Iterate
from .serial import Profile, SerialLikelihood, SeriesLikelihood, restricted_fit
from .solve import FINE_VARIANCES, State, begin, finish
from .variances import conditional_gradient, restricted_gradient


def effect_edfs(fit: PenalisedFit) -> Floats:
    """Return the degrees of freedom of each random term."""
    model = fit.influence.resumed(fit.influence.priors).model
    gradient = conditional_gradient(model.absorbed) + restricted_gradient(model)
    return (gradient * fit.estimates.level_covariance).sum(axis=1).clip(0.0)


def marginal_deviance(fit: PenalisedFit, blocks: Sequence[Sequence[int]] | None = None) -> float:
    """Return that of the fit, or its least if only some `blocks` of correlated effects vary."""
    state, in_memory = fit.influence.resumed(fit.influence.priors), fit.whole_data is None
    # Pearson's statistic less the deviance.
    constant = 0.0 if state.likelihood.traits.known_scale else state.at.squares - 2 * state.at.loss
    scale = state.likelihood.scale(state.at)
    if blocks is not None:
        likelihood, covariances = state.likelihood, _within(state, blocks)
        if isinstance(likelihood, SeriesLikelihood):
            likelihood = replace(likelihood, only=covariances)
        state = begin(likelihood, state.at, list(state.model.priors), covariances)
    if isinstance(state.likelihood, SerialLikelihood):
        # The working response is held, since the likelihoods of two would not compare.
        profile = Profile(state.likelihood, state.at, state.model, scale)
        return profile(profile.likeliest())
    if not in_memory:
        # Any other parameter would take further passes.
        state = state.with_variances(FINE_VARIANCES)
    curve_edf = sum((fit.curve_edfs(n) - 1).sum() for n in range(len(fit.problem.terms)))
    state = finish(state, curve_edf if blocks is not None and in_memory else None)
    if fit.problem.serial is not None:
        return restricted_fit(state).value
    return _criterion(state, constant, in_memory)


def _within(state: State, blocks: Sequence[Sequence[int]]) -> Covariances:
    """Start from the fit's covariances, less those outside the blocks, in the formula's columns."""
    old, written = (
        cast(Covariances, state.covariances),
        to_reported(state.likelihood.problem.randoms),
    )
    noise, fitted = (written @ one @ written.T for one in (old.units @ old.units.T, old.matrix))
    kept = np.eye(len(noise), dtype=bool)
    for block in blocks:
        kept[np.ix_(block, block)] = True
    units, start = np.linalg.cholesky(noise * kept), fitted * kept
    mixes = np.linalg.inv(written)
    within = Covariances.of(state.likelihood.problem.randoms, blocks, mixes @ units)
    return within.matching(mixes @ start @ mixes.T)


def _criterion(state: State, constant: float, in_memory: bool) -> float:
    likelihood, at, point = state.likelihood, state.at, cast(Iterate, state.iterate).point
    problem, traits = likelihood.problem, likelihood.traits
    model = replace(
        state.model, absorbed=replace(state.model.absorbed, whole=likelihood.information(at))
    )
    penalty, deviance = float(point @ model.penalise(point)), 2 * at.loss + constant
    value = model.absorbed.inverse.log_determinant if problem.randoms else 0.0
    if is_restricted(problem) or (problem.randoms and not traits.by_laplace):
        value += model.cholesky.log_determinant
    if isinstance(at, JointExpansion) and not problem.family.is_quantile:
        # The loss has penalties that differ from fit to fit.
        deviance = weighted_losses(problem, problem.family.loss, at.predictors).sum()
    elif problem.family.estimated and in_memory:
        # Deviances under different shapes cannot be compared.
        return value + _profiled_over_dispersion(likelihood, at, penalty)
    if traits.known_scale:
        return value + deviance + penalty
    df = traits.count - len(problem.constants.names)
    return value + df * np.log(max(deviance + penalty, df * traits.least_scale))


def _profiled_over_dispersion(likelihood: Likelihood, at: Expansion, penalty: float) -> float:
    """Return the least over phi of ``-2 log f(y) + penalty / phi - p log phi``, for p constants."""
    from scipy.optimize import minimize_scalar

    problem = likelihood.problem
    rows = problem.response, problem.glm.mean(at.predictor), problem.weights

    def terms(log_scale: float) -> float:
        logs = cast(Floats, distributions.log_density(problem.glm, *rows, np.exp(log_scale)))
        flat = len(problem.constants.names) * log_scale
        return float(-2 * logs.sum() + penalty / np.exp(log_scale) - flat)

    if likelihood.traits.known_scale:
        return terms(0.0)
    pearson = np.log(likelihood.scale(at))
    return float(minimize_scalar(terms, (pearson - 0.1, pearson), tol=1e-6).fun)
