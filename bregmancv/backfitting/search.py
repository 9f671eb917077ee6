"""Choose every term's smoother, in rounds: a pass over the rows, then a turn for each piece."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import warn
from ..kernels.grid import Grid
from ..model.estimates import Blend, Plan, Smoothing
from ..model.problem import Problem, Term
from ..nodes.design import NodeDesign, lay_design
from ..nodes.grids import AFFORDABLE, even_grid, first_counts, fitted_grids
from ..progress import track
from ..selection.choice import Choice, Request
from ..selection.criteria import RESAMPLED, Scoring, row_errors
from ..selection.resampling import draws_from
from ..threads import one_blas_thread
from .candidates import first_smoothing
from .fit import AdditiveFit, fit_glm
from .penalties import Penalties, deal_folds
from .pieces import Piece, make_pieces, sites
from .resolution import finer_grid, hidden_cells, is_crowded, move, split_grid
from .scoring import (
    Position,
    absorb,
    advance,
    furthest,
    is_stale,
    solve,
    starting_position,
    step_of,
    with_variances,
)
from .system import System
from .turns import WorkingModel
from .weighing import Context, Judge, Standing, take_turn

ROUNDS = 14
# Turns begin once a step is shorter than this many standard errors for each root of a row.
NEAR = 0.25
# And no row moves by more than this. A mean that is far too high comes down by 1 at each step.
CALM = 0.9
# A round has settled a piece if its degrees of freedom moved by under this share, or a quarter.
SETTLED = 0.25
# The change in the rows' information that calls for a new Gram matrix, while searching.
STALE = 0.1
# In standard errors. A score is unchanged to about this much of a unit of deviance.
JUDGED_TOL = 1e-2
# Exact evaluation is a dense system, which past this many node values takes minutes and gigabytes.
MOST_EXACT = 6000


@dataclass
class _Search:
    """A search as it goes."""

    position: Position
    plans: tuple[Plan, ...]
    requests: list[Request]
    standings: list[Standing]
    scoring: Scoring
    folds: Ints | None
    # The last system, and the rows' information in it.
    held: tuple[System, Floats] | None = None

    def system(self) -> System:
        """Expand about the position, with the smoothers as they stand."""
        position, design = self.position, self.position.design
        same = self.held and self.held[0].absorbed.design is design
        if not (self.held and same) or is_stale(position, self.held[1], STALE):
            gram = design.gram(position.rows[1])
            pieces = make_pieces(design, self.plans, gram.dense, position.scale, widen=True)
            self.held = System(absorb(position, gram), pieces), position.rows[1]
        self.held = with_variances(position, self.held[0]), self.held[1]
        return self.held[0]

    def approach(self, system: System, near: float) -> None:
        """Move to a system's solution, and on until the rows' working responses can be trusted."""
        problem = self.position.design.problem
        for _ in range(ROUNDS):
            before, (step, moved) = self.position, step_of(self.position, system)
            self.position = advance(before, system, step)
            close = problem.family.form == "linear" or moved < near * np.sqrt(problem.count)
            if close and furthest(before, self.position) < CALM:
                break
            system = self.system()

    def turns(self, system: System, wide: set[int], judged: bool = False) -> System:
        """Give each piece a turn. Terms in `wide` scan all sizes."""
        position, problem = self.position, self.position.design.problem
        sums, squares = position.working(system.absorbed.whole)
        model = WorkingModel(system.absorbed, sums, squares, system.pieces)
        penalties, plans = Penalties(position, system, self.folds), [*map(list, self.plans)]
        for at, site in enumerate(piece.site for piece in system.pieces):
            if (request := self.requests[site.number]).fixed:
                continue
            spent = len(problem.constants.names) + sum(one.edf for one in self.standings)
            # The dispersion falls from that of the pass as the working sum of squares does.
            fall = max(model.loss(model.values), model.rounding) / (position.pearson + 1e-300)
            scale = position.dispersion * fall * problem.count / max(problem.count - spent, 1.0)
            context = Context(
                request,
                self.scoring,
                penalties,
                max(scale, position.least_scale),
                spent - self.standings[at].edf,
                site.number in wide,
                self._judge(plans) if judged else None,
            )
            turn = model.turn(at)
            piece, self.standings[at] = take_turn(turn, context, self.standings[at])
            model.change(at, piece, turn)
            plans[site.number][site.columns.start // site.width] = piece.smoother
        self.plans = tuple(map(tuple, plans))
        assert self.held is not None
        self.held = System(system.absorbed, model.pieces), self.held[1]
        return self.held[0]

    def _judge(self, plans: list[list]) -> Judge:
        """Return what scores a candidate on the rows, by fitting the whole model with it."""
        design, scoring, draws = self.position.design, self.scoring, None
        problem = design.problem
        loose = replace(problem.settings.loosened(JUDGED_TOL), progress=False, solver="newton")
        design = replace(
            design, problem=replace(problem, settings=replace(loose, evaluation="mesh"))
        )

        def fitted(own: list[list]) -> AdditiveFit:
            estimates = solve(replace(self.position, design=design), tuple(map(tuple, own)))
            return AdditiveFit(design.problem, estimates).knowing(design=design)

        if scoring.criterion in RESAMPLED:
            draws = draws_from(fitted(plans), scoring.criterion)

        def judge(piece: Piece) -> tuple[float, float]:
            trial, site = [*map(list, plans)], piece.site
            trial[site.number][site.columns.start // site.width] = piece.smoother
            apparent, penalty = row_errors(fitted(trial), scoring, draws)
            return float(apparent.sum()), scoring.penalty_factor * float(penalty.sum())

        return judge

    def refine(self, thorough: bool) -> dict[int, float]:
        """Give more nodes to the terms that need them, and say by what factor each grew.

        Residuals are searched for finer structure where nodes are crowded, or if `thorough`.
        """
        assert self.held is not None
        position, design, everyone = self.position, self.position.design, self.held[0].pieces

        def wanted(number: int) -> Grid:
            block, request = design.blocks[number], self.requests[number]
            pieces = [piece for piece in everyone if piece.site.number == number]
            by_node = [np.einsum("ij,ji->i", piece.operator, piece.site.own) for piece in pieces]
            edfs = np.reshape(by_node, (-1, block.grid.size)) * (request.sizes is None)
            free, edf = request.sizes is None and request.most_edf == np.inf, edfs.sum(axis=1).max()
            looks = free and (thorough or is_crowded(block, edf))
            grid = finer_grid(block, edf, hidden_cells(position, block) if looks else 0)
            split = request.priors and grid is block.grid
            return split_grid(position, pieces, edfs) if split else grid

        grids = design.problem.each(wanted, range(len(design.blocks)))
        self.position, self.plans = move(self.position, self.plans, grids)
        pairs = enumerate(zip(grids, design.blocks, strict=True))
        return {n: grid.size / old.grid.size for n, (grid, old) in pairs if grid is not old.grid}

    def settle(self) -> None:
        """Run rounds until no piece's smoothness changes."""
        problem = self.position.design.problem
        self.approach(self.system(), NEAR)
        wide = set(range(len(self.plans)))
        for number in track(range(ROUNDS), None, "Smoothness", problem.settings.progress):
            before = np.array([standing.edf for standing in self.standings])
            noise = self.position.scale
            self.approach(self.turns(self.system(), wide), np.inf)
            after = np.array([standing.edf for standing in self.standings])
            # Allowing more with each round ends a cycle between two choices that score alike.
            slack = (0.25 + SETTLED * after) * max(number, 1)
            steady = not wide and bool((np.abs(after - before) < slack).all())
            # Where there is hardly any noise, each round finds less of it.
            steady &= self.position.scale > noise / 2
            grown = self.refine(thorough=steady) if number < ROUNDS - 1 else {}
            if steady and not grown:
                break
            wide = {term for term, factor in grown.items() if factor > 2}
        if not self.scoring.on_nodes(problem.family):
            self.approach(self.turns(self.system(), set(), judged=True), np.inf)


