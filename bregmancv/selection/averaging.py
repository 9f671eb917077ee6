"""The accurate preset: each coefficient averages its own bandwidths and degrees.

Coefficients take turns. In its turn, one is refitted with every candidate smoother while the
others respond to it, and the candidates are weighted by their scores.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, chunks
from ..engine.backfit import damped
from ..engine.blended import fit_blended, predictor_of, working_sums
from ..engine.fit import Blend, Blends, ModelFit
from ..engine.grids import Grid, lay_grids
from ..engine.linear import Piece, blend_ridge, solve_system, term_pieces
from ..engine.operators import centred, local_operators
from ..engine.problem import Problem
from ..engine.sparse import SparseRows
from ..engine.term import row_share
from ..engine.windows import Smoothing
from ..progress import track
from .candidates import adapt, bulk_ends, candidate_nodes, candidate_smoothings
from .criteria import Scoring, approximate_penalty, odds, row_losses
from .trials import isolated_rows
from .tuning import Choice, Request, tune

CYCLES = 2
# A candidate whose score is worse by this many dispersions gets 1 / e of the weight.
TEMPERATURE = 4.0
LEAST_WEIGHT = 0.02
SCANT_SHARE = 0.03
# Leverages here are approximate, and one that strayed to 1 would decide every weight.
MOST_LEVERAGE = 0.95
# Past this many nodes, a candidate is solved jointly with the other curves only if it is among
# the best few when they merely respond to it a few times.
MANY_NODES, CONTENDERS, RESPONSES = 150, 8, 4


@dataclass(frozen=True)
class _Round:
    """The working model that one cycle shares."""

    problem: Problem
    scoring: Scoring
    design: SparseRows
    information: Floats
    gram: Floats
    sums: Floats
    # The part of the linear predictor that the node values, read linearly, do not hold.
    base: Floats
    # Each row's weight in the score: none for a far outlier, which must not choose for the rest.
    votes: Floats


@dataclass(frozen=True)
class _Turn:
    """One coefficient's view of a round, in which all else responds to it."""

    places: Ints
    # From summed scores to all node values, without this coefficient.
    rest: Floats
    # From this coefficient's values to all node values, and back to its own scores.
    lift: Floats
    echo: Floats
    # What the rest leaves of its scores, and of its Gram matrix.
    partial: Floats
    round_trip: Floats


def _turn(work: _Round, places: Ints, others: list[Piece]) -> _Turn:
    gram = work.gram
    rest = solve_system(gram, others, len(work.problem.constants.columns))[0]
    lift, lower = -rest @ gram[:, places], -gram[places] @ rest
    echo = -gram[places] @ lift
    lift[places] = lower[:, places] = np.eye(len(places))
    return _Turn(places, rest, lift, echo, lower @ work.sums, lower @ gram @ lift)


def _joint(turn: _Turn, operator: Floats) -> Floats:
    """Return a candidate's operator once the rest has responded in full."""
    return np.linalg.solve(np.eye(len(operator)) - (1 - 1e-10) * operator @ turn.echo, operator)


def _summarise(turn: _Turn, operator: Floats, responses: int = 0) -> Floats:
    """Return a candidate's node values, its leverage at the nodes, and the edf that it adds."""
    values = operator @ turn.partial
    for _ in range(responses):
        values = operator @ (turn.partial + turn.echo @ values)
    added = np.einsum("ij,ji->", operator, turn.round_trip)
    return np.concatenate([values, np.diag(operator).clip(0.0), [added]])


def _score_candidates(work: _Round, turn: _Turn, operators: list[Floats]) -> Floats:
    """Return each candidate's edf, apparent error and penalty."""
    if len(turn.places) <= MANY_NODES:
        return _scores(work, turn, [_summarise(turn, _joint(turn, one)) for one in operators])
    rough = _scores(work, turn, [_summarise(turn, one, RESPONSES) for one in operators])
    best = np.argsort(rough[:, 1] + rough[:, 2])[:CONTENDERS]
    exact = _scores(work, turn, [_summarise(turn, _joint(turn, operators[n])) for n in best])
    rough += exact[0] - rough[best[0]]
    rough[best] = exact
    return rough


