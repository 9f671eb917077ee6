"""The search on large data: every bandwidth is scored from one pass of binned sums."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Ints
from ..engine.binned import Bins, expand, fit_bins
from ..engine.problem import Problem
from ..engine.term import TermFit, fit_term
from ..engine.windows import Smoothing
from .criteria import Scoring, odds
from .search import OCTAVE, Search, refine, scan
from .trials import Trial, cautious_score, erratic_part

# Up to this many rows, or pooled rows, scoring each bandwidth in full is quick enough.
SCREENED_ROWS = 20_000
BINS = 4096
# The expansion is trusted within this distance of its pilot, on the scale of the predictor.
TRUSTED_DISTANCE = 0.05
TRUSTED_LEVERAGE = 0.05
# Bins to a bandwidth that the final choice needs.
RESOLUTION = 16
ROUNDS = 6


def can_screen(problem: Problem, scoring: Scoring) -> bool:
    """Tell whether binned sums give this criterion, and are worth making."""
    large = len(problem.smoother.rows.index) > SCREENED_ROWS or problem.count > 2 * SCREENED_ROWS
    known = scoring.criterion in ("acv", "hybrid", "lb") and scoring.loss is problem.family.loss
    return large and known and problem.settings.evaluation != "exact"


def _trial(
    problem: Problem, bins: Bins, smoothing: Smoothing, scoring: Scoring, isolated: Ints
) -> Trial:
    fit = fit_bins(problem.smoother, bins, smoothing)
    residual, factor = np.maximum(bins.pearson + fit.change, 0.0), odds(fit.leverage)
    penalty = plain = residual * factor * (2 + factor)
    if fit.bounded_leverage is not None:
        bound = 4 * fit.bounded_leverage.clip(0.0, 1.0) * (1 + factor)
        factor = factor + scoring.bound_share * (bound - factor)
        penalty = residual * factor * (2 + factor)
    apparent = bins.deviance + float(fit.change.sum())
    outer = np.unique(np.cumsum(bins.counts).searchsorted(isolated, "right"))
    wild = partial(erratic_part, leverage=fit.leverage, weights=bins.counts, isolated=outer)
    return Trial(
        smoothing.size,
        fit.edf,
        apparent,
        scoring.penalty_factor * float(penalty.sum()),
        cautious_score(problem, apparent, float(plain.sum()) - wild(residual + plain), fit.edf),
        wild(residual + scoring.penalty_factor * penalty),
        0.0,
        fit.widened,
    )


def _search_bins(
    problem: Problem, search: Search, bins: Bins, shape: Smoothing, scoring: Scoring, isolated: Ints
) -> Search:
    """Scan down to a few bins to a window."""

    def evaluate(size: float, _: Trial | None) -> Trial:
        return _trial(problem, bins, replace(shape, size=size), scoring, isolated)

    lattice = replace(search.lattice, smallest=3 * _bin_size(bins, shape), rows=problem.count)
    search = replace(search, lattice=lattice, evaluate=evaluate, trials={})
    search.run(scan)
    return search


def _bin_size(bins: Bins, shape: Smoothing) -> float:
    """Return the typical bin as a bandwidth or span. Bins of one value each lose nothing."""
    if not bins.pooled:
        return 0.0
    return 2 / len(bins.centres) if shape.nearest else float(np.median(np.diff(bins.centres)))


def _sample(problem: Problem, count: int) -> Problem:
    rows = np.linspace(0, problem.count - 1, min(count, problem.count)).astype(np.intp)
    sample = problem.take(rows)
    return replace(sample, settings=replace(sample.settings.iterated(), evaluation="mesh"))


def _pilot(problem: Problem, smoothing: Smoothing, start: TermFit | None) -> TermFit:
    smoother = problem.smoother
    settings = replace(smoother.settings, solver="newton", evaluation="mesh").loosened(0.1)
    return fit_term(smoother.with_settings(settings), smoothing, start, 3)


def screen(
    problem: Problem, search: Search, shape: Smoothing, scoring: Scoring, isolated: Ints
) -> tuple[Search, TermFit, bool]:
    """Search on binned sums. Also return the pilot, and whether the winner needs no checking."""
    with_gram = scoring.bound_share > 0
    pilot = _pilot(_sample(problem, 4000), Smoothing(0.15, min(shape.degree, 1), True), None)
    if problem.family.form != "linear" and problem.count > 4 * SCREENED_ROWS:
        # A round on a tenth of the rows brings the pilot close enough for one round on all.
        sample = _sample(problem, max(problem.count // 10, SCREENED_ROWS))
        bins = expand(sample.smoother, pilot, BINS // 16, False)
        plain = Scoring("acv", scoring.loss)
        rough = _search_bins(sample, search, bins, shape, plain, isolated[:0])
        pilot = _pilot(sample, replace(shape, size=rough.lattice.size(rough.best())), pilot)
    count = BINS
    for _ in range(ROUNDS):
        bins = expand(problem.smoother, pilot, count, with_gram)
        found = _search_bins(problem, search, bins, shape, scoring, isolated)
        found.run(refine)
        winner = replace(shape, size=found.lattice.size(found.best()))
        fit = fit_bins(problem.smoother, bins, winner)
        coarse = winner.size < RESOLUTION * _bin_size(bins, shape) and 4 * count < problem.count
        near = problem.family.form == "linear" or fit.distance < _trusted_distance(problem)
        if near and not coarse:
            break
        count *= 4 if coarse else 1
        pilot = _pilot(problem, winner, pilot)
    return found, pilot, near and not coarse and float(fit.leverage.max()) < TRUSTED_LEVERAGE


def _trusted_distance(problem: Problem) -> float:
    return TRUSTED_DISTANCE * (1.0 if problem.family.link.unitless else abs(problem.units.level))


def confirm(screened: Search, full: Search, start: TermFit) -> None:
    """Redo the neighbourhood of a screened winner with full fits, in `full`."""
    winner = screened.best()
    guess = screened.trials[winner]
    full.trials[winner] = truth = full.evaluate(guess.size, replace(guess, fit=start))
    for position, trial in screened.trials.items():
        if abs(position - winner) > OCTAVE // 2:
            full.trials[position] = trial.shifted(guess, truth)
    for position in (winner - OCTAVE // 4, winner + OCTAVE // 4):
        if position >= full.lattice.top:
            full.visit(position)
    full.run(
        lambda search: search.best() if search.trials[search.best()].fit is None else refine(search)
    )