def _first_grid(term: Term, request: Request) -> Grid:
    finest = np.inf if request.sizes is None else min(request.sizes)
    if request.nearest:
        finest *= term.summaries[0].extent / 2
    return even_grid(term, first_counts(term, finest, request.aspect or 1.0, request.priors))


def _begin(problem: Problem, requests: list[Request], scoring: Scoring) -> _Search:
    pairs = zip(problem.terms, requests, strict=True)
    design = lay_design(problem, problem.each(lambda pair: _first_grid(*pair), pairs))
    counts = [t.width if r.averaged else 1 for t, r in zip(problem.terms, requests, strict=True)]
    plans: list[list[Blend]] = [[] for _ in requests]
    standings = []
    for site in sites(design, counts, np.zeros((0, 0)), 1.0):
        request = requests[site.number]
        smoothing = first_smoothing(site, request)
        plans[site.number].append(Blend.of(smoothing))
        choice = (
            request.fixed_choice() if request.fixed else Choice(smoothing, np.zeros(0), "search")
        )
        standings.append(Standing(choice, 3.0 * site.width, 0.0))
    folds = deal_folds(problem) if scoring.criterion == "group" and requests else None
    start = starting_position(design)
    return _Search(start, tuple(map(tuple, plans)), requests, standings, scoring, folds)


