"""A term's kind, its curves and their grid, to a tree and back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...kernels.grid import Grid
from ...model.estimates import Curves
from ...model.terms import Term
from ...terms.kind import Kind
from ...terms.product_grid import ProductGrid
from ...terms.products import Product
from ...terms.registry import NAMED_KINDS, kind_of
from ...terms.shapes import SHAPES, ShapedCurve
from .document import Tree
from .parts import Part
from .products import describe_basis, describe_product, read_basis, read_product


def describe_kind(kind: Kind) -> Tree:
    """Return the fields of a term that give its kind. Its indexes hold the periods."""
    found: Tree = {"isotropic": kind.isotropic}
    if isinstance(kind, Product):
        found["product"] = describe_product(kind)
    elif kind.shape:
        found["shape"] = list(kind.shape)
    elif kind.name != kind_of(None, kind.periods, kind.isotropic).name:
        found["kind"] = kind.name
    return found | ({} if kind.pin is None else {"pin": np.array(kind.pin)})


def read_kind(term: Part, periods: tuple[float | None, ...]) -> Kind:
    """Read the kind of a term."""
    isotropic, pin = term["isotropic"].flag(), term.section("pin")
    kind: Kind
    if product := term.section("product"):
        kind = read_product(product, periods, isotropic)
    elif shape := term.section("shape"):
        kind = ShapedCurve(shape=tuple(part.text(SHAPES) for part in shape.each()))
        shape.require(kind.shape and periods == (None,))
    else:
        name = term["kind"].text(NAMED_KINDS) if "kind" in term.value else None
        kind = kind_of(name, periods, isotropic)
        term.require(kind.dimension == len(periods))
    return replace(kind, pin=tuple(pin.finite(len(periods)).tolist()) if pin else None)


def describe_grid(grid: Grid) -> Tree:
    """Describe the nodes along each index of a term."""
    if isinstance(grid, ProductGrid):
        return describe_basis(grid)
    goes_on = {"goes_on": True} if grid.goes_on else {}
    return {"nodes": grid.nodes, "errors_straight": grid.straight, **goes_on}


def describe_curves(curves: Curves) -> Tree:
    """Describe one term's curves or surfaces."""
    return {
        "grid": describe_grid(curves.grid),
        "taylor": curves.taylor,
        "degree_beyond": curves.carried,
        "read_from": curves.read_from and describe_curves(curves.read_from),
    }


def read_grid(saved: Part, term: Term) -> Grid:
    """Read the nodes along each index of a term."""
    if isinstance(term.kind, Product):
        return read_basis(saved, term.kind)
    nodes = tuple(axis.nodes() for axis in saved["nodes"].each(len(term.periods)))
    grid = term.kind.grid(nodes, saved["errors_straight"].flag())
    # Without this key a surface is held at its edges, as it was when it was saved.
    if (goes_on := saved.section("goes_on")) is None:
        return grid
    goes_on.require(len(nodes) == 2)
    return replace(grid, goes_on=goes_on.flag())


def read_curves(saved: Part, term: Term) -> Curves:
    """Read one term's curves or surfaces."""
    grid = read_grid(saved["grid"], term)
    taylor = saved["taylor"].floats(grid.size, None, term.width)
    carried = saved["degree_beyond"].whole(0, taylor.shape[1] - 1)
    return Curves(grid, taylor, carried, saved["read_from"].maybe(read_curves, term))


def read_binding(saved: Part, terms: Sequence[Term], curves: Sequence[Curves]) -> tuple[int, ...]:
    """Read the numbers of the constraints that hold the estimates back."""
    if (section := saved.section("binding")) is None:
        return ()
    pairs = zip(terms, curves, strict=True)
    count = sum(term.width * len(term.kind.constraints(own.grid)) for term, own in pairs)
    return tuple(part.whole(0, count - 1) for part in section.each())
