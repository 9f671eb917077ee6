"""Node values that are smoothed together, and the matrix that smooths them."""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from ..arrays import Flags, Floats
from ..model.estimates import Blend, Plan, Prior
from ..nodes.blocks import NodeBlock
from ..nodes.design import NodeDesign
from .polynomials import Polynomials, fit_polynomials
from .windows import Geometry, geometry_of, usable_mass


@dataclass(frozen=True, eq=False)
class Site:
    """Some columns of a term, with their own part of the Gram matrix."""

    number: int
    block: NodeBlock
    columns: slice
    places: slice
    own: Floats
    # The information in one row or event.
    unit: float
    # The dispersion, if the linear predictor has no units.
    scale: float | None
    # The number of smooth terms in the model.
    terms: int

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.columns.stop - self.columns.start)

    def least_widths(self, geometry: Geometry, asked: Floats) -> Floats:
        """Return how wide windows must be, where `asked` is too little."""
        mass = usable_mass(self.block, self.own, self.columns, self.scale, self.terms)
        return geometry.least(asked, mass)


@dataclass(frozen=True, eq=False)
class Piece:
    """A smoother at its site. `operator` takes the site's summed scores to centred node values."""

    site: Site
    smoother: Blend | Prior
    operator: Floats
    # For a blend: its local polynomials, with their (sets, nodes) weights.
    parts: tuple[tuple[Polynomials, Floats], ...] = ()

    def taylor(self, power: int, centres: list[int] | slice = slice(None)) -> Floats:
        """Return the matrix that takes a blend's summed scores to one Taylor coefficient."""
        return _averaged(self.parts, self.site.width, power, centres)

    def vagueness(self, power: int) -> Floats:
        """Return the (nodes, columns, columns) variance of what a ridge stands in for."""
        zero = np.zeros((self.site.block.grid.size, self.site.width, self.site.width))
        each = (np.einsum("sn,nsij->nij", w, part.vagueness(power)) for part, w in self.parts)
        return sum(each, zero)

    @property
    def scant(self) -> Flags:
        """The nodes at which a ridge acts."""
        return np.any([part.scant.any(axis=1) for part, _ in self.parts], axis=0)


def _averaged(
    parts: tuple[tuple[Polynomials, Floats], ...],
    width: int,
    power: int,
    centres: list[int] | slice = slice(None),
) -> Floats:
    each = (
        np.einsum("sr,src->rc", np.tile(weights[:, centres], width), part.operators(power, centres))
        for part, weights in parts
    )
    return sum(each, np.zeros(1))


def sites(design: NodeDesign, counts: list[int], gram: Floats, scale: float) -> list[Site]:
    """List the sites of terms that have `counts` smoothers each."""
    problem, found = design.problem, []
    facts = problem.units.information, scale if problem.family.link.unitless else None, len(counts)
    for number, (block, count) in enumerate(zip(design.blocks, counts, strict=True)):
        width, size = block.term.width // count, block.grid.size
        for column in range(0, block.term.width, width):
            start = design.places[number].start + column * size
            places, columns = slice(start, start + width * size), slice(column, column + width)
            found.append(Site(number, block, columns, places, gram[places, places], *facts))
    return found


def make_piece(site: Site, smoother: Blend | Prior, widen: bool) -> Piece:
    """Build a smoother's matrix. Unless asked to `widen` thin windows, a blend keeps its own."""
    if isinstance(smoother, Prior):
        prior = smoother.covariance
        return Piece(site, smoother, np.linalg.solve(np.eye(len(prior)) + prior @ site.own, prior))
    size, smoothings = site.block.grid.size, smoother.smoothings
    weights = np.broadcast_to(smoother.weights, (len(smoothings), size))
    parts, widths = [], np.empty(weights.shape)
    shapes = [(smoothing.degree, smoothing.aspect) for smoothing in smoothings]
    for shape, run in groupby(
        sorted(range(len(shapes)), key=shapes.__getitem__), shapes.__getitem__
    ):
        chosen, geometry = list(run), geometry_of(site.block, *shape)
        if smoother.widths is None:
            asked = np.array([geometry.asked(smoothings[one]) for one in chosen])
        else:
            asked = smoother.widths[chosen]
        if widen:
            asked = np.maximum(asked, site.least_widths(geometry, asked.min(axis=0)))
        widths[chosen] = asked
        fitted = fit_polynomials(geometry, site.own, asked, site.unit, site.scale, smoother.ridges)
        parts.append((fitted, weights[chosen]))
    operator = site.block.centred(_averaged(tuple(parts), site.width, 0), site.columns)
    return Piece(site, replace(smoother, widths=widths), operator, tuple(parts))


def make_pieces(
    design: NodeDesign, plans: tuple[Plan, ...], gram: Floats, scale: float, widen: bool
) -> list[Piece]:
    """Build every smoother's matrix."""
    each = sites(design, [len(plan) for plan in plans], gram, scale)
    smoothers = [smoother for plan in plans for smoother in plan]
    return [make_piece(*pair, widen) for pair in zip(each, smoothers, strict=True)]


def plans_of(pieces: list[Piece]) -> tuple[Plan, ...]:
    """Gather the pieces' smoothers by term."""
    by_term = groupby(pieces, lambda piece: piece.site.number)
    return tuple(tuple(piece.smoother for piece in own) for _, own in by_term)
