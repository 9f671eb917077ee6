"""Choose every term's smoother, in rounds: a pass over the rows, then an update of each block."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..kernels.grid import Grid
from ..model.estimates import Blend, Plan
from ..model.problem import Problem
from ..model.terms import Term
from ..nodes.design import lay_design
from ..nodes.folds import deal_folds
from ..nodes.grids import even_grid, first_counts
from ..progress import track
from ..selection.choice import Choice, Request
from ..selection.criteria import RESAMPLED, Scoring, row_errors
from ..selection.resampling import draws_from
from ..threads import one_blas_thread
from .averaging import Context, RowCriterion, Selection, select_smoother
from .candidates import first_smoothing
from .concurvity import with_exact_trends
from .final import final_grids, fit_on, with_surfaces_checked
from .fit import AdditiveFit, fit_glm
from .limits import UNSETTLED, refuse_runaway, term_warnings
from .penalties import Penalties
from .resolution import finer_grid, hidden_cells, is_crowded, move, surface_grid
from .scoring import (
    Iterate,
    absorb,
    advance,
    first_iterate,
    furthest,
    is_stale,
    solve,
    step_of,
    with_variances,
)
from .smoothers import SmootherBlock, make_smoothers
from .system import System
from .updates import WorkingModel

ROUNDS = 14
# Block updates begin once a step is shorter than this many standard errors for each root of a row.
NEAR = 0.25
# And no row moves by more than this. A mean that is far too high comes down by 1 at each step.
CALM = 0.9
# A round has settled a block if its degrees of freedom moved by under this share, or a quarter.
SETTLED = 0.25
# The change in the rows' information that calls for a new Gram matrix, while searching.
STALE = 0.1
# In standard errors. A score on the rows is unchanged to about this much of a unit of deviance.
SCORED_TOL = 1e-2


def _with_smoother(plans: tuple[Plan, ...], smoother: SmootherBlock) -> tuple[Plan, ...]:
    changed = [list(plan) for plan in plans]
    changed[smoother.component.number][smoother.component.place_in_plan] = smoother.spec
    return tuple(map(tuple, changed))


@dataclass
class _Search:
    """A search as it goes."""

    iterate: Iterate
    plans: tuple[Plan, ...]
    requests: list[Request]
    # One for each smoother of the plans.
    selections: list[Selection]
    scoring: Scoring
    folds: Ints | None
    # The last system, and the rows' information in it.
    held: tuple[System, Floats] | None = None

    def system(self) -> System:
        """Expand the likelihood about the iterate, with the smoothers as they stand."""
        iterate, design = self.iterate, self.iterate.design
        same = self.held and self.held[0].absorbed.design is design
        if not (self.held and same) or is_stale(iterate, self.held[1], STALE):
            gram = design.gram(iterate.rows[1])
            smoothers = make_smoothers(design, self.plans, gram.dense, iterate.scale, widen=True)
            self.held = System(absorb(iterate, gram), smoothers), iterate.rows[1]
        self.held = with_variances(iterate, self.held[0]), self.held[1]
        return self.held[0]

    def approach(self, system: System, near: float) -> None:
        """Move to a system's solution, and on until the rows' working responses can be trusted."""
        problem = self.iterate.design.problem
        for _ in range(ROUNDS):
            before, (step, moved) = self.iterate, step_of(self.iterate, system)
            self.iterate = advance(before, system, step)
            close = problem.glm.form == "linear" or moved < near * np.sqrt(problem.count)
            if close and furthest(before, self.iterate) < CALM:
                break
            system = self.system()

    def update_blocks(self, system: System, wide: set[int], on_rows: bool = False) -> System:
        """Choose each block's smoother, one after another. Terms in `wide` scan all sizes."""
        iterate, problem = self.iterate, self.iterate.design.problem
        model = WorkingModel(system, *iterate.working(system.absorbed.whole))
        penalties = Penalties(iterate, system, self.folds)
        for place, component in enumerate(one.component for one in system.smoothers):
            if (request := self.requests[component.number]).fixed:
                continue
            before = self.selections[place]
            spent = len(problem.constants.names) + sum(one.edf for one in self.selections)
            # The dispersion falls from that of the pass as the working sum of squares does.
            fall = max(model.loss(model.values), model.rounding) / (iterate.pearson + 1e-300)
            scale = iterate.dispersion * fall * problem.count / max(problem.count - spent, 1.0)
            context = Context(
                request,
                self.scoring,
                penalties,
                max(scale, iterate.least_scale),
                spent - before.edf,
                component.number in wide,
                self._row_criterion() if on_rows else None,
            )
            update = model.block_update(place)
            smoother, self.selections[place] = select_smoother(update, context, before)
            model.change(place, smoother, update)
            self.plans = _with_smoother(self.plans, smoother)
        assert self.held is not None
        self.held = System(system.absorbed, model.smoothers), self.held[1]
        return self.held[0]

    def _row_criterion(self) -> RowCriterion:
        """Return what scores a candidate on the rows, by fitting the whole model with it."""
        scoring, problem, draws = self.scoring, self.iterate.design.problem, None
        loose = problem.settings.loosened(SCORED_TOL)
        loose = replace(loose, progress=False, solver="newton", evaluation="mesh", tol_given=False)
        design = replace(self.iterate.design, problem=replace(problem, settings=loose))

        def fitted(plans: tuple[Plan, ...]) -> AdditiveFit:
            estimates = solve(replace(self.iterate, design=design), plans)
            return AdditiveFit(design.problem, estimates).knowing(design=design)

        if scoring.criterion in RESAMPLED:
            draws = draws_from(fitted(self.plans), scoring.criterion)

        def criterion(smoother: SmootherBlock) -> tuple[float, float]:
            fit = fitted(_with_smoother(self.plans, smoother))
            apparent, penalty = row_errors(fit, scoring, draws)
            return float(apparent.sum()), scoring.penalty_factor * float(penalty.sum())

        return criterion

    def _wanted_grid(self, number: int, thorough: bool) -> Grid:
        """Return a term's grid, or a finer one if its curves or the residuals call for it."""
        assert self.held is not None
        block, request = self.iterate.design.blocks[number], self.requests[number]
        if request.sizes is not None or block.exact:
            return block.grid
        pairs = zip(self.held[0].smoothers, self.selections, strict=True)
        own = [pair for pair in pairs if pair[0].component.number == number]
        by_node = [np.einsum("ij,ji->i", one.operator, one.component.gram) for one, _ in own]
        crowded = is_crowded(block, np.reshape(by_node, (block.term.width, -1)).sum(axis=1).max())
        hidden = 0
        if request.most_edf == np.inf and (thorough or crowded):
            hidden = hidden_cells(self.iterate, block)
        unresolved = thorough and any(selection.unresolved for _, selection in own)
        if len(block.grid.nodes) > 1 and not crowded:
            free = thorough and request.most_edf == np.inf and self.folds is None
            return surface_grid(self.iterate, block, unresolved) if free else block.grid
        return finer_grid(block, hidden) if crowded or hidden or unresolved else block.grid

    def refine(self, thorough: bool) -> dict[int, float]:
        """Give more nodes to the terms that need them, and say by what factor each grew.

        Residuals are searched for finer structure where nodes are crowded, or if `thorough`.
        """
        design = self.iterate.design
        numbers = range(len(design.blocks))
        grids = design.problem.each(lambda number: self._wanted_grid(number, thorough), numbers)
        self.iterate, self.plans = move(self.iterate, self.plans, grids)
        pairs = enumerate(zip(grids, design.blocks, strict=True))
        return {n: grid.size / old.grid.size for n, (grid, old) in pairs if grid is not old.grid}

    def settle(self) -> bool:
        """Run rounds until no block's smoothness changes. Returns whether that happened."""
        problem = self.iterate.design.problem
        self.approach(self.system(), NEAR)
        wide = set(range(len(self.plans)))
        for number in track(range(ROUNDS), None, "Smoothness", problem.settings.progress):
            before, noise = np.array([one.edf for one in self.selections]), self.iterate.scale
            self.approach(self.update_blocks(self.system(), wide), np.inf)
            after = np.array([one.edf for one in self.selections])
            # Allowing more with each round ends a cycle between two choices that score alike.
            slack = (0.25 + SETTLED * after) * max(number, 1)
            steady = not wide and bool((np.abs(after - before) < slack).all())
            # Where there is hardly any noise, each round finds less of it.
            steady &= self.iterate.scale > noise / 2
            grown = self.refine(thorough=steady) if number < ROUNDS - 1 else {}
            if steady and not grown:
                break
            wide = {term for term, factor in grown.items() if factor > 2}
        if not self.scoring.on_nodes(problem.glm):
            self.approach(self.update_blocks(self.system(), set(), on_rows=True), np.inf)
        return steady


