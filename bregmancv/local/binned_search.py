"""The search on large data: every bandwidth is scored from one pass of binned sums."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Ints
from ..model.estimates import Smoothing
from ..selection.criteria import Scoring, odds
from ..selection.search import OCTAVE, Search, refine, scan
from ..selection.trials import Trial, unit_of
from .binned import Bins, bin_starts, expand, fit_bins
from .criterion import cautious_score, erratic_part
from .fits import Smoother
from .problem import LocalProblem
from .term import TermFit, fit_term

# Up to this many pooled rows, and this many in all, scoring each bandwidth in full is as quick.
BINNED_POOLED, BINNED_ROWS = 1500, 20_000
# The fewest rows in a sample that is searched to improve the pilot.
ROUGH_ROWS = 20_000
PILOT_ROWS = 4000
BINS = 4096
# The expansion is trusted within this distance of its pilot, on the scale of the predictor.
TRUSTED_DISTANCE = 0.05
TRUSTED_LEVERAGE = 0.05
# Bins to a bandwidth that the final choice needs.
RESOLUTION = 16
ROUNDS = 6
# Nodes per bandwidth in the scan, and near its minimum.
SCAN_DENSITY, FINE_DENSITY = 3, 12


def suits_binned_search(problem: LocalProblem, scoring: Scoring) -> bool:
    """Tell whether binned sums give this criterion, and are worth making."""
    large = len(problem.smoother.rows.index) > BINNED_POOLED or problem.count > BINNED_ROWS
    known = scoring.criterion in ("acv", "alo", "hybrid", "lb") and scoring.loss is problem.glm.loss
    return large and known and problem.settings.evaluation != "exact"


def _trial(
    problem: LocalProblem,
    bins: Bins,
    smoothing: Smoothing,
    scoring: Scoring,
    isolated: Ints,
    density: int,
) -> Trial:
    fit = fit_bins(problem.smoother, bins, smoothing, density)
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


def _scan_bins(
    problem: LocalProblem,
    search: Search,
    bins: Bins,
    polynomial: Smoothing,
    scoring: Scoring,
    isolated: Ints,
) -> Search:
    """Scan down to a few bins to a window, then rescore the best and its neighbours finely."""

    def evaluate(density: int, size: float, _: Trial | None) -> Trial:
        return _trial(problem, bins, replace(polynomial, size=size), scoring, isolated, density)

    lattice = replace(
        search.lattice,
        smallest=3 * _bin_size(bins, polynomial),
        rows=min(search.lattice.rows, problem.count),
    )
    search = replace(search, lattice=lattice, evaluate=partial(evaluate, SCAN_DENSITY), trials={})
    search.run(scan)
    rough, search = dict(search.trials), replace(search, evaluate=partial(evaluate, FINE_DENSITY))

    def unchecked(search: Search) -> int | None:
        positions = sorted(rough)
        at = positions.index(search.best())
        near = positions[max(at - 1, 0) : at + 2]
        return next((p for p in near if search.trials[p] is rough[p]), None)

    search.run(unchecked)
    return search


def _bin_size(bins: Bins, polynomial: Smoothing) -> float:
    """Return the typical bin as a bandwidth or span. Bins of one value each lose nothing."""
    if not bins.pooled:
        return 0.0
    return 2 / len(bins.centres) if polynomial.nearest else float(np.median(np.diff(bins.centres)))


def _sample(problem: LocalProblem, count: int) -> LocalProblem:
    rows = np.linspace(0, problem.count - 1, min(count, problem.count)).astype(np.intp)
    sample = problem.take(rows)
    return replace(sample, settings=replace(sample.settings.iterated(), evaluation="mesh"))


def _pilot(smoother: Smoother, smoothing: Smoothing, start: TermFit | None) -> TermFit:
    settings = replace(smoother.settings, solver="newton", evaluation="mesh").loosened(0.1)
    return fit_term(smoother.with_settings(settings), smoothing, start, 3)


def _first_pilot(
    problem: LocalProblem, search: Search, polynomial: Smoothing, scoring: Scoring
) -> TermFit:
    """Come close enough to the winning fit that one pass over all the rows usually suffices."""
    rough, smoother = Smoothing(0.15, min(polynomial.degree, 1), True), problem.smoother
    if smoother.poolable:
        index, span = smoother.layout.index, float(np.clip(3000 / problem.count, 0.03, rough.size))
        pooled = smoother.pooled_from(index[bin_starts(index, BINS // 4)])
        return _pilot(pooled, replace(rough, size=span), None)
    if len(smoother.rows.index) <= PILOT_ROWS:
        return _pilot(smoother, rough, None)
    pilot = _pilot(_sample(problem, PILOT_ROWS).smoother, rough, None)
    if problem.glm.form == "linear" or problem.count <= 4 * ROUGH_ROWS:
        return pilot
    sample = _sample(problem, max(problem.count // 10, ROUGH_ROWS))
    bins, none = expand(sample.smoother, pilot, BINS // 16, False), np.zeros(0, dtype=np.intp)
    found = _scan_bins(sample, search, bins, polynomial, Scoring("acv", scoring.loss), none)
    return _pilot(
        sample.smoother, replace(polynomial, size=found.lattice.size(found.best())), pilot
    )


def search_on_bins(
    problem: LocalProblem, search: Search, polynomial: Smoothing, scoring: Scoring, isolated: Ints
) -> tuple[Search, TermFit, bool]:
    """Search on binned sums. Also return the pilot, and whether the winner needs no checking."""
    with_gram, pilot = scoring.bound_share > 0, _first_pilot(problem, search, polynomial, scoring)
    count = BINS
    for _ in range(ROUNDS):
        bins = expand(problem.smoother, pilot, count, with_gram)
        found = _scan_bins(problem, search, bins, polynomial, scoring, isolated)
        found.run(refine)
        winner = replace(polynomial, size=found.lattice.size(found.best()))
        fit = fit_bins(problem.smoother, bins, winner, SCAN_DENSITY)
        coarse = winner.size < RESOLUTION * _bin_size(bins, polynomial) and count < problem.count
        near = problem.glm.form == "linear" or fit.distance < _trusted_distance(problem)
        if near and not coarse:
            break
        count *= 4 if coarse else 1
        pilot = _pilot(problem.smoother, winner, pilot)
    return found, pilot, near and not coarse and float(fit.leverage.max()) < TRUSTED_LEVERAGE


def _trusted_distance(problem: LocalProblem) -> float:
    return TRUSTED_DISTANCE * (1.0 if problem.glm.link.unitless else abs(problem.units.level))


def confirm(binned: Search, full: Search, start: TermFit) -> None:
    """Redo the neighbourhood of a binned winner with full fits, in `full`."""
    winner = binned.best()
    guess = binned.trials[winner]
    full.trials[winner] = truth = full.evaluate(guess.size, replace(guess, fit=start))
    for position, trial in binned.trials.items():
        if abs(position - winner) > OCTAVE // 2:
            full.trials[position] = trial.shifted(guess, truth)
    for position in (winner - OCTAVE // 4, winner + OCTAVE // 4):
        if position >= full.lattice.top:
            full.visit(position)
    full.run(_next_to_confirm)


def _next_to_confirm(search: Search) -> int | None:
    """Refine with full fits, until the score is so flat that little could be gained."""
    positions, trials = search.ordered()
    at = search.rules.best(trials)
    if trials[at].fit is None:
        return positions[at]
    rise = max(trial.bulk for trial in trials[max(at - 1, 0) : at + 2]) - trials[at].bulk
    return None if rise < 0.75 * unit_of(trials[at]) else refine(search)
