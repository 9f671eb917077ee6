"""Penalties that refit the model: two covariance penalties, and leaving out each row in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import Floats, chunks
from ..families import Loss
from ..families.checks import is_binary
from ..families.sampling import draw_response
from ..model.fit import Fit
from ..progress import track

RESAMPLES = 200
# Shen, Huang and Ye (2004) move each response this far toward a draw from the model.
PERTURBATION = 0.5
# Refits per job. It is fixed so that sums add up in one order, however many workers there are.
REFITS_PER_JOB = 10
REFIT_TOL = 1e-3


@dataclass(frozen=True)
class Resampling:
    """How to resample. `count` None leaves the number of draws to each method."""

    seed: int = 0
    count: int | None = None
    n_jobs: int | None = None


@dataclass(frozen=True)
class Draws:
    """A recipe for pseudo-responses. It is fixed once, so that every bandwidth sees the same."""

    mean: Floats
    dispersion: Floats
    binary: bool
    # How far each response moves toward its draw: all the way for the bootstrap.
    reach: float
    # Rows in an order that does not depend on how the data were sorted.
    order: Floats


def draws_from(fit: Fit, method: str) -> Draws:
    """Take the model to draw from."""
    problem, family = fit.problem, fit.problem.glm
    mean, scale = family.mean(fit.predictor), 1.0
    if not family.fixed_scale:
        pearson = problem.weights * (problem.response - mean) ** 2 / family.variance(mean)
        # For local polynomials the residual degrees of freedom are close to this.
        used_df = fit.edf * (1.2 if problem.terms else 1.0)
        scale = float(pearson.sum()) / max(problem.count - used_df, 1.0)
    binary = family.means[1] == 1 and is_binary(problem.response)
    reach = PERTURBATION if method == "perturbation" else 1.0
    return Draws(mean, scale / problem.weights, binary, reach, problem.canonical_order())


def _run(
    job: Callable[..., Floats], arguments: tuple[Any, ...], total: int, resampling: Resampling
) -> Iterator[Floats]:
    from joblib import Parallel, delayed, effective_n_jobs

    problem, parts = arguments[0].problem, list(chunks(total, REFITS_PER_JOB))
    # Rounds keep the bar moving on backends, such as Dask's, that return all results at once.
    with Parallel(n_jobs=resampling.n_jobs) as parallel:
        rounds = list(chunks(len(parts), 2 * effective_n_jobs(resampling.n_jobs)))
        for some in track(rounds, len(rounds), "Refitting", problem.settings.progress):
            yield from parallel(delayed(job)(*arguments, part) for part in parts[some])


def _covariance_sums(fit: Fit, loss: Loss, draws: Draws, seed: int, numbers: slice) -> Floats:
    """Refit on some of the draws, and sum what their covariance needs."""
    problem, family, order = fit.problem, fit.problem.glm, draws.order
    quiet = replace(problem.settings.loosened(REFIT_TOL), progress=False)
    base, sums = loss.dq(family.mean(fit.predictor)), np.zeros((3, problem.count))
    for number in range(numbers.start, numbers.stop):
        generator = np.random.default_rng([seed, number])
        drawn = np.empty(problem.count)
        drawn[order] = draw_response(
            family, draws.mean[order], draws.dispersion[order], draws.binary, generator
        )
        response = problem.response + draws.reach * (drawn - problem.response)
        refit = fit.refit(replace(problem, response=response, settings=quiet), rough=True)
        # Efron's lambda is minus half the slope of q. Both factors are centred for accuracy.
        natural = -0.5 * (loss.dq(family.mean(refit.predictor)) - base)
        noise = drawn - draws.mean
        sums += (natural * noise, natural, noise)
    return sums


def covariance_penalty(fit: Fit, loss: Loss, draws: Draws, resampling: Resampling) -> Floats:
    """Estimate twice each row's covariance between its response and its own prediction, (2.5)."""
    count = resampling.count or RESAMPLES
    arguments = (fit, loss, draws, resampling.seed)
    product, natural, noise = reduce(np.add, _run(_covariance_sums, arguments, count, resampling))
    return 2 * (product - natural * noise / count) / ((count - 1) * draws.reach)


def _left_out(fit: Fit, rows: slice) -> Floats:
    return fit.without_rows(np.arange(rows.start, rows.stop))


def refit_without_rows(fit: Fit, resampling: Resampling) -> Floats:
    """Refit once without each row, and predict that row."""
    count = fit.problem.count
    if fit.deletes_quickly:
        return fit.without_rows(np.arange(count))
    return np.concatenate(list(_run(_left_out, (fit,), count, resampling)))
