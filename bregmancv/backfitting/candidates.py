"""The smoothers among which a piece chooses, from the smoothest down."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..kernels.kernels import central_weight
from ..model.estimates import Blend, Prior, Smoothing
from ..selection.choice import Request
from .pieces import Piece, Site, make_piece
from .polynomials import fit_polynomials
from .priors import Weighed, as_prior
from .turns import Turn
from .windows import Geometry, geometry_of

# Bandwidths lie on a lattice with so many steps to a halving: along a curve, and on a surface.
STEPS = {1: 3, 2: 2}
# Up to this many node values every bandwidth is tried. Past it, those near the last choice.
EVERY_SIZE, NEARBY = 100, 2


@dataclass(frozen=True)
class Ladder:
    """Candidates for one piece."""

    smoothings: list[Smoothing]
    # What each makes of the piece's partial scores, once the other terms have answered.
    joint: Floats
    # The degrees of freedom that each would have alone.
    own_edfs: Floats
    # Takes weights, and the covariance of the fits under them, to the average.
    average: Callable[[Floats, Floats | None], Piece]


def first_smoothing(site: Site, request: Request) -> Smoothing:
    """Return a smoothing to start from: smooth, but enough to take up most of a curve."""
    term = site.block.term
    extents = [summary.length for summary in term.summaries]
    aspect = request.aspect or extents[-1] / extents[0]
    extent = max(extents) if term.isotropic else extents[0]
    size = 0.5 if request.nearest else extent * len(extents) / (4 * term.kernel.breadth)
    if request.sizes is not None:
        size = min(request.sizes, key=lambda given: abs(np.log(min(given, 1e300) / size)))
    degree = min(request.degrees, key=lambda degree: abs(degree - 1))
    return Smoothing(size, degree, request.nearest, aspect)


def _sizes(site: Site, request: Request, geometry: Geometry, now: Smoothing, wide: bool) -> Floats:
    """List a lattice from nearly the global polynomial down to what the nodes can describe."""
    if request.sizes is not None:
        return np.array(request.sizes[::-1])
    block = site.block
    steps, order = STEPS[len(block.grid.nodes)], np.argsort(geometry.floor)
    below = np.cumsum(block.node_rows[order])
    smallest = geometry.floor[order[below.searchsorted(below[-1] / 2)]] / 1.01
    origin = first_smoothing(site, request).size * (2 if request.nearest else 4)
    if request.nearest:
        smallest, above = 3 * geometry.powers.shape[1] / (2 * block.grid.size), []
    else:
        # At four times the range, every row has at least 93% of the central weight.
        above = [max(4 * float(geometry.distances.max()), 2 * origin)]
        # A cap may leave room for the global polynomial alone.
        above = [1e4 * above[0]] * (request.most_edf < np.inf) + above
        origin /= len(block.grid.nodes)
    smallest = max(smallest, 1e-3 * origin / block.grid.size)
    count = int(max(steps * np.log2(origin / smallest), 0)) + 1
    sizes = np.concatenate([above, origin * 2.0 ** (-np.arange(count) / steps)])
    if len(site.own) <= EVERY_SIZE:
        return sizes
    away = np.arange(len(sizes)) - np.argmin(np.abs(np.log(sizes / now.size)))
    return sizes[away % steps == 0 if wide else np.abs(away) <= NEARBY]


def polynomial_ladder(turn: Turn, request: Request, now: Smoothing, wide: bool) -> Ladder:
    """List local polynomials: a `wide` scan, or else those near `now` if all would be slow."""
    site, smoothings, operators = turn.site, [], []
    shapes = [(degree, now.aspect, now.size) for degree in request.degrees]
    if request.aspect is None:
        shapes += [(now.degree, now.aspect * change, now.size / change**0.5) for change in (0.5, 2)]
    for degree, aspect, size in shapes:
        geometry = geometry_of(site.block, degree, aspect)
        sizes = _sizes(site, request, geometry, replace(now, size=size), wide)
        if aspect != now.aspect:
            sizes = sizes[np.sort(np.argsort(np.abs(np.log(sizes / size)))[: 2 + 2 * wide])]
        own = [Smoothing(float(size), degree, request.nearest, aspect) for size in sizes]
        asked = np.array([geometry.asked(smoothing) for smoothing in own])
        widths = np.maximum(asked, site.least_widths(geometry, asked[-1]))
        if request.sizes is None:
            # A bandwidth that most rows' windows outgrow is not really in use.
            rows = site.block.node_rows
            count = max(int(np.sum((widths <= 1.01 * asked) @ rows > rows.sum() / 3)), 1)
            own, widths = own[:count], widths[:count]
        fits = fit_polynomials(geometry, site.own, widths, site.unit, site.scale)
        operators.append(fits.operators())
        smoothings += own
    centred = site.block.centred(np.concatenate(operators), site.columns)

    def average(weights: Floats, spread: Floats | None) -> Piece:
        used = np.flatnonzero(weights)
        blend = Blend(tuple(smoothings[n] for n in used), weights[used, None], None, spread)
        return Piece(site, blend, np.tensordot(weights[used], centred[used], 1))

    return Ladder(
        smoothings, turn.joint(centred), np.einsum("cij,ji->c", centred, site.own), average
    )


def like_bandwidths(site: Site, edfs: Floats, request: Request) -> list[Smoothing]:
    """Describe priors by the bandwidths at which local lines spend as much, beyond a plane."""
    term, dims, first = site.block.term, len(site.block.grid.nodes), first_smoothing(site, request)
    windows = (edfs - term.periods.count(None)).clip(0.0) ** (1 / dims)
    reach = central_weight(term.kernel, 1) * 4 * first.size / dims
    sizes = (float(reach / count) if count > 0.05 else np.inf for count in windows)
    return [Smoothing(size, 1, False, first.aspect) for size in sizes]


def prior_ladder(turn: Turn, request: Request, each: list[Weighed], scales: Floats) -> Ladder:
    """List the averages of priors at several dispersions, as multiples of the estimated one."""
    back, hats = each[0].evidence.back, np.array([weighed.hat() for weighed in each])
    edfs = np.einsum("cii->c", hats)

    def average(weights: Floats, spread: Floats | None) -> Piece:
        used = np.flatnonzero(weights)
        within = sum(weights[n] * each[n].spread() for n in used) / scales[-1]
        shares = weights[used] @ [each[n].shares for n in used]
        inflation = float(np.exp(weights @ np.log(scales[:-1])))
        prior = as_prior(back, np.tensordot(weights, hats, 1), within, shares, inflation)
        piece = make_piece(turn.site, prior, widen=False)
        assert prior.spread is not None
        total = before_answers(
            turn, piece.operator, prior.spread + (0.0 if spread is None else spread)
        )
        return replace(piece, smoother=replace(prior, spread=total))

    smoothings = like_bandwidths(turn.site, edfs, request)
    return Ladder(smoothings, back @ hats @ back.T, edfs, average)


def before_answers(turn: Turn, operator: Floats, covariance: Floats) -> Floats:
    """Return the covariance of a smoother's own output that, once answered, gives this one."""
    undo = np.eye(len(operator)) - operator @ turn.echo
    return undo @ covariance @ undo.T


def moved(smoother: Blend | Prior, reading: Floats) -> Blend | Prior:
    """Carry a smoother to other nodes, where `reading` takes the old nodes' values."""
    spread = None if smoother.spread is None else reading @ smoother.spread @ reading.T
    if isinstance(smoother, Prior):
        return replace(
            smoother, covariance=reading @ smoother.covariance @ reading.T, spread=spread
        )
    return replace(smoother, widths=None, spread=spread)
