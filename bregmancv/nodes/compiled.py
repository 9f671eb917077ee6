"""The loops of `tables` in numba, for large data. An empty array is a factor of one.

Each works on a block of rows in short loops without branches, which the compiler vectorises.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..kernels.compiling import compiled, subroutine

BLOCK = 1024


@subroutine
def _scale(values: Floats, factor: Floats) -> None:
    for i in range(len(factor)):
        values[i] *= factor[i]


@compiled
def add_rows(
    table: Floats,
    cells: Ints,
    inner: Ints,
    stride: int,
    factors: tuple[Floats, Floats, Floats],
    away: Floats,
    power: int,
) -> None:
    # Unsigned places spare the test for negative ones.
    values, places = np.empty(BLOCK), np.empty(BLOCK, dtype=np.uint32)
    for start in range(0, len(cells), BLOCK):
        stop = start + BLOCK
        own, within = cells[start:stop], inner[start:stop]
        for i in range(len(own)):
            values[i], places[i] = 1.0, own[i] * stride
        for i in range(len(within)):
            places[i] += within[i]
        for factor in factors:
            _scale(values, factor[start:stop])
        for _ in range(power):
            _scale(values, away[start:stop])
        for i in range(len(own)):
            table[places[i]] += values[i]


@compiled
def add_cells(
    total: Floats, cells: Ints, levels: Floats, slopes: Floats, away: Floats, factor: Floats
) -> None:
    values = np.empty(BLOCK)
    for start in range(0, len(cells), BLOCK):
        stop = start + BLOCK
        own, corrections, sums = cells[start:stop], away[start:stop], total[start:stop]
        for i in range(len(own)):
            values[i] = levels[own[i]]
        for i in range(len(corrections)):
            values[i] += slopes[own[i]] * corrections[i]
        _scale(values, factor[start:stop])
        for i in range(len(own)):
            sums[i] += values[i]


@compiled
def find_cells(cells: Ints, edges: Floats, firsts: Ints, scale: float, points: Floats) -> None:
    """Search for each point among the few edges that its one of many even steps can hold."""
    last = len(firsts) - 2
    for i in range(len(points)):
        step = int(min(max((points[i] - edges[0]) * scale, 0.0), last))
        low, high = firsts[step], firsts[step + 1]
        while high - low > 1:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if edges[middle] <= points[i] else (low, middle - 1)
        cells[i] = low + (high - low) * (edges[high] <= points[i])
