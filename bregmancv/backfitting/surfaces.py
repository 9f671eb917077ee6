"""Surfaces whose rows lie in clusters, which evenly spread nodes can misread.

A local fit changes quickly wherever its window's rim crosses a cluster. So a surface is checked
against direct local fits at some of its rows, and where it is off, it gets nodes that cover the
rows and skip the gaps between them.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..kernels.grid import Grid
from ..model.estimates import Blend, Smoothing
from ..model.terms import Term
from ..nodes.blocks import NodeBlock
from ..terms.quantiles import QuantileSummary, wrap
from .fit import AdditiveFit
from .smoothers import SmootherBlock
from .windows import geometry_of, offsets

# This share of a covering grid's nodes is spaced by rank, so that a cluster's middle has most.
BY_RANK = 0.3
# The rows at which direct fits are made: at most so many, and fewer to bound the rows visited.
MOST_PROBES, FEWEST_PROBES, PROBE_VISITS = 200, 12, 2_000_000
# A window in which one row has more leverage is widened on purpose, and is not compared.
THIN_LEVERAGE = 0.1
# A miss under this share of one row's noise is harmless, however small the standard errors are.
HARMLESS = 0.03
# The most rows among which nearest neighbours are compared.
NEIGHBOUR_ROWS = 5000
# Neighbours' residuals are alike if their correlation passes this, and so many standard errors.
ALIKE, ALIKE_ERRORS = 0.3, 6.0


def _covering_nodes(summary: QuantileSummary, count: int) -> Floats:
    """Choose at most `count` of an index's values, as close as may be wherever rows lie between."""
    values = summary.values
    if len(values) <= count:
        return values

    def chosen(spacing: float) -> list[int]:
        along = (values - values[0]) / spacing + BY_RANK * count * summary.ranks
        furthest = along.searchsorted(along + 1, "right") - 1
        places = [0]
        while places[-1] < len(values) - 1 and len(places) <= count:
            places.append(max(furthest[places[-1]], places[-1] + 1))
        return places

    fine, coarse = 1e-9 * summary.extent, summary.extent
    for _ in range(20):
        middle = np.sqrt(fine * coarse)
        fine, coarse = (middle, coarse) if len(chosen(middle)) > count else (fine, middle)
    return values[np.union1d(chosen(coarse), [len(values) - 1])]


def covering_grid(term: Term, count: int) -> Grid:
    """Lay about `count` nodes in each direction where the rows are, and none in the gaps."""
    return Grid(tuple(_covering_nodes(one, count) for one in term.summaries), term.periods)


def typical_cell(term: Term, grid: Grid) -> float:
    """Return the area of a cell whose sides are the median of those that rows lie in."""
    area = 1.0
    for nodes, summary in zip(grid.nodes, term.summaries, strict=True):
        values = summary.quantiles(np.linspace(0.01, 0.99, 99))
        area *= np.median(np.diff(nodes)[nodes[1:-1].searchsorted(values)])
    return float(area)