def _finest(plan: Plan) -> Smoothing | None:
    """Return the narrowest local polynomial that matters in a plan, if it has any."""
    blends = [smoother for smoother in plan if isinstance(smoother, Blend)]
    heavy = [
        one
        for blend in blends
        for one, weight in zip(blend.smoothings, blend.weights[:, 0], strict=True)
        if weight >= 0.3 * blend.weights.max()
    ]
    return min(heavy, key=lambda one: one.size, default=None)


def _final_grids(design: NodeDesign, plans: tuple[Plan, ...]) -> list[Grid]:
    """Give local polynomials nodes that follow their windows. Priors keep theirs."""
    terms, grids = design.problem.terms, [block.grid for block in design.blocks]
    if design.problem.settings.evaluation == "exact":
        sizes = [t.width * np.prod([len(o.values) for o in t.summaries]) for t in terms]
        if sum(sizes) <= MOST_EXACT and all(o.complete for t in terms for o in t.summaries):
            return [Grid(tuple(o.values for o in t.summaries), t.periods) for t in terms]
        warn(
            f"Exact evaluation of this model needs more than {MOST_EXACT:,} local fits solved "
            "together, so a fine mesh was used. Round the indexes, or leave evaluation out."
        )
    finest = {number: one for number, plan in enumerate(plans) if (one := _finest(plan))}
    kept = sum(b.placement.size for n, b in enumerate(design.blocks) if n not in finest)
    spare = max(AFFORDABLE - kept, AFFORDABLE // 2)
    fitted = fitted_grids([terms[number] for number in finest], list(finest.values()), spare)
    for number, grid in zip(finest, fitted, strict=True):
        if not all(map(np.array_equal, grid.nodes, grids[number].nodes)):
            grids[number] = grid
    return grids


def tune(
    problem: Problem, requests: list[Request], scoring: Scoring
) -> tuple[AdditiveFit, list[Choice]]:
    """Choose each term's smoother, and make the final fit."""
    if not (problem.terms or problem.randoms):
        return fit_glm(problem), []
    with one_blas_thread():
        search = _begin(problem, requests, scoring)
        if not all(request.fixed for request in requests):
            search.settle()
        grids = _final_grids(search.position.design, search.plans)
        position, plans = move(search.position, search.plans, grids)
        choices, gram = [standing.choice for standing in search.standings], None
        if search.held and search.held[0].absorbed.design is position.design:
            gram = None if is_stale(position, search.held[1]) else search.held[0].absorbed.whole
        del search
        return AdditiveFit(problem, solve(position, plans, gram)), choices