def _scores(work: _Round, turn: _Turn, summaries: list[Floats]) -> Floats:
    problem, design, places, count = work.problem, work.design, turn.places, len(summaries)
    own, leverage, (added,) = np.split(np.transpose(summaries), [len(places), 2 * len(places)])
    values = (turn.rest @ work.sums)[:, None] + turn.lift @ own
    rest_leverage = (work.information * design.forms(turn.rest)).clip(0.0, 1.0)
    matrix, chosen = design.matrix(), np.zeros(design.size)
    # A coefficient's node shares add up to its column in every row.
    chosen[places] = 1.0
    shares = design.matrix(work.information * (1 - rest_leverage) * (matrix @ chosen))
    # Leverage at the nodes, scaled so that it adds up to each candidate's edf.
    diagonal = np.zeros((design.size, count))
    diagonal[places] = leverage
    diagonal *= added.clip(0.0) / (np.asarray(shares.sum(axis=0)).ravel() @ diagonal + 1e-300)
    table = np.zeros((count, 3))
    table[:, 0] = rest_leverage.sum() + added
    for rows in chunks(problem.count, 2**16 // count):
        predictor = (matrix[rows] @ values).T + work.base[rows]
        factor = odds(np.minimum((shares[rows] @ diagonal).T + rest_leverage[rows], MOST_LEVERAGE))
        arrays = (problem.family, work.scoring.loss, problem.response[rows], predictor)
        table[:, 1] += row_losses(*arrays) @ work.votes[rows]
        table[:, 2] += approximate_penalty(*arrays, factor) @ work.votes[rows]
    table[:, 2] *= work.scoring.penalty_factor
    return table


def _weights(table: Floats, scoring: Scoring) -> Floats:
    scores = np.nan_to_num(table[:, 1] + table[:, 2], nan=np.inf)
    best = int(np.argmin(scores))
    unit = table[best, 2] / (2 * scoring.penalty_factor * max(table[best, 0], 1.0))
    weights = np.exp(
        (scores[best] - scores) / (TEMPERATURE * max(unit, 1e-9 * scores[best], 1e-200))
    )
    # Subtracting, not cutting, keeps the blend continuous in the data.
    weights = np.maximum(weights - LEAST_WEIGHT, 0.0)
    return weights / weights.sum()


def _choice(candidates: list[Smoothing], table: Floats, weights: Floats) -> Choice:
    """Describe a blend by its heaviest candidate, and the scores at that degree."""
    leader = candidates[int(np.argmax(weights))]
    same = [
        n
        for n, one in enumerate(candidates)
        if (one.degree, one.nearest) == (leader.degree, leader.nearest)
    ]
    rows = sorted([candidates[n].size, *table[n], 1.0] for n in same)
    return Choice(leader, np.array(rows), "average")


def _reweigh(
    work: _Round, grid: Grid, turn: _Turn, request: Request, ends: Floats
) -> tuple[Blend, Floats, Choice]:
    """Blend one coefficient's candidates. Also return the blend's operator."""
    own = work.gram[np.ix_(turn.places, turn.places)]
    candidates = candidate_smoothings(grid, request, ends)
    adaptation = adapt(grid, request, ends, own.sum(axis=0))
    found = local_operators(grid, own, candidates, blend_ridge(work.problem, grid), adaptation)
    operators = [centred(grid, operator) for operator, _ in found]
    table = _score_candidates(work, turn, operators)
    weights = _weights(table, work.scoring)
    kept = np.flatnonzero(weights)
    blend = Blend(tuple(candidates[n] for n in kept), tuple(weights[kept].tolist()), adaptation)
    operator = np.sum([weights[n] * operators[n] for n in kept], axis=0)
    return blend, operator, _choice(candidates, table, weights)


def _bulk(problem: Problem) -> tuple[list[Floats], Floats]:
    """Return the ends of each index without its far outliers, and the rows' votes."""
    ends, votes = [], np.array(problem.weights)
    for term in problem.terms:
        isolated, order = isolated_rows(term.layout), term.layout.order
        votes[isolated if order is None else order[isolated]] = 0.0
        ends.append(bulk_ends(term, isolated))
    return ends, votes


def pilot_for_averaging(
    problem: Problem, requests: list[Request], scoring: Scoring
) -> ModelFit | None:
    """Fit one bandwidth to each term, for `average` to start from. None if it does not apply."""
    settings = problem.settings
    if scoring.criterion != "acv" or settings.solver != "newton" or settings.evaluation == "exact":
        return None
    if all(request.sizes is not None and len(request.sizes) == 1 for request in requests):
        return None
    quick = replace(problem, settings=settings.loosened(1e-2))
    linear = [replace(r, degrees=(min(r.degrees, key=lambda d: abs(d - 1)),)) for r in requests]
    pilot = tune(quick, linear, replace(scoring, penalty_factor=1.0))[0]
    # Where a column is absent from part of the range, only a joint fit can say so.
    pairs = zip(problem.terms, pilot.terms, strict=True)
    scant = sum(row_share(term.layout, fit, fit.fits.scant).sum() for term, fit in pairs)
    return pilot if scant <= SCANT_SHARE * problem.count else None


def average(
    problem: Problem, requests: list[Request], scoring: Scoring, pilot: ModelFit
) -> tuple[ModelFit, list[Choice]]:
    """Blend smoothers for every coefficient, starting from a fit with one bandwidth per term."""
    pilots = [plan for plan in pilot.plans if isinstance(plan, Smoothing)]
    ends, votes = _bulk(problem)
    grids, design = lay_grids(problem, candidate_nodes(problem.terms, pilots, ends))
    blends = [
        [Blend((plan,), (1.0,))] * grid.places.shape[1]
        for plan, grid in zip(pilots, grids, strict=True)
    ]
    jobs = [(n, column) for n, blend in enumerate(blends) for column in range(len(blend))]

    def plans() -> list[Blends]:
        return [Blends(grid.nodes, tuple(each)) for grid, each in zip(grids, blends, strict=True)]

    predictor, values = pilot.predictor, None
    choices: list[Choice] = []
    offset = np.zeros(problem.count) if problem.offset is None else problem.offset
    for _ in track(range(CYCLES), CYCLES, "Averaging", problem.settings.progress):
        information, sums = working_sums(problem, design, predictor, values)
        base = offset if values is None else predictor - design.matrix() @ values
        gram, choices = design.gram(information), []
        work = _Round(problem, scoring, design, information, gram, sums, base, votes)
        by_term = zip(grids, plans(), strict=True)
        pieces = [p for grid, plan in by_term for p in term_pieces(problem, grid, gram, plan, None)]
        for job, (n, column) in enumerate(jobs):
            turn = _turn(work, pieces[job].places, pieces[:job] + pieces[job + 1 :])
            blends[n][column], operator, choice = _reweigh(
                work, grids[n], turn, requests[n], ends[n]
            )
            pieces[job] = replace(pieces[job], operator=operator)
            choices.append(choice)
        target = solve_system(gram, pieces, len(problem.constants.columns))[0] @ sums
        reached = predictor_of(problem, grids, target)
        share = damped(problem, predictor, reached)
        predictor = predictor + share * (reached - predictor)
        values = target if share == 1 else None
    return fit_blended(problem, plans(), predictor), choices
