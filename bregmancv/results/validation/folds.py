"""Ten refits, each with its own search, and each without a tenth of the rows or of the groups."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...errors import BregmanCVError, warn
from ...model.fit import Fit
from ...model.patterns import numbered
from ...model.problem import Problem
from ...progress import track
from ..quality.refits import searched_again
from ..record import Fitted
from ..user_code import is_absent

FOLDS = 10
# A direction of the constants with less than this share of its information cannot be estimated.
LOST = 1e-9


@dataclass(frozen=True, eq=False)
class Fold:
    """Some rows, and the fit that predicts them, with the rows that it was made from."""

    rows: Ints
    fitted_rows: Ints
    fit: Fit


def ten_folds(state: Fitted) -> list[Fold]:
    """Make the refits, once."""
    problem, scoring = state.problem, state.scoring
    if state.terms and (scoring.requests is None or is_absent(scoring.loss)):
        raise BregmanCVError(
            "This needs the search for the smoothness to be run again, and the file does not hold "
            "its settings, or its custom loss was not given to load(). Fit the model again."
        )
    folds = state.once("folds", lambda: _refits(state))
    if needed := sum(np.isin(fold.rows, fold.fitted_rows).sum() for fold in folds):
        warn(
            f"{needed:,} of the {problem.count:,} rows were not left out, since no other fold has "
            "their level of a factor, or of the response. Their errors are too small. Merge rare "
            "levels."
        )
    return folds


def _refits(state: Fitted) -> list[Fold]:
    problem, folds = state.problem, []
    dealt = _deal(problem, state.scoring.resampling.seed)
    for number in track(range(dealt.max() + 1), None, "Refits", problem.settings.progress):
        kept = np.flatnonzero((dealt != number) | _indispensable(problem, dealt != number))
        fit = searched_again(_with_groups_numbered(problem.take(kept)), state.scoring)
        folds.append(Fold(np.flatnonzero(dealt == number), kept, fit))
    return folds


def _deal(problem: Problem, seed: int) -> Ints:
    """Deal out the groups, blocks of time or rows, in an order that their labels do not set."""
    generator = np.random.default_rng([seed, 2])
    if (blocks := problem.blocks) is None:
        order, blocks = problem.canonical_order(), np.arange(problem.count)
    else:
        order = np.lexsort([key.astype(np.float32) for key in problem.describe_groups(blocks)])
    order = generator.permutation(order)
    if problem.blocks is None and problem.family.discrete | problem.family.has_baseline:
        # Each fold gets its share of rare events, of each cause.
        kinds = problem.response if problem.family.has_baseline else problem.values > 0
        order = order[np.argsort(kinds[order], kind="stable")]
    folds = np.empty(len(order), dtype=np.intp)
    folds[order] = np.arange(len(order)) % FOLDS
    return folds[blocks]


def _with_groups_numbered(problem: Problem) -> Problem:
    if problem.groups is None:
        return problem
    return problem.derived(groups=numbered([problem.groups], problem.count))


def _indispensable(problem: Problem, kept: Flags) -> Flags:
    """Flag the rows without which the others could not estimate a column, or a response's level."""
    needed = np.zeros(problem.count, dtype=bool)
    if problem.family.levels or problem.family.has_baseline:
        needed |= ~np.isin(problem.response, problem.response[kept])
    for predictor in problem.predictors:
        columns = [problem.constants.columns[place] for place in predictor.constants]
        blocks = [predictor.basis.apply(columns, problem.count)] if columns else []
        blocks += [
            problem.terms[n].block.whitened(slice(0, problem.count)) for n in predictor.terms
        ]
        for whitened in blocks:
            needed |= _outside_span(whitened, kept)
    return needed


def _outside_span(columns: Floats, kept: Flags) -> Flags:
    """Flag the rows that the `kept` ones do not span. A baseline or thresholds add a level."""
    columns = np.vstack([columns / np.abs(columns).max(), np.ones(len(kept))])
    sizes, axes = np.linalg.eigh(columns[:, kept] @ columns[:, kept].T)
    return (np.abs(axes[:, sizes < LOST * sizes[-1]].T @ columns) > 1e-4).any(axis=0)
