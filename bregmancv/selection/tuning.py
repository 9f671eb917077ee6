"""Choose the smoothing of every term, and fit the model there."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..engine.backfit import contribution, fixed_part
from ..engine.fit import ModelFit
from ..engine.model import fit_model, plain_fit
from ..engine.problem import Problem
from ..engine.profile import difference_estimate, fit_profile
from ..engine.term import DENSITY, TermFit, fit_term, is_exact
from ..engine.windows import Smoothing
from ..families.checks import is_binary
from ..progress import track
from .criteria import APPROXIMATE, RESAMPLED, Scoring, row_errors
from .resampling import draws_from
from .screen import can_screen, confirm, screen
from .search import OCTAVE, Lattice, Search, refine, scan
from .trials import Judge, Rules, Trial, binary_floor, isolated_rows

# In standard errors. A score is unchanged to about this much of a unit of deviance.
SEARCH_TOL = 1e-3
CYCLES = 4
# Past this many distinct values, a search runs on a fine mesh even if the final fit is exact.
EXACT_SEARCH = 100


@dataclass(frozen=True)
class Request:
    """What the user asks of one term. `sizes` None is a search; otherwise the candidates."""

    sizes: tuple[float, ...] | None
    degrees: tuple[int, ...]
    nearest: bool = False

    @property
    def fixed(self) -> bool:
        """Whether there is nothing to choose."""
        return self.sizes is not None and len(self.sizes) == len(self.degrees) == 1


@dataclass(frozen=True)
class Choice:
    """A term's smoothing, and the scores behind it."""

    smoothing: Smoothing
    # One row for each size tried, from the smallest: size, edf, apparent, penalty, admissible.
    table: Floats
    # "fixed", "candidates", "search" or "screen".
    method: str
    # "largest" or "smallest" if the winner is at that end of what could win.
    end: str | None = None


def _choice(trials: list[Trial], rules: Rules, shape: Smoothing, method: str) -> Choice:
    allowed, best = rules.admissible(trials), rules.best(trials)
    rows = [
        (t.size, t.edf, t.apparent, t.penalty, ok) for t, ok in zip(trials, allowed, strict=True)
    ]
    end = "largest" if best == 0 else None if allowed[best + 1 :].any() else "smallest"
    smoothing = replace(shape, size=trials[best].size)
    return Choice(
        smoothing, np.array(rows[::-1], dtype=float), method, end if len(rows) > 1 else None
    )


def _lattice(problem: Problem, isolated: Floats, nearest: bool) -> Lattice:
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
    problem: Problem, sizes: tuple[float, ...] | None, shape: Smoothing, scoring: Scoring
) -> tuple[Choice, TermFit]:
    """Choose the size at one degree, for a plain, sorted problem. Also return a fit near it."""
    isolated, draws = isolated_rows(problem.terms[0].layout), None
    if scoring.criterion in RESAMPLED:
        _, pilot = _choose_size(problem, None, shape, Scoring("acv", problem.family.loss))
        draws = draws_from(problem, plain_fit(problem, pilot), scoring.criterion)
    linear = problem.family.form == "linear"
    rounding = problem.units.noise * (1e-18 * problem.count if linear else 1e-8)
    judge, start = Judge(problem, shape, scoring, isolated, draws), None
    layout = problem.terms[0].layout
    tied = problem.count >= 5 * len(layout.distinct) * len(layout.columns)
    if sizes is None:
        rules = Rules(binary_floor(problem, scoring, shape.degree, shape.nearest), rounding, tied)
        trials, start = _search(judge, rules)
        method = "search" if start is None else "screen"
    else:
        rules, method, trials = Rules(0.0, rounding, tied), "candidates", []
        for size in track(sorted(sizes)[::-1], len(sizes), "Bandwidths", problem.settings.progress):
            trials.append(judge(size, trials[-1] if trials else None))
    near = trials[rules.best(trials)].fit or start
    assert near is not None
    return _choice(trials, rules, shape, method), near


def _search(judge: Judge, rules: Rules) -> tuple[list[Trial], TermFit | None]:
    """Return the trials of a search and, if it ran on binned sums, their pilot."""
    problem, shape, scoring = judge.problem, judge.shape, judge.scoring
    settings, density = problem.settings.loosened(SEARCH_TOL), DENSITY
    smooth_score = scoring.criterion in APPROXIMATE and scoring.loss.d2q is not None
    if settings.evaluation == "auto" and smooth_score and is_exact(problem.smoother):
        density = 2 * DENSITY
        if len(problem.terms[0].layout.distinct) > EXACT_SEARCH:
            settings = replace(settings, evaluation="mesh")
    judge = replace(judge, problem=replace(problem, settings=settings), density=density)
    lattice = _lattice(problem, judge.isolated, shape.nearest)
    search, pilot = Search(lattice, rules, judge, {}, settings.progress), None
    if can_screen(problem, scoring):
        screened, pilot, trusted = screen(problem, search, shape, scoring, judge.isolated)
        if trusted:
            return screened.ordered()[1], pilot
        confirm(screened, search, pilot)
    else:
        search.run(scan)
        search.run(refine)
    return search.ordered()[1], pilot


