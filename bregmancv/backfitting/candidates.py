"""The local polynomials among which a block chooses, from the smoothest down."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..model.estimates import Blend, Smoothing
from ..model.terms import Term
from ..selection.choice import Request
from .polynomials import fit_polynomials
from .smoothers import Component, SmootherBlock
from .windows import Geometry, geometry_of

# Bandwidths lie on a lattice with so many steps to a halving: along a curve, and on a surface.
STEPS = {1: 3, 2: 2}
# Up to this many node values every bandwidth is tried. Past it, those near the last choice.
EVERY_SIZE, NEARBY = 100, 2
# A bandwidth is in use if this share of the rows have windows no wider than it asks.
IN_USE = 1 / 3


@dataclass(frozen=True)
class Candidates:
    """Smoothers for one component, with their centred operators."""

    component: Component
    smoothings: list[Smoothing]
    operators: Floats
    # Those below which the nodes can describe no bandwidth.
    finest: list[Smoothing]

    @property
    def own_edfs(self) -> Floats:
        """The degrees of freedom that each would have alone."""
        return np.einsum("cij,ji->c", self.operators, self.component.gram)

    def average(self, weights: Floats) -> SmootherBlock:
        """Return the weighted average of the smoothers."""
        used = np.flatnonzero(weights)
        smoothings = tuple(self.smoothings[number] for number in used)
        blend = Blend(smoothings, weights[used, None], exact_trend=self.component.exact_trend)
        operator = np.tensordot(weights[used], self.operators[used], 1)
        return SmootherBlock(self.component, blend, operator)

    def alone(self, number: int) -> SmootherBlock:
        """Return one of the smoothers."""
        return self.average(np.eye(len(self.smoothings))[number])


def first_smoothing(term: Term, request: Request) -> Smoothing:
    """Return a smoothing to start from: smooth, but enough to take up most of a curve."""
    extents = [summary.length for summary in term.summaries]
    aspect = request.aspect or extents[-1] / extents[0]
    extent = max(extents) if term.isotropic else extents[0]
    size = 0.5 if request.nearest else extent * len(extents) / (4 * term.kernel.breadth)
    if request.sizes is not None:
        size = min(request.sizes, key=lambda given: abs(np.log(min(given, 1e300) / size)))
    degree = min(request.degrees, key=lambda degree: abs(degree - 1))
    return Smoothing(size, degree, request.nearest, aspect)


def _typical_floor(geometry: Geometry) -> float:
    """Return the median, over the rows, of the narrowest window that the nodes can describe."""
    order = np.argsort(geometry.floor)
    below = np.cumsum(geometry.block.node_rows[order])
    return float(geometry.floor[order[below.searchsorted(below[-1] / 2)]])


def _lattice(component: Component, request: Request, geometry: Geometry, to_floor: bool) -> Floats:
    """List sizes from nearly the global polynomial down to what the nodes can describe."""
    grid, start = component.block.grid, first_smoothing(component.block.term, request).size
    dims = len(grid.nodes)
    if request.nearest:
        origin, above = 2 * start, []
        smallest = 3 * geometry.powers.shape[1] / (2 * grid.size)
    else:
        # At four times the range, every row has at least 93% of the central weight.
        origin, above = 4 * start / dims, [max(4 * float(geometry.distances.max()), 8 * start)]
        if request.most_edf < np.inf:
            # A cap may leave room for the global polynomial alone.
            above.insert(0, 1e4 * above[0])
        smallest = _typical_floor(geometry) / 1.01
    smallest = max(smallest, 1e-3 * origin / grid.size)
    count = int(max(STEPS[dims] * np.log2(origin / smallest), 0)) + 1
    sizes = np.concatenate([above, origin * 2.0 ** (-np.arange(count) / STEPS[dims])])
    if to_floor and not request.nearest and sizes[-1] > 1.01 * smallest:
        # Between tied values, the last step of the lattice can be most of the smoothing.
        sizes = np.append(sizes, 1.01 * smallest)
    return sizes


def _worth_trying(component: Component, sizes: Floats, now: float, wide: bool) -> Floats:
    """Thin a lattice whose every size would be slow: to a `wide` scan, or to those near `now`."""
    if len(component.gram) <= EVERY_SIZE:
        return sizes
    away = np.arange(len(sizes)) - np.argmin(np.abs(np.log(sizes / now)))
    steps = STEPS[len(component.block.grid.nodes)]
    return sizes[away % steps == 0 if wide else np.abs(away) <= NEARBY]


def list_candidates(
    component: Component, request: Request, now: Smoothing, wide: bool, to_floor: bool
) -> Candidates:
    """List local polynomials of each degree asked for and, on a surface, of nearby aspects."""
    block, smoothings, operators, finest = component.block, [], [], []
    centres = [replace(now, degree=degree) for degree in request.degrees]
    if request.aspect is None:
        # These keep the window's area.
        centres += [replace(now, aspect=now.aspect * k, size=now.size / k**0.5) for k in (0.5, 2)]
    for centre in centres:
        geometry = geometry_of(block, centre.degree, centre.aspect)
        if request.sizes is None:
            lattice = _lattice(component, request, geometry, to_floor)
            sizes = _worth_trying(component, lattice, centre.size, wide)
            finest.append(replace(centre, size=float(lattice[-1])))
        else:
            sizes = np.array(request.sizes[::-1])
        if centre.aspect != now.aspect:
            nearest = np.argsort(np.abs(np.log(sizes / centre.size)))[: 4 if wide else 2]
            sizes = sizes[np.sort(nearest)]
        own = [replace(centre, size=float(size)) for size in sizes]
        asked = np.array([geometry.asked(smoothing) for smoothing in own])
        widths = component.widened(geometry, asked)
        if request.sizes is None:
            as_asked = (widths <= 1.01 * asked) @ block.node_rows
            count = max(int(np.sum(as_asked > IN_USE * block.node_rows.sum())), 1)
            if count < len(own):
                finest.append(own[count - 1])
            own, widths = own[:count], widths[:count]
        fits = fit_polynomials(geometry, component.gram, widths, component.unit, component.scale)
        operators.append(fits.operators())
        smoothings += own
    centred = block.centred(np.concatenate(operators), component.columns)
    if component.exact_trend:
        centred = centred + component.trend_correction(centred)
    return Candidates(component, smoothings, centred, finest)
