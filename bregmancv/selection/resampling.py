"""Penalties that refit the model: two covariance penalties, and leaving out each row in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import Floats, chunks
from ..engine.fit import ModelFit
from ..engine.model import fit_model, predict_rows
from ..engine.problem import Problem
from ..families import Loss
from ..families.checks import is_binary
from ..families.sampling import draw_response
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


def draws_from(problem: Problem, fit: ModelFit, method: str) -> Draws:
    """Take the model to draw from."""
    family = problem.family
    mean, scale = family.mean(fit.predictor), 1.0
    if not family.fixed_scale:
        pearson = problem.weights * (problem.response - mean) ** 2 / family.variance(mean)
        # For local polynomials the residual degrees of freedom are close to this.
        spent = float(fit.leverage.sum()) * (1.2 if problem.terms else 1.0)
        scale = float(pearson.sum()) / max(problem.count - spent, 1.0)
    binary = family.means[1] == 1 and is_binary(problem.response)
    reach = PERTURBATION if method == "perturbation" else 1.0
    return Draws(mean, scale / problem.weights, binary, reach, problem.canonical_order())


def _run(
    job: Callable[..., Floats], arguments: tuple[Any, ...], total: int, resampling: Resampling
) -> Iterator[Floats]:
    from joblib import Parallel, delayed, effective_n_jobs

    problem, parts = arguments[0], list(chunks(total, REFITS_PER_JOB))
    quiet = replace(problem.settings.loosened(REFIT_TOL), progress=False)
    arguments = (replace(problem, settings=quiet), *arguments[1:])
    # Rounds keep the bar moving on backends, such as Dask's, that return all results at once.
    with Parallel(n_jobs=resampling.n_jobs) as parallel:
        rounds = list(chunks(len(parts), 2 * effective_n_jobs(resampling.n_jobs)))
        for some in track(rounds, len(rounds), "Refitting", problem.settings.progress):
            yield from parallel(delayed(job)(*arguments, part) for part in parts[some])


def _covariance_sums(
    problem: Problem, fit: ModelFit, loss: Loss, draws: Draws, seed: int, numbers: slice
) -> Floats:
    """Refit on some of the draws, and sum what their covariance needs."""
    family, order = problem.family, draws.order
    base, sums = loss.dq(family.mean(fit.predictor)), np.zeros((3, problem.count))
    for number in range(numbers.start, numbers.stop):
        generator = np.random.default_rng([seed, number])
        drawn = np.empty(problem.count)
        drawn[order] = draw_response(
            family, draws.mean[order], draws.dispersion[order], draws.binary, generator
        )
        response = problem.response + draws.reach * (drawn - problem.response)
        refit = fit_model(replace(problem, response=response), fit.plans, fit, final=False)
        # Efron's lambda is minus half the slope of q. Both factors are centred for accuracy.
        natural = -0.5 * (loss.dq(family.mean(refit.predictor)) - base)
        noise = drawn - draws.mean
        sums += (natural * noise, natural, noise)
    return sums


def covariance_penalty(
    problem: Problem, fit: ModelFit, loss: Loss, draws: Draws, resampling: Resampling
) -> Floats:
    """Estimate twice each row's covariance between its response and its own prediction, (2.5)."""
    count = resampling.count or RESAMPLES
    arguments = (problem, fit, loss, draws, resampling.seed)
    product, natural, noise = reduce(np.add, _run(_covariance_sums, arguments, count, resampling))
    return 2 * (product - natural * noise / count) / ((count - 1) * draws.reach)


def _left_out(problem: Problem, fit: ModelFit, rows: slice) -> Floats:
    everything, found = np.arange(problem.count), []
    problem = replace(problem, settings=replace(problem.settings, tol=1e-6))
    for row in everything[rows]:
        rest = problem.take(np.delete(everything, row))
        refit = fit_model(rest, fit.plans, fit)
        found.append(predict_rows(rest, refit, problem.take(everything[row : row + 1]))[0])
    return np.array(found)


def refit_without_each_row(problem: Problem, fit: ModelFit, resampling: Resampling) -> Floats:
    """Refit the whole model once for each row, and predict that row."""
    return np.concatenate(list(_run(_left_out, (problem, fit), problem.count, resampling)))
