"""Give more nodes to the curves that need them.

A curve needs more everywhere if its degrees of freedom crowd its nodes, or if its residuals hold
finer structure. Failing that, it may need some where it is sharp. Its kind says where they go.
Nodes that a banded prior leaves unused are given back. The coefficients and priors are then read
on the new nodes, so the search goes on where it was.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Flags, Floats
from ..model.problem import Problem
from ..nodes.blocks import NodeBlock, lay_block
from ..nodes.design import NodeDesign
from ..nodes.residuals import GROUPS_IN_CELL
from ..terms.cubics import BANDED_FROM, FIRST_NODES, MOST_BANDED
from ..terms.priors import Priors
from .averaging import Mixture
from .current import CurrentFit
from .curves import Curve
from .estimates import level_of
from .newton import curve_places
from .resolution import Part, carry, finer_parts, first_grid, is_resolved
from .solve import begin

# Residuals this small beside the fitted part are the nodes' own error, which more would only chase.
NOISE_FREE = 1e-9
# The nodes for each cell of the step function that follows the residuals best.
NODES_PER_CELL = 1.5
# Nodes are given back down to this many for each degree of freedom, if reading the fit from those
# adds less than this share to its squared error.
AMPLE, MOST_LOST = 4, 0.02
# Detail counts once its squares are about this many times those of the nodes' own error.
OWN_ERROR = 2.0

# The parts that take the place of one, or None if it stays as it is.
Replacement = list[Part] | None


def refine(fit: CurrentFit, thorough: bool) -> bool:
    """Give more nodes to the curves that need them, and say whether any did.

    Residuals are searched for finer structure where nodes are crowded, or everywhere if `thorough`.
    """
    state = fit.state
    noise = state.at.squares / state.likelihood.traits.count
    if not state.likelihood.traits.known_scale and noise < NOISE_FREE * fit.problem.units.noise:
        return False
    outcomes = fit.problem.each(lambda n: _refined(fit, n, thorough), range(len(fit.parts)))
    pairs = zip(fit.parts, outcomes, strict=True)
    fit.outgrown = tuple(part.number for part, (_, outgrown) in pairs if outgrown)
    return _replace_parts(fit, [replacement for replacement, _ in outcomes])


def anticipate(fit: CurrentFit, share: float) -> None:
    """Lay the nodes that would be needed, were these rows only a `share` of all."""
    scale = share * fit.state.likelihood.scale(fit.state.at)
    # More rows may show detail that these could not.
    fit.parts = [replace(part, gave_back_nodes=False) for part in fit.parts]

    def replacement(number: int, part: Part) -> Replacement:
        grid = first_grid(fit.problem.terms[part.number], share)
        if grid.size > part.grid.size and not part.banded:
            return [replace(part, grid=grid)]
        return _split(fit, number, scale)

    _replace_parts(fit, [replacement(number, part) for number, part in enumerate(fit.parts)])


def _refined(fit: CurrentFit, number: int, thorough: bool) -> tuple[Replacement, bool]:
    """Return what a part becomes, and whether it needs more nodes than it can have."""
    part, block, state = fit.parts[number], fit.design.blocks[number], fit.state
    edfs = fit.edfs[fit.curves_of(number)]
    if thorough and part.banded and not part.gave_back_nodes and (coarser := _coarser(fit, number)):
        return [coarser], False
    if is_resolved(block):
        return None, False
    by_edf = block.term.kind.nodes_wanted(block.grid, edfs)
    # Outliers raise a curve's edf too, and on more nodes it would follow them further.
    has_outliers = state.likelihood.has_isolated_outliers(state.at, block.term)
    wanted = _nodes_wanted(fit, number, np.zeros_like(by_edf) if has_outliers else by_edf, thorough)
    if not wanted.any():
        scale = state.likelihood.scale(state.at)
        parts = None if has_outliers else _split(fit, number, scale)
        present = block.grid, block.term.summaries, _NodeFit(fit, fit.curves_of(number), scale)
        return parts, parts is None and block.term.kind.is_outgrown(*present)
    parts = finer_parts(part, fit.problem.terms[part.number], wanted, _banded(fit, number, wanted))
    return parts, parts is None and edfs.max() > part.grid.size / 2


def _coarser(fit: CurrentFit, number: int) -> Part | None:
    """Find nodes that are few enough for dense priors, and can follow a part's fitted curves."""
    part, block, at = fit.parts[number], fit.design.blocks[number], fit.design.places[number]
    state, edfs = fit.state, fit.edfs[fit.curves_of(number)]
    values = state.at.coefficients[at].reshape(block.term.width, -1).T
    information = state.model.absorbed.whole.dense[at, at].diagonal()
    allowed = MOST_LOST * edfs.sum() * state.likelihood.scale(state.at)
    count = max(int(AMPLE * edfs.max()), FIRST_NODES[1])
    while count <= min(BANDED_FROM, part.grid.size / AMPLE):
        grid = block.term.kind.coarser(block.term.summaries, count)
        if grid is None:
            return None
        lost = values - carry(carry(values, part.grid, grid), grid, part.grid)
        if lost.T.ravel() ** 2 @ information < allowed:
            return replace(part, grid=grid, banded=False, gave_back_nodes=True)
        count = int(1.5 * count)
    return None