def choose_term(
    problem: Problem, request: Request, scoring: Scoring
) -> tuple[Choice, TermFit | None]:
    """Choose the size and degree for a plain, sorted problem. Also return a fit to start from."""
    if request.fixed:
        assert request.sizes is not None
        smoothing = Smoothing(request.sizes[0], request.degrees[0], request.nearest)
        return Choice(smoothing, np.zeros((0, 5)), "fixed"), None
    found = [
        _choose_size(problem, request.sizes, Smoothing(np.inf, degree, request.nearest), scoring)
        for degree in request.degrees
    ]
    scores = np.array([_winning_row(choice)[2:4].sum() for choice, _ in found])
    return found[int(np.argmax(scores <= scores.min() + 1e-9 * problem.units.noise))]


def _winning_row(choice: Choice) -> Floats:
    return choice.table[choice.table[:, 0] == choice.smoothing.size][0]


def tune(
    problem: Problem, requests: list[Request], scoring: Scoring
) -> tuple[ModelFit, list[Choice]]:
    """Choose each term's smoothing, and make the final fit."""
    if not problem.terms:
        return fit_model(problem, []), []
    if problem.additive:
        return _tune_additive(problem, requests, scoring)
    if problem.plain:
        return _tune_plain(problem, requests[0], scoring)
    constants = problem.pilot.coefficients[0, -len(problem.constants.columns) :]
    if not requests[0].fixed:
        constants = _first_stage(problem, constants)
    reduced = problem.along(problem.terms[0], fixed_part(problem, constants))
    choice, near = choose_term(reduced, requests[0], scoring)
    start = (
        None
        if near is None
        else ModelFit((), constants, (near,), (), np.zeros(0), np.zeros(0), True)
    )
    fit = fit_model(problem, [choice.smoothing], start)
    return fit, _through_final(problem, fit, scoring, [choice])


def _through_final(
    problem: Problem, fit: ModelFit, scoring: Scoring, choices: list[Choice]
) -> list[Choice]:
    """Shift tables of scores, found with the rest of the model held fixed, to meet the fit's."""
    refits = scoring.criterion in RESAMPLED or (scoring.criterion == "loo" and not problem.plain)
    if refits or all(choice.method == "fixed" for choice in choices):
        return choices
    apparent, penalty = row_errors(problem, fit, scoring)
    final = np.array([fit.leverage.sum(), apparent.sum(), scoring.penalty_factor * penalty.sum()])

    def shifted(choice: Choice) -> Choice:
        return replace(choice, table=choice.table + np.pad(final - _winning_row(choice)[1:4], 1))

    return [choice if choice.method == "fixed" else shifted(choice) for choice in choices]


def _tune_plain(
    problem: Problem, request: Request, scoring: Scoring
) -> tuple[ModelFit, list[Choice]]:
    ordered, unsort = (
        problem.along(problem.terms[0], problem.offset),
        problem.terms[0].layout.unsort,
    )
    choice, near = choose_term(ordered, request, scoring)
    fit = plain_fit(ordered, fit_term(ordered.smoother, choice.smoothing, near))
    if choice.method == "search":
        # The search worked to a looser tolerance.
        (choice,) = _through_final(ordered, fit, scoring, [choice])
    fit = replace(fit, leverage=unsort(fit.leverage).clip(0.0, 1.0))
    return replace(fit, predictor=unsort(fit.predictor)), [choice]


def _first_stage(problem: Problem, start: Floats) -> Floats:
    """Estimate the constants with so little smoothing that no curve can bias them (section 6)."""
    smoother = problem.smoother
    columns, width = smoother.layout.sort(problem.constant_columns), len(smoother.layout.columns)
    if problem.family.form == "linear":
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
    return fit_profile(smoother.with_settings(settings), columns, start, smoothing, None, False)[
        0
    ].constants


def _tune_additive(
    problem: Problem, requests: list[Request], scoring: Scoring
) -> tuple[ModelFit, list[Choice]]:
    """Search each term in turn with the others held as an offset, until the choices repeat."""
    quick = replace(problem, settings=problem.settings.loosened(0.1))
    predictor = fixed_part(problem, problem.pilot.coefficients[0])
    parts = [np.zeros(problem.count)] * len(requests)
    choices: list[Choice] = []
    fit = None
    for _ in range(CYCLES):
        before, choices = choices, []
        for number, (term, request) in enumerate(zip(problem.terms, requests, strict=True)):
            offset = predictor - parts[number]
            reduced = problem.along(term, offset)
            choice, near = choose_term(reduced, request, scoring)
            choices.append(choice)
            if not all(other.fixed for other in requests):
                if near is None or near.smoothing != choice.smoothing:
                    near = fit_term(reduced.smoother, choice.smoothing, near, DENSITY)
                parts[number] = contribution(term, near, near.fits.coefficients[:, 0])
                predictor = offset + parts[number]
        if all(request.fixed for request in requests) or _settled(before, choices):
            break
        fit = fit_model(quick, [choice.smoothing for choice in choices], fit, final=False)
        values = (curves.taylor[:, 0] for curves in fit.curves)
        predictor, parts = fit.predictor, list(map(contribution, problem.terms, fit.terms, values))
    fit = fit_model(problem, [choice.smoothing for choice in choices], fit)
    return fit, _through_final(problem, fit, scoring, choices)


def _settled(before: list[Choice], after: list[Choice]) -> bool:
    """Tell whether no term's degrees of freedom moved by more than a tenth."""
    if not before:
        return False
    pairs = [(old, new) for old, new in zip(before, after, strict=True) if new.method != "fixed"]
    return all(abs(_winning_row(new)[1] / _winning_row(old)[1] - 1) < 0.1 for old, new in pairs)
