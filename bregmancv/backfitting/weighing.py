"""One piece's turn: score its candidates, then take the best or a weighted average of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..model.estimates import Smoothing
from ..selection.choice import Choice, Request, choose
from ..selection.criteria import Scoring
from ..selection.trials import Rules, Trial, unit_of
from .candidates import Ladder, before_answers, like_bandwidths, polynomial_ladder, prior_ladder
from .penalties import Penalties
from .pieces import Piece
from .priors import Weighed, gather_evidence, weigh
from .shapes import Key
from .turns import Turn

# Under cross-validation, a candidate that is worse by this many dispersions has 1 / e the weight.
TEMPERATURE = 4.0
LEAST_WEIGHT = 0.02
# A criterion other than the marginal likelihood chooses among the averages of priors that
# these multiples of the dispersion give. Dependent rows call for the large ones.
INFLATIONS = 2.0 ** np.array([20, 8, 6, 5, 4, 3, 2.5, 2, 1.5, 1, 0.5, 0, -1, -2, -3])
# A criterion that needs the rows scores at least so many of the best candidates, and goes on
# while its favourite has a neighbour that it has not seen.
STANDING = 4

# Scores the whole model with a piece in place of the turn's.
Judge = Callable[[Piece], tuple[float, float]]


@dataclass(frozen=True)
class Standing:
    """Where a piece's search stands."""

    choice: Choice
    # What it adds to the model's degrees of freedom, and what its roughest curve has alone.
    edf: float
    own_edf: float
    shape: Key | None = None


@dataclass(frozen=True)
class Context:
    """What a turn needs to know beyond its working model."""

    request: Request
    scoring: Scoring
    penalties: Penalties
    scale: float
    # The degrees of freedom of everything else.
    spent: float
    # Whether to scan all sizes, even where each is costly.
    wide: bool
    judge: Judge | None = None


def take_turn(turn: Turn, context: Context, before: Standing) -> tuple[Piece, Standing]:
    """Choose a piece's smoother."""
    request, scoring = context.request, context.scoring
    if not request.priors:
        ladder = polynomial_ladder(turn, request, before.choice.smoothing, context.wide)
        return _cross_validate(turn, context, ladder)
    evidence = gather_evidence(turn, context.scale, request.most_edf, before.shape, before.own_edf)
    inflations = np.ones(1) if scoring.marginal else INFLATIONS
    factor = scoring.penalty_factor if scoring.marginal else 1.0
    each = [weigh(evidence, context.scale * n, factor, request.most_edf) for n in inflations]
    ladder = prior_ladder(turn, request, each, np.append(inflations, context.scale))
    if not scoring.marginal:
        piece, standing = _cross_validate(turn, context, ladder)
        leader = each[ladder.smoothings.index(standing.choice.smoothing)]
        return piece, replace(standing, shape=leader.likeliest())
    edf, choice = float(ladder.own_edfs[0]), _likeliest(turn, context, each[0])
    return ladder.average(np.ones(1), None), Standing(choice, edf, edf, each[0].likeliest())


def _likeliest(turn: Turn, context: Context, weighed: Weighed) -> Choice:
    """Describe an average by the marginal likelihoods of its heaviest shape, at each amplitude."""
    shape = 1 + int(np.argmax(weighed.weights[1:].sum(axis=1)))
    kept, data = weighed.kept[shape], weighed.evidence.data[shape]
    edfs, scores = np.append(0.0, kept.sum(axis=1)), np.append(0.0, weighed.scores[shape])
    apparent = np.append(0.0, -(kept * (2 - kept)) @ data**2)
    if (simple := int(np.argmax(weighed.shares))) < 2:
        # The constant, or the line, stands in the table for all that is as smooth.
        scores[0] = min(weighed.scores[0].min() if simple else 0.0, scores.min())
    smoothings = like_bandwidths(turn.site, edfs, context.request)
    table = np.column_stack(
        [[one.size for one in smoothings], edfs, apparent, scores, 0 * edfs + 1]
    )
    best = 0 if simple < 2 else 1 + int(np.argmin(scores[1:]))
    table[:, 3] = context.scale * scores - apparent
    shown = np.isfinite(scores) & (np.arange(len(edfs)) <= best + 6)
    shown &= (table[:, 0] != table[best, 0]) & np.isfinite(table[:, 0]) | (
        np.arange(len(edfs)) == best
    )
    return Choice(smoothings[best], table[shown][::-1], "evidence", relative=True)


