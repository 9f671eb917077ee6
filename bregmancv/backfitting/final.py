"""The final fit, on nodes that follow the windows that were chosen."""

from operator import is_

import numpy as np

from ..arrays import Floats
from ..errors import warn
from ..kernels.grid import Grid
from ..model.estimates import Blend, Plan, Smoothing
from ..nodes.design import Gram, NodeDesign
from ..nodes.grids import AFFORDABLE, fitted_grids, most_nodes
from .fit import AdditiveFit
from .resolution import move
from .scoring import Iterate, solve
from .surfaces import covering_grid, direct_gap, typical_cell
from .windows import is_covering

# Exact evaluation is a dense system, which past this many node values takes minutes and gigabytes.
MOST_EXACT = 6000
# In an average, a candidate with this share of the heaviest one's weight needs nodes to suit it.
HEAVY = 0.3
# In standard errors. Evenly spread rows leave a surface about a fifth of this from direct fits.
TOLERATED_GAP = 0.5
# The covering grids that are tried, as shares of the most nodes that a direction may have.
COVERING_SHARES = (0.65, 1.0)


def finest_smoothing(plan: Plan) -> Smoothing:
    """Return the narrowest local polynomial that matters in a plan."""
    heavy = [
        smoothing
        for blend in plan
        if isinstance(blend, Blend)
        for smoothing, weight in zip(blend.smoothings, blend.weights[:, 0], strict=True)
        if weight >= HEAVY * blend.weights.max()
    ]
    return min(heavy, key=lambda smoothing: smoothing.size)


def final_grids(design: NodeDesign, plans: tuple[Plan, ...]) -> list[Grid]:
    """Return each term's nodes. A grid that need not change is the design's own object."""
    terms = list(design.problem.terms)
    if design.problem.settings.evaluation == "exact":
        sizes = [t.width * np.prod([len(one.values) for one in t.summaries]) for t in terms]
        if sum(sizes) <= MOST_EXACT and all(one.complete for t in terms for one in t.summaries):
            return [Grid(tuple(one.values for one in t.summaries), t.periods) for t in terms]
        warn(
            f"Exact evaluation of this model needs more than {MOST_EXACT:,} local fits solved "
            "together, so a fine mesh was used. Round the indexes, or leave evaluation out."
        )
    fitted = fitted_grids(terms, [finest_smoothing(plan) for plan in plans], AFFORDABLE)
    for number, block in enumerate(design.blocks):
        if all(is_covering(block, axis) for axis in range(len(block.grid.nodes))):
            fitted[number] = covering_grid(block.term, most_nodes(block.term))
        elif all(map(np.array_equal, fitted[number].nodes, block.grid.nodes)):
            fitted[number] = block.grid
    return fitted


def fit_on(iterate: Iterate, plans: tuple[Plan, ...], known: Gram | None = None) -> AdditiveFit:
    """Fit on the iterate's nodes. The first Gram matrix may be `known`."""
    return AdditiveFit(iterate.design.problem, solve(iterate, plans, known))


def _surface_gaps(fit: AdditiveFit) -> Floats:
    """Return how far each term is from direct local fits. Curves and exact grids count as 0."""
    terms, gaps = fit.problem.terms, np.zeros(len(fit.problem.terms))
    if any(len(term.indexes) > 1 for term in terms):
        for smoother in fit.expected.smoothers:
            number, block = smoother.component.number, smoother.component.block
            if len(block.grid.nodes) > 1 and not block.exact:
                gaps[number] = max(gaps[number], direct_gap(fit, smoother))
    return gaps


def with_surfaces_checked(fit: AdditiveFit) -> tuple[AdditiveFit, Floats]:
    """Refit surfaces on covering nodes while they are off. Also return each term's last gap."""
    gaps = _surface_gaps(fit)
    for share in COVERING_SHARES:
        if gaps.max(initial=0.0) <= TOLERATED_GAP:
            break
        old = [block.grid for block in fit.design.blocks]
        grids, off = list(old), np.flatnonzero(gaps > TOLERATED_GAP)
        for number in off:
            term = fit.problem.terms[number]
            covering = covering_grid(term, int(share * most_nodes(term) / np.sqrt(len(off))))
            if typical_cell(term, covering) < typical_cell(term, old[number]):
                grids[number] = covering
        if all(map(is_, grids, old)):
            continue
        refit = fit_on(*move(fit.iterate, fit.estimates.plans, grids))
        if (new_gaps := _surface_gaps(refit)).sum() < gaps.sum():
            fit, gaps = refit, new_gaps
    return fit, gaps
