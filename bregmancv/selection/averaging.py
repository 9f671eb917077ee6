"""The accurate preset: each coefficient averages its own bandwidths and degrees.

Coefficients take turns. In its turn, one is refitted with every candidate smoother while the
others respond to it, and the candidates are weighted by their scores.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, chunks
from ..engine.blended import damped, fit_blended, predictor_of, working_sums
from ..engine.fit import Blend, Blends, ModelFit
from ..engine.linear import (
    Grid,
    Piece,
    blend_ridge,
    centred,
    lay_grids,
    local_operator,
    solve_system,
    term_pieces,
)
from ..engine.mesh import place_nodes
from ..engine.problem import Problem, Term
from ..engine.sparse import SparseRows
from ..engine.windows import Smoothing, asked_widths, neighbour_distance
from ..progress import track
from .criteria import Scoring, approximate_penalty, odds, row_losses
from .tuning import Choice, Request

CYCLES = 2
# A candidate whose score is worse by this many dispersions gets 1 / e of the weight.
TEMPERATURE = 4.0
LEAST_WEIGHT = 0.02
SIZE_RATIO = 1.4
NODES = 48
MOST_NODE_VALUES = 1500


@dataclass(frozen=True)
class _Round:
    """The working model that one cycle shares."""

    problem: Problem
    scoring: Scoring
    design: SparseRows
    predictor: Floats
    information: Floats
    gram: Floats
    sums: Floats
    # The part of the linear predictor that the node values, read linearly, do not hold.
    base: Floats


def _nodes(term: Term, pilot: Smoothing, coarseness: float) -> Floats:
    """Resolve the pilot's windows, the whole range, and wherever the rows are dense."""
    layout = term.layout
    index = layout.index
    if len(layout.distinct) <= NODES:
        return layout.distinct

    def spacing(centres: Floats) -> Floats:
        crowd = neighbour_distance(index, centres, len(index) // 16 + 1)
        crowd = np.maximum(crowd, neighbour_distance(layout.distinct, centres, 2))
        wide = asked_widths(layout, centres, pilot, term.kernel) * term.kernel.breadth
        return coarseness * np.minimum(np.minimum(wide / 3, np.ptp(index[[0, -1]]) / NODES), crowd)

    return layout.distinct[place_nodes(layout.distinct, spacing)]


def _candidates(grid: Grid, request: Request) -> list[Smoothing]:
    """List smoothers from a few nodes wide up to global polynomials, the constant included."""
    nodes, kernel = grid.nodes, grid.term.kernel
    degrees = [degree for degree in request.degrees if degree < len(nodes)]
    if request.sizes is not None:
        return [
            Smoothing(size, degree, request.nearest) for degree in degrees for size in request.sizes
        ]
    if request.nearest:
        largest, smallest = 1.0, 4 / len(nodes)
    else:
        largest = 1.5 * float(np.ptp(nodes)) / kernel.breadth
        smallest = max(1.5 * float(np.median(np.diff(nodes))) / kernel.breadth, 1e-4 * largest)
    sizes = largest / SIZE_RATIO ** np.arange(
        max(np.log(largest / smallest) / np.log(SIZE_RATIO), 1)
    )
    local = [degree for degree in degrees if degree or len(degrees) == 1]
    found = [Smoothing(np.inf, degree) for degree in degrees]
    return found + [
        Smoothing(float(size), degree, request.nearest) for degree in local for size in sizes
    ]


def _score_candidates(
    work: _Round, grid: Grid, places: Ints, others: list[Piece], candidates: list[Smoothing]
) -> tuple[Floats, list[Floats]]:
    """Return each candidate's edf, apparent error and penalty, and its operator."""
    problem, gram, design = work.problem, work.gram, work.design
    rest = solve_system(gram, others, len(problem.constants.columns))[0]
    lift = -rest @ gram[:, places]
    echo = -gram[places] @ lift
    lift[places] = np.eye(len(places))
    lower = -gram[places] @ rest
    lower[:, places] = np.eye(len(places))
    round_trip, partial = lower @ gram @ lift, lower @ work.sums
    ridge, own = blend_ridge(problem, grid), gram[np.ix_(places, places)]
    operators = [centred(grid, local_operator(grid, own, one, ridge)[0]) for one in candidates]
    joint = np.array(
        [np.linalg.solve(np.eye(len(places)) - (1 - 1e-10) * one @ echo, one) for one in operators]
    )
    values = (rest @ work.sums)[:, None] + lift @ (joint @ partial).T
    added = np.einsum("kij,ji->k", joint, round_trip)
    # Leverage at the nodes, scaled so that it adds up to each candidate's exact edf.
    diagonal = np.zeros((len(gram), len(candidates)))
    diagonal[places] = np.einsum("kii->ik", joint).clip(0.0)
    rest_leverage = work.information * design.forms(rest)
    column = _own_column(design, places)
    shares = design.matrix(work.information * column)
    diagonal *= added.clip(0.0) / (np.asarray(shares.sum(axis=0)).ravel() @ diagonal + 1e-300)
    table = np.zeros((len(candidates), 3))
    table[:, 0] = rest_leverage.sum() + added
    matrix, loss = design.matrix(), work.scoring.loss
    for rows in chunks(problem.count, 2**16 // len(candidates)):
        predictor = (matrix[rows] @ values).T + work.base[rows]
        factor = odds((shares[rows] @ diagonal).T + rest_leverage[rows])
        arrays = (problem.family, loss, problem.response[rows], predictor)
        weights = np.array(problem.weights[rows])
        table[:, 1] += row_losses(*arrays) @ weights
        table[:, 2] += work.scoring.penalty_factor * approximate_penalty(*arrays, factor) @ weights
    return table, operators


def _own_column(design: SparseRows, places: Ints) -> Floats:
    """Recover a coefficient's column: its node shares add up to it in every row."""
    chosen = np.zeros(design.size)
    chosen[places] = 1.0
    return design.matrix() @ chosen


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


def average(
    problem: Problem, requests: list[Request], scoring: Scoring, pilot: ModelFit
) -> tuple[ModelFit, list[Choice]]:
    """Blend smoothers for every coefficient, starting from a fit with one bandwidth per term."""
    plans = [plan for plan in pilot.plans if isinstance(plan, Smoothing)]
    for coarseness in 1.5 ** np.arange(40):
        nodes = [
            _nodes(term, plan, coarseness) for term, plan in zip(problem.terms, plans, strict=True)
        ]
        if (
            sum(len(at) * len(t.block.columns) for at, t in zip(nodes, problem.terms, strict=True))
            <= MOST_NODE_VALUES
        ):
            break
    grids, design = lay_grids(problem, nodes)
    jobs = [(n, places) for n, grid in enumerate(grids) for places in grid.places.T]
    blends = [Blend((plans[n],), (1.0,)) for n, _ in jobs]
    candidates = [_candidates(grids[n], requests[n]) for n, _ in jobs]
    choices: dict[int, Choice] = {}

    def gathered() -> list[Blends]:
        return [
            Blends(grid.nodes, tuple(b for b, job in zip(blends, jobs, strict=True) if job[0] == n))
            for n, grid in enumerate(grids)
        ]

    predictor, values = pilot.predictor, None
    offset = np.zeros(problem.count) if problem.offset is None else problem.offset
    for _ in track(range(CYCLES), CYCLES, "Averaging", problem.settings.progress):
        information, sums = working_sums(problem, design, predictor, values)
        base = offset if values is None else predictor - design.matrix() @ values
        work = _Round(
            problem, scoring, design, predictor, information, design.gram(information), sums, base
        )
        pieces = [
            piece
            for grid, plan in zip(grids, gathered(), strict=True)
            for piece in term_pieces(problem, grid, work.gram, plan, None)
        ]
        for job, (number, places) in enumerate(jobs):
            others = pieces[:job] + pieces[job + 1 :]
            table, operators = _score_candidates(
                work, grids[number], places, others, candidates[job]
            )
            weights = _weights(table, scoring)
            kept = np.flatnonzero(weights)
            blends[job] = Blend(
                tuple(candidates[job][n] for n in kept), tuple(weights[kept].tolist())
            )
            pieces[job] = replace(
                pieces[job], operator=np.sum([weights[n] * operators[n] for n in kept], axis=0)
            )
            choices[job] = _choice(candidates[job], table, weights)
        target = solve_system(work.gram, pieces, len(problem.constants.columns))[0] @ sums
        reached = predictor_of(problem, grids, target)
        share = damped(problem, predictor, reached)
        predictor, values = (
            predictor + share * (reached - predictor),
            target if share == 1 else None,
        )
    return fit_blended(problem, gathered(), predictor), list(choices.values())