def _cross_validate(turn: Turn, context: Context, ladder: Ladder) -> tuple[Piece, Standing]:
    request, site, values = context.request, turn.site, ladder.joint @ turn.partial
    leverages = np.einsum("cij,ji->ci", ladder.joint, turn.round_trip)
    edfs, apparent = leverages.sum(axis=1), turn.losses(values)
    if context.penalties.folds is None:
        penalty = context.penalties.by_rows(turn, leverages, context.scale, context.spent)
    else:
        penalty = context.penalties.by_groups(turn, ladder.joint, values)
        penalty += 2 * context.scale * context.spent
    penalty *= context.scoring.penalty_factor
    # Smoothers that feed one another more than they take out have no meaningful fixed point.
    allowed = (edfs > -0.5) & (edfs < ladder.own_edfs + 0.5) & np.isfinite(apparent + penalty)
    allowed &= ladder.own_edfs <= site.width * request.most_edf + 1e-6
    allowed[0] |= not allowed.any()
    shown = np.ones(len(edfs), dtype=bool)
    if context.judge is not None:
        shown = _judge(ladder, context.judge, allowed, apparent, penalty, request.sizes is not None)
    trials = [
        Trial(one.size, context.spent + edf, own, extra if ok else np.inf)
        for one, edf, own, extra, ok in zip(
            ladder.smoothings, edfs, apparent, penalty, allowed & shown, strict=True
        )
    ]
    rules = Rules(rounding=turn.model.rounding + 1e-8 * context.scale)
    best = rules.best(trials)
    weights, spread = np.eye(len(trials))[best], None
    if request.averaged:
        weights = _weights(trials, best, context)
        away = (values - weights @ values) * np.sqrt(weights)[:, None]
        spread = away.T @ away / context.scale
    piece = ladder.average(weights, spread)
    if spread is not None and not request.priors:
        spread = before_answers(turn, piece.operator, spread)
        piece = replace(piece, smoother=replace(piece.smoother, spread=spread))
    choice = _described(ladder.smoothings, trials, shown, best, penalty, rules, request)
    refits = context.judge is not None and context.scoring.refits
    own_edf = float(weights @ ladder.own_edfs) / site.width
    return piece, Standing(replace(choice, relative=not refits), float(weights @ edfs), own_edf)


def _judge(
    ladder: Ladder, judge: Judge, allowed: Floats, apparent: Floats, penalty: Floats, every: bool
) -> Floats:
    """Put the rows' own scores in place of the best candidates'. Returns which were scored."""
    order = np.argsort(np.where(allowed, apparent + penalty, np.inf), kind="stable")[
        : allowed.sum()
    ]
    scored, waiting = np.zeros(len(allowed), dtype=bool), list(order if every else order[:STANDING])
    while waiting:
        for number in waiting:
            piece = ladder.average(np.eye(len(allowed))[number], None)
            (apparent[number], penalty[number]), scored[number] = judge(piece), True
        best = int(
            np.argmin(np.where(scored, np.nan_to_num(apparent + penalty, nan=np.inf), np.inf))
        )
        near = range(max(best - 2, 0), min(best + 2, len(allowed)))
        waiting = [number for number in near if allowed[number] and not scored[number]]
    return scored


def _weights(trials: list[Trial], best: int, context: Context) -> Floats:
    unit = max(unit_of(trials[best]) / context.scoring.penalty_factor, 1e-12 * context.scale)
    scores = np.nan_to_num([trial.score for trial in trials], nan=np.inf, posinf=np.inf)
    # Subtracting, not cutting, keeps the average continuous in the data.
    weights = np.exp(np.minimum(scores[best] - scores, 0.0) / (TEMPERATURE * unit)) - LEAST_WEIGHT
    return weights.clip(0.0) / weights.clip(0.0).sum()


def _described(
    smoothings: list[Smoothing],
    trials: list[Trial],
    shown: Floats,
    best: int,
    penalty: Floats,
    rules: Rules,
    request: Request,
) -> Choice:
    """Tabulate the candidates that differ from the winner in size alone."""
    leader = smoothings[best]
    same = [
        number
        for number, one in enumerate(smoothings)
        if replace(one, size=leader.size) == leader and shown[number]
        if one.size != leader.size or number == best
    ]
    method = "average" if request.averaged else "search" if request.sizes is None else "candidates"
    choice = choose([trials[number] for number in same], rules, leader, method)
    choice.table[:, 3] = penalty[same][::-1]
    at_end = same[0 if choice.end == "largest" else -1] in (0, len(smoothings) - 1)
    capped = np.isfinite(request.most_edf) and choice.end == "smallest"
    return replace(choice, end=None if request.averaged or capped or not at_end else choice.end)