def _spread_rows(term: Term, count: int) -> Ints:
    """Pick about `count` rows evenly along the indexes, whatever the order of the table."""
    order = np.lexsort(term.indexes)
    return order[:: max(len(order) // count, 1)]


def neighbours_are_alike(block: NodeBlock, score: Floats, information: Floats) -> bool:
    """Tell whether the residuals hold structure as fine as the distance between rows."""
    from scipy.spatial import KDTree

    term = block.term
    rows = _spread_rows(term, NEIGHBOUR_ROWS)
    points = np.column_stack([index[rows] for index in term.indexes])
    if not term.isotropic:
        points /= [summary.length for summary in term.summaries]
    pairs = KDTree(points).query(points, k=2)[1]
    # Among tied rows, a row need not be listed first.
    nearest = np.where(pairs[:, 0] == np.arange(len(rows)), pairs[:, 1], pairs[:, 0])
    residuals = score[rows] / np.sqrt(information[rows] + 1e-300)
    products = residuals * residuals[nearest]
    # Most pairs are counted from both of their rows.
    error = np.sqrt(2 * products @ products)
    return bool(products.sum() > max(ALIKE * residuals @ residuals, ALIKE_ERRORS * error))


def _direct_fit(
    block: NodeBlock, smoothing: Smoothing, row: int, columns: Floats, sums: tuple[Floats, Floats]
) -> tuple[float, float]:
    """Return one row's local fit, ``x'(X'KWX)^-1 X'KWz``, and that form with x in both places.

    `sums` holds each row's information, and its information times its working response.
    """
    term, geometry = block.term, geometry_of(block, smoothing.degree, smoothing.aspect)
    pairs = zip(term.indexes, term.periods, strict=True)
    apart = [offsets(index, index[row, None], period) for index, period in pairs]
    distances, width = geometry.length(apart)[0], smoothing.size
    if smoothing.nearest:
        width = float(np.quantile(distances, smoothing.size, method="lower")) + 1e-300
        width /= term.kernel.breadth if term.kernel.support > 1 else 1.0
    near = np.flatnonzero(distances < 1.001 * width * term.kernel.support)
    powers = geometry.monomials([(line[:, near], square[:, near]) for line, square in apart])[0]
    powers /= np.abs(powers).max(axis=1, keepdims=True) + 1e-300
    design = (powers[:, None] * columns[:, near]).reshape(-1, len(near))
    weighted = design * term.kernel(distances[near] / width)
    moments = (weighted * sums[0][near]) @ design.T
    moments += 1e-10 * np.trace(moments) * np.eye(len(moments))
    loads = np.linalg.solve(moments, design[:, near.searchsorted(row)])
    return float(loads @ weighted @ sums[1][near]), float(loads @ design[:, near.searchsorted(row)])


def direct_gap(fit: AdditiveFit, smoother: SmootherBlock) -> float:
    """Return how far a surface on nodes is from direct local fits at its rows, in standard errors.

    Both smooth the same partial residuals. The gap is the root mean square, or a quarter of the
    largest if that is more.
    """
    problem, component, blend = fit.problem, smoother.component, smoother.spec
    assert isinstance(blend, Blend)
    block, term = component.block, component.block.term
    score, information = fit.iterate.rows
    values = fit.iterate.coefficients[component.places]
    columns = np.ones((1, problem.count)) if term.columns is None else term.columns
    columns = columns[component.columns]
    own = (fit.curves_at(component.number, term.indexes)[component.columns] * columns).sum(axis=0)
    partial = block.placement.sums(score).reshape(term.width, -1)[component.columns].ravel()
    at_nodes = smoother.taylor(0) @ (partial + component.gram @ values)
    probes = int(np.clip(PROBE_VISITS / problem.count, FEWEST_PROBES, MOST_PROBES))
    rows = _spread_rows(term, probes)
    points = tuple(map(wrap, (index[rows] for index in term.indexes), term.periods))
    read = block.grid.read(at_nodes.reshape(component.width, -1).T, points)
    sums = information, score + information * own
    each = [
        [_direct_fit(block, one, row, columns, sums) for row in rows] for one in blend.smoothings
    ]
    direct, variance = np.einsum("s,srk->kr", blend.weights[:, 0], each)
    noise = fit.iterate.scale / np.maximum(information[rows], 1e-300)
    errors = np.sqrt(np.maximum(fit.iterate.scale * variance, HARMLESS**2 * noise))
    gaps = np.abs((read * columns[:, rows]).sum(axis=0) - direct) / errors
    compared = information[rows] * variance < THIN_LEVERAGE
    if component.scale is not None:
        # Windows with few events are widened, or their slopes shrunk, on purpose too.
        compared &= component.scale * variance < 0.5
    gaps = np.append(gaps[compared], 0.0)
    return float(max(np.sqrt(np.mean(gaps**2)), gaps.max() / 4))
