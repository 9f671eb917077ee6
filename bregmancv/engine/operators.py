"""Local fits on a grid, as matrices from summed scores to values at the nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, invert
from .fit import Adaptation
from .grids import Grid
from .sums import kernel_block
from .windows import MARGIN, Smoothing, Windows, neighbour_distance, place_windows, with_scales

# At an end of the index, an adapted window is wider by this share, and gives this share of its
# weight to the next lower degree. Both trade a little bias for much variance, as a natural spline
# does by turning straight.
END_GROWTH, END_TAPER = 0.5, 0.4
# How far the taper reaches, in windows.
TAPER_REACH = 0.7


@dataclass(frozen=True)
class _Moments:
    """What local fits of any degree up to some limit share. Each array starts with the nodes."""

    windows: Windows
    weighted: Floats
    information: Floats
    prior: Floats


def local_operators(
    grid: Grid,
    gram: Floats,
    smoothings: Sequence[Smoothing],
    ridge: Floats,
    adaptation: Adaptation | None = None,
    power: int = 0,
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each smoothing's matrix from summed scores to one Taylor coefficient.

    `gram` is that of the columns smoothed together. With each matrix comes every node's
    (columns, columns) variance from the ridge, which stands for what the data there do not say.
    Neighbours in `smoothings` that have one size share their work.
    """
    width, known = len(gram) // len(grid.nodes), None
    for smoothing in smoothings:
        widest = smoothing
        if adaptation is not None and adaptation.tapered:
            widest = replace(smoothing, degree=max(smoothing.degree, min(3, len(grid.nodes) - 1)))
        if widest != known:
            asked, to_end = _widths(grid, widest, adaptation)
            moments = _moments(grid, gram, _windows(grid, widest, asked, width), widest, ridge)
            known = widest
        rows = _solution(moments, smoothing.degree, width, power)
        if to_end is not None and smoothing.degree > 1:
            taper = END_TAPER * np.maximum(1 - to_end / TAPER_REACH, 0.0)[:, None, None]
            rows += taper * (_solution(moments, smoothing.degree - 1, width, power) - rows)
        by_power = rows.reshape(len(rows), width, -1, width).transpose(0, 1, 3, 2)
        operator = (by_power @ moments.weighted[:, None]).transpose(0, 1, 3, 2)
        yield operator.reshape(gram.shape), rows @ moments.prior @ rows.transpose(0, 2, 1)


def _widths(
    grid: Grid, smoothing: Smoothing, adaptation: Adaptation | None
) -> tuple[Floats | None, Floats | None]:
    """Return adapted widths and, if there is a taper, the distance to an end in windows."""
    if adaptation is None or np.isinf(smoothing.size):
        return None, None
    widths = smoothing.size * adaptation.stretch
    to_end = adaptation.to_end / (widths * grid.term.kernel.breadth)
    widths *= 1 + END_GROWTH * np.maximum(1 - to_end, 0.0)
    return widths, to_end if adaptation.tapered else None


def _windows(grid: Grid, smoothing: Smoothing, asked: Floats | None, width: int) -> Windows:
    nodes, kernel = grid.nodes, grid.term.kernel
    layout = replace(grid.term.layout, columns=grid.term.layout.columns[:width])
    windows = place_windows(layout, nodes, smoothing, kernel, asked)
    least = neighbour_distance(nodes, nodes, smoothing.degree + 1) * (MARGIN / kernel.reach)
    return with_scales(nodes, nodes, np.maximum(windows.widths, least), windows.widened, kernel)


def _moments(
    grid: Grid, gram: Floats, windows: Windows, smoothing: Smoothing, ridge: Floats
) -> _Moments:
    count, terms = len(grid.nodes), smoothing.degree + 1
    width = len(gram) // count
    distance, weight = kernel_block(grid.nodes, windows, slice(None), grid.term.kernel)
    powers = np.ones((count, terms, count))
    for degree in range(1, terms):
        np.multiply(powers[:, degree - 1], distance, out=powers[:, degree])
    weighted = powers * weight[:, None]
    information = _local_information(weighted, powers, gram.reshape(count, width, count, width))
    polynomial = (weighted * grid.shares) @ powers.transpose(0, 2, 1)
    polynomial = ridge[:, None, None] * (polynomial / polynomial[:, :1, :1] + 1e-6 * np.eye(terms))
    prior = (polynomial[:, :, None, :, None] * np.eye(width)[:, None]).reshape(information.shape)
    return _Moments(windows, weighted, information, prior)


def _solution(moments: _Moments, degree: int, width: int, power: int) -> Floats:
    """Return the rows of the inverse information for one power, with zeros past the degree."""
    size, (count, most, _) = (degree + 1) * width, moments.prior.shape
    rows = np.zeros((count, width, most))
    if power <= degree:
        inverse = invert(moments.information[:, :size, :size] + moments.prior[:, :size, :size])
        scales = moments.windows.scales[:, None, None] ** power
        rows[:, :, :size] = inverse[:, power * width : (power + 1) * width] / scales
    return rows


def _local_information(weighted: Floats, powers: Floats, gram: Floats) -> Floats:
    """Sum over a Gram matrix that, with linear interpolation, only joins neighbouring nodes."""
    count, terms, _ = powers.shape
    width, node = gram.shape[1], np.arange(count)
    own = gram[node, :, node].reshape(count, -1)
    beside = gram[node[:-1], :, node[1:]].reshape(count - 1, -1)
    spread = powers[..., None] * own
    spread[:, :, :-1] += powers[:, :, 1:, None] * beside
    spread[:, :, 1:] += powers[:, :, :-1, None] * beside
    sums = (weighted[:, None] @ spread).reshape(count, terms, terms, width, width)
    return sums.transpose(0, 2, 3, 1, 4).reshape(count, terms * width, terms * width)


def centred(grid: Grid, operator: Floats) -> Floats:
    """Make the curves that an operator gives average to zero over the rows."""
    by_node = operator.reshape(len(grid.nodes), -1)
    return (by_node - grid.shares @ by_node).reshape(operator.shape)
