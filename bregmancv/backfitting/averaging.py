"""Score one block's candidates, then take the best of them or their model average.

A candidate's score is its working sum of squares plus a penalty for optimism. An average gives it
a weight in proportion to ``exp(-score / (4 dispersion))``, less a floor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Flags, Floats
from ..model.estimates import Smoothing
from ..selection.choice import Choice, Request, choose
from ..selection.criteria import Scoring
from ..selection.trials import Rules, Trial, unit_of
from .candidates import Candidates, list_candidates
from .penalties import Penalties
from .smoothers import SmootherBlock
from .updates import BlockUpdate

# A candidate that is worse by this many dispersions has 1 / e the weight.
TEMPERATURE = 4.0
LEAST_WEIGHT = 0.02
# A criterion that needs the rows scores at least so many of the best candidates, and goes on
# while its favourite has a neighbour that it has not seen.
SHORTLIST = 4
# In dispersions: a last step of the lattice that gains more than this is no luck of the noise.
STEEP = 10.0

# Fits the whole model with one smoother changed. Returns the apparent error and the penalty.
RowCriterion = Callable[[SmootherBlock], tuple[float, float]]


@dataclass(frozen=True)
class Selection:
    """What a block's last update chose."""

    choice: Choice
    # What it adds to the model's degrees of freedom.
    edf: float
    # Whether the score was still falling steeply at the finest bandwidth on offer.
    unresolved: bool = False
    # Whether the lattice has been extended to the narrowest window between tied values.
    to_floor: bool = False


@dataclass(frozen=True)
class Context:
    """What a block update needs to know beyond its working model."""

    request: Request
    scoring: Scoring
    penalties: Penalties
    scale: float
    # The degrees of freedom of everything else.
    spent: float
    # Whether to scan all sizes, even where each is costly.
    wide: bool
    on_rows: RowCriterion | None = None


@dataclass(frozen=True)
class _Scores:
    """For each candidate: its node values, the edf that it adds, and the parts of its score."""

    values: Floats
    edfs: Floats
    apparent: Floats
    penalty: Floats
    allowed: Flags
    # Whether the criterion itself has scored it.
    scored: Flags


def select_smoother(
    update: BlockUpdate, context: Context, before: Selection
) -> tuple[SmootherBlock, Selection]:
    """Choose a block's smoother."""
    request, component = context.request, update.component
    now, to_floor = before.choice.smoothing, before.to_floor
    candidates = list_candidates(component, request, now, context.wide, to_floor)
    scores = _score_on_nodes(update, context, candidates)
    if context.on_rows is not None:
        scores = _score_on_rows(scores, context.on_rows, candidates, request.sizes is not None)
    penalties = np.where(scores.allowed & scores.scored, scores.penalty, np.inf)
    sizes = [one.size for one in candidates.smoothings]
    trials = list(map(Trial, sizes, context.spent + scores.edfs, scores.apparent, penalties))
    rules = Rules(rounding=update.model.rounding + 1e-8 * context.scale)
    best = rules.best(trials)
    unresolved = _is_unresolved(candidates, trials, best, context.scale)
    if unresolved and component.block.exact and not to_floor:
        extended = replace(before.choice, smoothing=candidates.smoothings[best])
        return select_smoother(update, context, replace(before, choice=extended, to_floor=True))
    # With a node at each value, the narrowest window leaves nothing finer to resolve.
    unresolved &= not component.block.exact
    if request.averaged:
        weights = _weights(trials, best, context)
        smoother = _average(update, candidates, scores.values, weights, context.scale)
        edf = float(weights @ scores.edfs)
    else:
        smoother, edf = candidates.alone(best), float(scores.edfs[best])
    choice = _described(candidates.smoothings, trials, scores, best, rules, request)
    refits = context.on_rows is not None and context.scoring.refits
    return smoother, Selection(replace(choice, relative=not refits), edf, unresolved, to_floor)