def _nodes_wanted(fit: CurrentFit, number: int, wanted: Floats, thorough: bool) -> Floats:
    """Raise the nodes on a side that each curve of a part has `wanted`, if its residuals ask."""
    block, state, groups = fit.design.blocks[number], fit.state, fit.problem.groups
    limited = fit.curves[fit.curves_of(number)[0]].request.most_edf < np.inf
    if limited or fit.parts[number].gave_back_nodes or not (thorough or wanted.any()):
        return wanted
    most = MOST_BANDED
    if groups is not None:
        most = min(most, (int(groups.max()) + 1) // GROUPS_IN_CELL)
    # Overdispersion is no detail, even in a family that fixes its dispersion.
    scale = state.likelihood.dispersion(state.at) * fit.excess(number)
    by_residuals = NODES_PER_CELL * state.likelihood.cells_wanted(state.at, block, scale, most)
    if by_residuals.max() > BANDED_FROM:
        # Under very little noise, the detail may be the nodes' own error. Twice as many lose most.
        scale += OWN_ERROR * _squared_reading_error(fit, number) / block.grid.size
        is_own = state.likelihood.cells_wanted(state.at, block, scale, most) == 0
        doubled = 2 * block.grid.size * (2 * block.grid.size <= BANDED_FROM)
        by_residuals[is_own] = by_residuals[is_own].clip(max=doubled)
    return np.maximum(wanted, by_residuals)


def _squared_reading_error(fit: CurrentFit, number: int) -> float:
    """Return about what a part's nodes and cells add to the sum of squares."""
    block, at, state = fit.design.blocks[number], fit.design.places[number], fit.state
    values = state.at.coefficients[at].reshape(block.term.width, -1)
    errors = block.term.kind.reading_error(block.grid, values).ravel()
    return float(errors**2 @ state.model.absorbed.whole.dense[at, at].diagonal())


def _banded(fit: CurrentFit, number: int, wanted: Floats) -> Flags:
    """Flag the curves of a part that are to have banded priors. One that has keeps it."""
    if fit.parts[number].banded:
        return np.full(len(wanted), True)
    term = fit.design.blocks[number].term
    pairs = zip(term.kind.needs_bands(term.summaries, wanted), fit.curves_of(number), strict=True)
    return np.array([bool(needs) and _may_band(fit, curve) for needs, curve in pairs])


def _may_band(fit: CurrentFit, curve: int) -> bool:
    """Tell whether a curve can take a banded prior, which leaves its level to the constants."""
    if not fit.marginal or fit.curves[curve].request.most_edf < np.inf:
        return False
    if fit.design.blocks[fit.owners[curve][0]].term.kind.pin is not None:
        return False
    components, gram = fit.state.model.components, fit.state.model.absorbed.whole.dense
    return level_of(gram, components[curve].places, components[-1].places)[1]


@dataclass(frozen=True)
class _NodeFit:
    """The fit of some curves at their nodes, with errors under the dispersion `scale`."""

    fit: CurrentFit
    curves: range
    scale: float

    @property
    def _mixtures(self) -> list[Mixture]:
        return [mixture for n in self.curves if (mixture := self.fit.curves[n].mixture)]

    def edfs(self) -> Floats:
        return np.array([mixture.node_edfs for mixture in self._mixtures])

    def priors(self) -> list[Priors]:
        return [mixture.heaviest.candidates.priors for mixture in self._mixtures]

    def rows(self) -> float:
        return self.fit.state.likelihood.traits.count

    def totals(self) -> list[float]:
        return [mixture.edf for mixture in self._mixtures]

    def values(self) -> Floats:
        places = curve_places(self.fit.design)
        return np.array([self.fit.state.at.coefficients[places[n]] for n in self.curves])

    def errors(self) -> Floats:
        variances = np.array([mixture.node_variances for mixture in self._mixtures])
        return np.sqrt(self.scale * variances)


def _split(fit: CurrentFit, number: int, scale: float) -> Replacement:
    """Add nodes where a part's curves are sharp. A banded prior needs them evenly spaced."""
    part, term = fit.parts[number], fit.design.blocks[number].term
    if part.banded:
        return None
    grid = term.kind.split(part.grid, term.summaries, _NodeFit(fit, fit.curves_of(number), scale))
    return None if grid is None else [replace(part, grid=grid)]


def _replace_parts(fit: CurrentFit, replacements: list[Replacement]) -> bool:
    """Carry the fit to any new parts, and say whether there were some."""
    if not any(replacements):
        return False
    state = fit.state
    curves, coefficients = _carried(fit, replacements)
    # Each part, with the number that it had if it is not new.
    sources = [
        (part, None if replacement else number)
        for number, replacement in enumerate(replacements)
        for part in replacement or [fit.parts[number]]
    ]
    parts = [part for part, _ in sources]
    kept = [None if old is None else fit.design.blocks[old] for _, old in sources]
    design = lay_parts(state.likelihood.problem, fit.problem, parts, kept)
    fit.priors = [
        priors_of(block) if old is None else fit.priors[old]
        for block, (_, old) in zip(design.blocks, sources, strict=True)
    ]
    likelihood = state.likelihood.on(design)
    expansion = likelihood.expand(coefficients)
    moved = begin(likelihood, expansion, [curve.prior for curve in curves], state.covariances)
    fit.parts, fit.curves, fit.state = parts, curves, replace(moved, restricted=state.restricted)
    return True


def _carried(fit: CurrentFit, replacements: list[Replacement]) -> tuple[list[Curve], Floats]:
    """Return the curves and all the coefficients, read on the new nodes and in the new order."""
    coefficients, scale = fit.state.at.coefficients, fit.state.likelihood.scale(fit.state.at)
    places, curves, pieces = curve_places(fit.design), [], []
    for number, (old, replacement) in enumerate(zip(fit.parts, replacements, strict=True)):
        by_column = dict(zip(old.columns, fit.curves_of(number), strict=True))
        for new in replacement or [old]:
            for n in (by_column[column] for column in new.columns):
                curve, values = fit.curves[n], coefficients[places[n]]
                curves.append(
                    curve.carried(old.grid, new.grid, values, scale) if replacement else curve
                )
                pieces.append(carry(values, old.grid, new.grid))
    return curves, np.concatenate([*pieces, coefficients[fit.design.constants.start :]])


def lay_parts(
    present: Problem, whole: Problem, parts: list[Part], kept: list[NodeBlock | None]
) -> NodeDesign:
    """Place the rows on the grid of each part that has no block `kept` for it.

    `whole` has the terms with all their columns, and `present` the family as now estimated.
    """
    pairs = zip(parts, kept, strict=True)
    terms = tuple(old.term if old else part.of(whole.terms[part.number]) for part, old in pairs)
    problem = present.derived(terms=terms)

    def block(number: int) -> NodeBlock:
        return kept[number] or lay_block(problem, terms[number], parts[number].grid)

    return NodeDesign(problem, tuple(problem.each(block, range(len(parts)))))


def priors_of(block: NodeBlock) -> Priors:
    """Return the candidate priors on a block's nodes."""
    return block.term.kind.priors(block.grid, block.term.summaries)
