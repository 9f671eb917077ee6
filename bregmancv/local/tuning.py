"""Choose the smoothing of the term, and fit the model there."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..families.checks import is_binary
from ..model.estimates import Smoothing
from ..model.problem import Problem
from ..progress import track
from ..selection.choice import Choice, Request, choose
from ..selection.criteria import APPROXIMATE, RESAMPLED, Scoring
from ..selection.resampling import draws_from
from ..selection.search import OCTAVE, Lattice, Search, refine, scan
from ..selection.trials import Rules, Trial
from .binned_search import confirm, search_on_bins, suits_binned_search
from .criterion import Criterion, binary_floor, isolated_rows
from .fit import LocalFit, fit_curve, plain_fit
from .problem import LocalProblem, localised
from .profile import difference_estimate, fit_profile
from .term import DENSITY, TermFit, fit_term, is_exact

# In standard errors. A score is unchanged to about this much of a unit of deviance.
SEARCH_TOL = 1e-3
# Past this many distinct values, a search runs on a fine mesh even if the final fit is exact.
EXACT_SEARCH = 100


def _lattice(problem: LocalProblem, isolated: Floats, nearest: bool) -> Lattice:
    # A row of 0/1 data says too little to carry as rough a curve as another row can.
    rows = problem.count // (3 if problem.units.event and is_binary(problem.response) else 1)
    if nearest:
        return Lattice(1.0, 0, 1 / problem.count, rows)
    layout = problem.terms[0].layout
    index, outer = layout.index, isolated < problem.count // 2
    whole = float(index[-1] - index[0])
    bulk = float(index[-1 - (~outer).sum()] - index[outer.sum()]) or whole
    # At four times the range, every row has at least 93% of the central weight.
    top = -OCTAVE * (2 + int(np.ceil(np.log2(whole / bulk) - 1e-6)))
    return Lattice(bulk, top, 1e-12 * bulk, rows)


def _choose_size(
    problem: LocalProblem, sizes: tuple[float, ...] | None, polynomial: Smoothing, scoring: Scoring
) -> tuple[Choice, TermFit]:
    """Choose the size at one degree, for a plain, sorted problem. Also return a fit near it."""
    isolated, draws = isolated_rows(problem.terms[0].layout), None
    if scoring.criterion in RESAMPLED:
        _, pilot = _choose_size(problem, None, polynomial, Scoring("acv", problem.glm.loss))
        draws = draws_from(plain_fit(problem, pilot), scoring.criterion)
    linear = problem.glm.form == "linear"
    rounding = problem.units.noise * (1e-18 * problem.count if linear else 1e-8)
    criterion, start = Criterion(problem, polynomial, scoring, isolated, draws), None
    layout = problem.terms[0].layout
    tied = problem.count >= 5 * len(layout.distinct) * len(layout.columns)
    if sizes is None:
        rules = Rules(
            binary_floor(problem, scoring, polynomial.degree, polynomial.nearest), rounding, tied
        )
        trials, start = _search(criterion, rules)
        method = "search" if start is None else "screen"
    else:
        rules, method, trials = Rules(0.0, rounding, tied), "candidates", []
        for size in track(sorted(sizes)[::-1], len(sizes), "Bandwidths", problem.settings.progress):
            trials.append(criterion(size, trials[-1] if trials else None))
    near = trials[rules.best(trials)].fit or start
    assert near is not None
    return choose(trials, rules, polynomial, method), near


def _search(criterion: Criterion, rules: Rules) -> tuple[list[Trial], TermFit | None]:
    """Return the trials of a search and, if it ran on binned sums, their pilot."""
    problem, polynomial, scoring = criterion.problem, criterion.polynomial, criterion.scoring
    settings, density = problem.settings.loosened(SEARCH_TOL), DENSITY
    smooth_score = scoring.criterion in (*APPROXIMATE, "alo") and scoring.loss.d2q is not None
    if settings.evaluation == "auto" and smooth_score and is_exact(problem.smoother):
        density = 2 * DENSITY
        if len(problem.terms[0].layout.distinct) > EXACT_SEARCH:
            settings = replace(settings, evaluation="mesh")
    criterion = replace(criterion, problem=replace(problem, settings=settings), density=density)
    lattice = _lattice(problem, criterion.isolated, polynomial.nearest)
    search, pilot = Search(lattice, rules, criterion, {}, settings.progress), None
    if suits_binned_search(problem, scoring):
        binned, pilot, trusted = search_on_bins(
            problem, search, polynomial, scoring, criterion.isolated
        )
        if trusted:
            return binned.ordered()[1], pilot
        confirm(binned, search, pilot)
    else:
        search.run(scan)
        search.run(refine)
    return search.ordered()[1], pilot


def choose_term(
    problem: LocalProblem, request: Request, scoring: Scoring
) -> tuple[Choice, TermFit | None]:
    """Choose the size and degree for a plain, sorted problem. Also return a fit to start from."""
    if request.fixed:
        return request.fixed_choice(), None
    found = [
        _choose_size(problem, request.sizes, Smoothing(np.inf, degree, request.nearest), scoring)
        for degree in request.degrees
    ]
    scores = np.array([choice.winning_row[2:4].sum() for choice, _ in found])
    return found[int(np.argmax(scores <= scores.min() + 1e-9 * problem.units.noise))]


def tune(given: Problem, request: Request, scoring: Scoring) -> tuple[LocalFit, Choice]:
    """Choose the smoothing, and make the final fit."""
    problem = localised(given)
    if problem.plain:
        ordered, unsort = problem.sorted(problem.offset), problem.terms[0].layout.unsort
        choice, near = choose_term(ordered, request, scoring)
        fit = plain_fit(ordered, fit_term(ordered.smoother, choice.smoothing, near))
        known = {"predictor": unsort(fit.predictor), "leverage": unsort(fit.leverage).clip(0, 1)}
        # The search worked to a looser tolerance.
        choice = replace(choice, relative=choice.method == "search")
        return LocalFit(problem, fit.estimates).knowing(**known), choice
    constants = problem.pilot.coefficients[0, -len(problem.constants.columns) :]
    if not request.fixed:
        constants = _first_stage(problem, constants)
    choice, near = choose_term(problem.sorted(problem.fixed_part(constants)), request, scoring)
    fit = fit_curve(problem, choice.smoothing, near, None if near is None else constants)
    known = {"predictor": fit.predictor, "leverage": fit.leverage}
    return LocalFit(problem, fit.estimates).knowing(**known), replace(choice, relative=True)


def _first_stage(problem: LocalProblem, start: Floats) -> Floats:
    """Estimate the constants with so little smoothing that no curve can bias them (section 6)."""
    smoother = problem.smoother
    columns, width = smoother.layout.sort(problem.constant_columns), len(smoother.layout.columns)
    if problem.glm.form == "linear":
        return difference_estimate(smoother, columns, start)
    # Windows of two rows would separate. These hold ten rows, or events, for each coefficient.
    units = problem.units
    per_row = float(problem.information(np.full(problem.count, units.level)).mean())
    worth = min(4 * per_row / units.noise, 1.0) if units.event else 1.0
    rows = max(20 * width / worth, problem.count**0.6)
    smoothing = Smoothing(
        min(rows / problem.count, 1.0), min(1, len(smoother.layout.distinct) - 1), True
    )
    settings = replace(
        smoother.settings, solver="newton", evaluation="mesh", max_iter=None
    ).loosened(0.3)
    rough = smoother.with_settings(settings)
    profile, _ = fit_profile(rough, columns, start, smoothing, final=False)
    return profile.constants
