"""Which two indexes of a term are drawn, and the values at which any others are held."""

from itertools import combinations, product

import numpy as np

from ...terms.margins import GLOBE
from ...terms.products import Product
from ..record import Fitted
from .effects import shown

# Where among its nodes a further index is held, if there is one such index or two.
SHARES = {1: (0.15, 0.5, 0.85), 2: (0.25, 0.75)}
# Of a factor with no more levels than this, every level is drawn.
MOST_LEVELS = 6


def numeric_axes(state: Fitted, number: int) -> list[int]:
    """List the indexes of a term that are no factors."""
    return [place for place, axis in enumerate(state.terms[number].axes) if not axis.levels]


def share_a_length(state: Fitted, number: int, pair: tuple[int, int]) -> bool:
    """Tell whether two indexes are in one unit, as on a map."""
    kind = state.model.terms[number].kind
    return (
        kind.groups[pair[0]] == kind.groups[pair[1]]
        if isinstance(kind, Product)
        else kind.isotropic
    )


def drawn_pair(state: Fitted, number: int) -> tuple[int, int]:
    """Return the indexes across and up: those of a map, or else the first two."""
    pairs, kind = list(combinations(numeric_axes(state, number), 2)), state.model.terms[number].kind
    pair = next((pair for pair in pairs if share_a_length(state, number, pair)), pairs[0])
    # North is up.
    return pair[::-1] if isinstance(kind, Product) and kind.roles[pair[0]] == GLOBE else pair


def slices(state: Fitted, number: int) -> list[dict[int, float]]:
    """Give each panel of a term the values of the indexes that it holds."""
    axes, nodes = state.terms[number].axes, state.estimates.curves[number].grid.nodes
    if len(numeric_axes(state, number)) < 2:
        return [{}]
    others = [axis for axis in range(len(axes)) if axis not in drawn_pair(state, number)]

    def values(axis: int) -> list[float]:
        if 0 < len(axes[axis].levels) <= MOST_LEVELS:
            return nodes[axis].tolist()
        found = np.quantile(nodes[axis], SHARES[len(others)])
        # Round numbers make a better title.
        step = 1.0 if axes[axis].levels else 10 ** np.floor(np.log10(np.ptp(found) / 3))
        return np.unique((np.round(found / step) * step).clip(*nodes[axis][[0, -1]])).tolist()

    return [dict(zip(others, held, strict=True)) for held in product(*map(values, others))]


def slice_title(state: Fitted, number: int, held: dict[int, float]) -> str:
    """Say where a slice lies, to follow the name of its term."""
    term = state.terms[number]
    each = (
        f"{term.variables[axis]} = {shown(term.axes[axis].from_numbers(np.array([value]))[0])}"
        for axis, value in held.items()
    )
    return f" at {', '.join(each)}" if held else ""