def _first_grid(term: Term, request: Request) -> Grid:
    finest = np.inf if request.sizes is None else min(request.sizes)
    if request.nearest:
        finest *= term.summaries[0].extent / 2
    return even_grid(term, first_counts(term, finest, request.aspect or 1.0, priors=False))


def _begin(problem: Problem, requests: list[Request], scoring: Scoring) -> _Search:
    pairs = list(zip(problem.terms, requests, strict=True))
    design = lay_design(problem, problem.each(lambda pair: _first_grid(*pair), pairs))
    plans: list[Plan] = []
    selections = []
    for term, request in pairs:
        smoothing, count = first_smoothing(term, request), term.width if request.averaged else 1
        choice = (
            request.fixed_choice() if request.fixed else Choice(smoothing, np.zeros(0), "search")
        )
        plans.append((Blend.of(smoothing),) * count)
        selections += [Selection(choice, 3.0 * term.width / count)] * count
    folds = deal_folds(problem) if scoring.criterion == "group" and requests else None
    marked = with_exact_trends(design, tuple(plans))
    return _Search(first_iterate(design), marked, requests, selections, scoring, folds)


def tune(
    problem: Problem, requests: list[Request], scoring: Scoring
) -> tuple[AdditiveFit, list[Choice]]:
    """Choose each term's smoother, and make the final fit."""
    if not (problem.terms or problem.randoms):
        return fit_glm(problem), []
    with one_blas_thread():
        search = _begin(problem, requests, scoring)
        settled = all(request.fixed for request in requests) or search.settle()
        grids = final_grids(search.iterate.design, search.plans)
        iterate, plans = move(search.iterate, search.plans, grids)
        selections, gram = search.selections, None
        if search.held and search.held[0].absorbed.design is iterate.design:
            gram = None if is_stale(iterate, search.held[1]) else search.held[0].absorbed.whole
        del search
        fit, gaps = with_surfaces_checked(fit_on(iterate, plans, gram))
    refuse_runaway(fit)
    choices: list[Choice] = []
    for number, (plan, request) in enumerate(zip(plans, requests, strict=True)):
        own = selections[len(choices) : len(choices) + len(plan)]
        searched = request.sizes is None and request.most_edf == np.inf
        unresolved = searched and any(selection.unresolved for selection in own)
        messages = term_warnings(fit, number, searched, unresolved, gaps[number])
        if number == 0 and not settled:
            messages.append(UNSETTLED)
        choices += [replace(own[0].choice, warnings=tuple(messages)), *(s.choice for s in own[1:])]
    return fit, choices
