"""The kind of a product term and its basis, to a tree and back."""

import numpy as np

from ...terms.margins import AREAS, FACTORS, GLOBE, MULTIPLIER, ROLES, Margin
from ...terms.neighbours import Neighbours
from ...terms.product_grid import ProductGrid
from ...terms.products import Product
from .document import Tree
from .parts import Part

_WHOLE = ("groups", "counts", "required", "steady", "fixed")


def describe_product(kind: Product) -> Tree:
    """Describe all of the kind but its periods and its pin."""
    links = kind.neighbours.links.astype(np.int64) if kind.neighbours else None
    whole = {name: list(getattr(kind, name)) for name in _WHOLE}
    return {"roles": list(kind.roles), **whole, "summed": kind.summed, "links": links}


def read_product(saved: Part, periods: tuple[float | None, ...], isotropic: bool) -> Product:
    """Read the kind, given the periods of the indexes that are drawn."""
    roles = tuple(role.text(ROLES) for role in saved["roles"].each())
    periods += (None,) * (roles[-1:] == (MULTIPLIER,))
    whole: Tree = {name: tuple(part.whole() for part in saved[name].each()) for name in _WHOLE}
    saved.require(len(periods) == len(roles) == len(whole["groups"]) == len(whole["counts"]))
    links, neighbours = saved["links"].maybe(Part.array, ("i8",), (None, 2)), None
    saved.require((links is None) != (AREAS in roles))
    if links is not None:
        neighbours = Neighbours(whole["counts"][roles.index(AREAS)], links.astype(np.intp))
        saved.require(len(links) and 0 <= links.min() <= links.max() < neighbours.count)
    summed = saved["summed"].flag()
    return Product(
        periods, isotropic, None, roles=roles, summed=summed, neighbours=neighbours, **whole
    )


def describe_basis(grid: ProductGrid) -> Tree:
    """Describe the products, and the functions of each margin as far as those use them."""
    margins = [
        {
            "role": margin.role,
            "nodes": margin.nodes,
            "table": margin.table[:, :count],
            "squares": margin.squares[:count],
            "knots": margin.knots,
        }
        for margin, count in zip(grid.margins, grid.picks.max(axis=0) + 1, strict=True)
    ]
    return {"margins": margins, "products": grid.picks.astype(np.int64)}


def read_basis(saved: Part, kind: Product) -> ProductGrid:
    """Read the basis of a product term."""
    margins: list[Margin] = []
    for part in saved["margins"].each():
        axis = sum(len(margin.nodes) for margin in margins)
        saved.require(axis < kind.directions)
        margins.append(_margin(part, kind, axis))
    picks = saved["products"].array(("i8",), (None, len(margins))).astype(np.intp)
    saved.require(sum(len(margin.nodes) for margin in margins) == kind.directions and len(picks))
    saved.require(picks.min() >= 0 and (picks < [len(m.squares) for m in margins]).all())
    return ProductGrid.of(tuple(margins), picks, kind.can_be_constant)


def _margin(saved: Part, kind: Product, axis: int) -> Margin:
    role = saved["role"].text([kind.roles[axis]])
    nodes = tuple(part.nodes() for part in saved["nodes"].each(1 + (role == GLOBE)))
    knots, squares = saved["knots"].maybe(Part.finite, None, 3), saved["squares"].finite(None)
    saved.require((knots is not None) == (role == GLOBE) and len(nodes[0]) > 1)
    saved.require(role not in FACTORS or len(nodes[0]) == kind.counts[axis])
    table = saved["table"].finite(len(nodes[0]) if knots is None else len(knots) + 1, len(squares))
    return Margin(role, nodes, table, squares, kind.periods[axis], knots)