def _score_on_nodes(update: BlockUpdate, context: Context, candidates: Candidates) -> _Scores:
    joint, own_edfs = update.joint(candidates.operators), candidates.own_edfs
    values = joint @ update.partial_scores
    leverages = np.einsum("cij,ji->ci", joint, update.edf_matrix)
    edfs, apparent = leverages.sum(axis=1), update.losses(values)
    if context.penalties.folds is None:
        penalty = context.penalties.by_rows(update, leverages, context.scale, context.spent)
    else:
        penalty = context.penalties.by_groups(update, joint, values)
        penalty += 2 * context.scale * context.spent
    penalty *= context.scoring.penalty_factor
    # Smoothers that feed one another more than they take out have no meaningful fixed point.
    stable = (edfs > -0.5) & (edfs < own_edfs + 0.5) & np.isfinite(apparent + penalty)
    allowed = stable & (own_edfs <= update.component.width * context.request.most_edf + 1e-6)
    allowed[0] |= not allowed.any()
    return _Scores(values, edfs, apparent, penalty, allowed, np.ones(len(edfs), dtype=bool))


def _score_on_rows(
    scores: _Scores, criterion: RowCriterion, candidates: Candidates, every: bool
) -> _Scores:
    """Put the rows' own scores in place of those of the best candidates, or of `every` one."""
    apparent, penalty, allowed = scores.apparent.copy(), scores.penalty.copy(), scores.allowed
    order = np.argsort(np.where(allowed, apparent + penalty, np.inf), kind="stable")
    waiting = list(order[: allowed.sum() if every else min(allowed.sum(), SHORTLIST)])
    scored = np.zeros(len(allowed), dtype=bool)
    while waiting:
        for number in waiting:
            apparent[number], penalty[number] = criterion(candidates.alone(number))
        scored[waiting] = True
        totals = np.nan_to_num(apparent + penalty, nan=np.inf)
        best = int(np.argmin(np.where(scored, totals, np.inf)))
        near = range(max(best - 2, 0), min(best + 2, len(allowed)))
        waiting = [number for number in near if allowed[number] and not scored[number]]
    return replace(scores, apparent=apparent, penalty=penalty, scored=scored)


def _is_unresolved(candidates: Candidates, trials: list[Trial], best: int, scale: float) -> bool:
    """Tell whether the winner is the finest on offer, and much better than the one before it."""
    if candidates.smoothings[best] not in candidates.finest or best == 0:
        return False
    wider, winner = trials[best - 1], trials[best]
    steep = STEEP
    if len(candidates.component.block.grid.nodes) > 1:
        # A surface's step gains three times the squared bias that is left, and noise adds its edf.
        steep += 3 * winner.edf
    return bool(wider.size > winner.size and steep * scale < wider.score - winner.score < np.inf)


def _weights(trials: list[Trial], best: int, context: Context) -> Floats:
    unit = max(unit_of(trials[best]) / context.scoring.penalty_factor, 1e-12 * context.scale)
    scores = np.nan_to_num([trial.score for trial in trials], nan=np.inf, posinf=np.inf)
    excess = np.maximum(scores - scores[best], 0.0)
    # Subtracting, not cutting, keeps the average continuous in the data.
    weights = (np.exp(-excess / (TEMPERATURE * unit)) - LEAST_WEIGHT).clip(0.0)
    return weights / weights.sum()


def _average(
    update: BlockUpdate, candidates: Candidates, values: Floats, weights: Floats, scale: float
) -> SmootherBlock:
    """Return the model average, with the covariance of its candidates' `values`."""
    smoother = candidates.average(weights)
    away = (values - weights @ values) * np.sqrt(weights)[:, None]
    spread = update.own_covariance(smoother.operator, away.T @ away / scale)
    return replace(smoother, spec=replace(smoother.spec, spread=spread))


def _described(
    smoothings: list[Smoothing],
    trials: list[Trial],
    scores: _Scores,
    best: int,
    rules: Rules,
    request: Request,
) -> Choice:
    """Tabulate the candidates that differ from the winner in size alone."""
    leader = smoothings[best]
    same = [
        number
        for number, one in enumerate(smoothings)
        if replace(one, size=leader.size) == leader and scores.scored[number]
        if one.size != leader.size or number == best
    ]
    method = "average" if request.averaged else "search" if request.sizes is None else "candidates"
    choice = choose([trials[number] for number in same], rules, leader, method)
    choice.table[:, 3] = scores.penalty[same][::-1]
    at_end = same[0 if choice.end == "largest" else -1] in (0, len(smoothings) - 1)
    capped = np.isfinite(request.most_edf) and choice.end == "smallest"
    return replace(choice, end=None if request.averaged or capped or not at_end else choice.end)
