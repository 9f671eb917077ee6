"""The engine's one primitive: for a batch of windows, the sums that make score and information."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..arrays import CHUNK, Floats, Ints, chunks, in_threads, is_uniform
from ..families import ModelFamily
from ..families.links import EXP_LIMIT
from ..kernels.kernels import Kernel
from ..model.layout import Rows
from ..model.solvers import Sums
from .windows import Windows

# Below this many rows, importing numba would cost more than it saves.
COMPILED_ROWS = 200_000
TILE = 2 * CHUNK
# Rows visited per compiled call: short enough to answer Ctrl-C at once, and to balance threads.
VISITS_PER_CALL = 2_000_000


@dataclass(frozen=True)
class Sweep:
    """One request to the primitive, less the coefficients at which it is evaluated."""

    rows: Rows
    windows: Windows
    kernel: Kernel
    degree: int
    # Without a family, every row's information is 1: the sums are those of least squares.
    family: ModelFamily | None
    first: Ints
    stop: Ints
    threads: int = 1
    # Per window: the share of a pseudo-event given to each row, and a row to leave out.
    pseudo: Floats | None = None
    omit: Ints | None = None
    # Whether `first` and `stop` cut the rows short of where the kernel does.
    confined: bool = False
    observed: bool = False
    squared_kernel: bool = False
    extra: Floats | None = None

    def __getitem__(self, chosen: Ints | slice) -> "Sweep":
        return replace(
            self,
            windows=self.windows[chosen],
            first=self.first[chosen],
            stop=self.stop[chosen],
            pseudo=None if self.pseudo is None else self.pseudo[chosen],
            omit=None if self.omit is None else self.omit[chosen],
        )


def window_sums(sweep: Sweep, coefficients: Floats | None = None) -> Sums:
    """Sum over each window's rows at the given (windows, powers x columns) coefficients."""
    count, width, terms = len(sweep.windows), len(sweep.rows.columns), sweep.degree + 1
    extra = 0 if sweep.extra is None else len(sweep.extra)
    shape = (count, terms, width)
    coefficients = np.zeros(shape) if coefficients is None else coefficients.reshape(shape)
    form = numpy_moments
    if len(sweep.rows.index) >= COMPILED_ROWS and has_compiled_form(sweep):
        form = compiled_moments
    loss, score, moments = form(sweep, coefficients)
    powers, pairs = _placement(terms, width)
    cross = None
    if extra:
        cross = moments[:, :terms, -width * extra :].reshape(count, terms * width, extra)
    return Sums(loss, score.reshape(count, -1), moments[:, powers, pairs], cross)


def has_compiled_form(sweep: Sweep) -> bool:
    """Tell whether the compiled form covers this request."""
    common = sweep.family is None or sweep.family.form != "general"
    return common and sweep.omit is None and not sweep.confined


@cache
def column_pairs(width: int, extra: int = 0) -> tuple[Ints, Ints]:
    """List the products summed: each pair of columns, then each column with each extra one."""
    left, right = np.triu_indices(width)
    own, other = np.indices((width, extra)).reshape(2, -1)
    return np.concatenate([left, own]), np.concatenate([right, width + other])


@cache
def _placement(terms: int, width: int) -> tuple[Ints, Ints]:
    """Say which power and pair of columns fills each entry of the information."""
    left, right = column_pairs(width)
    pair = np.empty((width, width), dtype=np.intp)
    pair[left, right] = pair[right, left] = np.arange(len(left))
    power = np.repeat(np.arange(terms), width)
    return power[:, None] + power, np.tile(pair, (terms, terms))


def assemble(moments: Floats, width: int) -> Floats:
    """Build matrices from (windows, powers, pairs of columns) moments."""
    powers, pairs = _placement((moments.shape[1] + 1) // 2, width)
    return moments[:, powers, pairs]


def tiles(first: Ints, stop: Ints, longest: int = 4096) -> Iterator[tuple[Ints, slice]]:
    """Cover every (window, row) pair by dense, cache-sized blocks of windows and rows."""
    for batch in chunks(len(first), 4096):
        starts, stops = first[batch], stop[batch]
        low, high = int(starts.min()), int(stops.max())
        span = max(high - low, 1)
        # A block of this length meets about TILE / length windows.
        depth, density = float((stops - starts).sum()) / span, len(starts) / span
        length = (np.sqrt(depth**2 + 4 * density * TILE) - depth) / (2 * density)
        length = min(max(int(length), 32), longest)
        length = -(-span // -(-span // length))
        for start in range(low, high, length):
            end = min(start + length, high)
            met = np.flatnonzero((starts < end) & (stops > start)) + batch.start
            for part in chunks(len(met), 3 * TILE // length):
                yield met[part], slice(start, end)


def kernel_block(
    index: Floats, windows: Windows, met: Ints | slice, kernel: Kernel
) -> tuple[Floats, Floats]:
    """Return the scaled distances and kernel weights of a block, as (windows, rows)."""
    scales = windows.scales[met, None]
    distance = index - windows.centres[met, None]
    distance *= 1 / scales
    return distance, kernel(distance * (scales / windows.widths[met, None]))


def local_predictor(coefficients: Floats, columns: Floats, distance: Floats) -> Floats:
    """Evaluate each window's polynomial model at each row of a block."""
    # An outer product by broadcasting is quicker than a matrix product with one column.
    times = np.multiply if len(columns) == 1 else np.matmul
    predictor = times(coefficients[:, -1], columns)
    for power in range(coefficients.shape[1] - 2, -1, -1):
        predictor *= distance
        predictor += times(coefficients[:, power], columns)
    return predictor


def add_moments(totals: Floats, met: Ints, weight: Floats, distance: Floats, table: Floats) -> None:
    """Add the sums of ``weight * distance**k * table`` to `totals`. Overwrites `weight`."""
    sums = np.empty((totals.shape[1], len(met), len(table)))
    for power, target in enumerate(sums):
        if power:
            weight *= distance
        np.matmul(weight, table.T, out=target)
    totals[met] += sums.transpose(1, 0, 2)


def numpy_moments(sweep: Sweep, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
    """The primitive in NumPy, for every family: loss, score and moments of the information."""
    rows, family = sweep.rows, sweep.family
    left, right = column_pairs(len(rows.columns), 0 if sweep.extra is None else len(sweep.extra))
    loss, score = np.zeros(len(coefficients)), np.zeros(coefficients.shape)
    moments = np.zeros((len(coefficients), 2 * sweep.degree + 1, len(left)))
    for met, part in tiles(sweep.first, sweep.stop, max(min(4096, 2**20 // len(left)), 32)):
        distance, weight = _block_weights(sweep, met, part)
        columns, prior = rows.columns[:, part], rows.weights[part]
        weighted = columns * prior
        both = columns if sweep.extra is None else np.vstack([columns, sweep.extra[:, part]])
        if family is not None:
            predictor = local_predictor(coefficients[met], columns, distance)
            if rows.offset is not None:
                predictor += rows.offset[part]
            response = rows.response[part]
            if sweep.pseudo is not None:
                response = family.toward_interior(response, sweep.pseudo[met, None])
            half, residual, information = family.derivatives(response, predictor, sweep.observed)
            if sweep.pseudo is not None and family.form in ("poisson", "logistic"):
                # Past the clip a row keeps its score, so its loss must go on rising to match.
                half -= residual * (predictor - predictor.clip(-EXP_LIMIT, EXP_LIMIT))
            half *= weight
            loss[met] += half @ (prior.copy() if is_uniform(prior) else prior)
            residual *= weight
            add_moments(score, met, residual, distance, weighted)
            weight *= information
        add_moments(moments, met, weight, distance, weighted[left] * both[right])
    return loss, score, moments


def _block_weights(sweep: Sweep, met: Ints, part: slice) -> tuple[Floats, Floats]:
    distance, weight = kernel_block(sweep.rows.index[part], sweep.windows, met, sweep.kernel)
    if sweep.squared_kernel:
        weight *= weight
    if sweep.omit is not None:
        weight *= np.arange(part.start, part.stop) != sweep.omit[met, None]
    if sweep.confined:
        row = np.arange(part.start, part.stop)
        weight *= (row >= sweep.first[met, None]) & (row < sweep.stop[met, None])
    return distance, weight


def table_moments(
    index: Floats, table: Floats, windows: Windows, kernel: Kernel, order: int
) -> Floats:
    """Sum the rows of a ready-made (columns, rows) table, times powers up to `order`."""
    moments = np.zeros((len(windows), order + 1, len(table)))
    for met, part in tiles(*windows.bounds(index, kernel)):
        distance, weight = kernel_block(index[part], windows, met, kernel)
        add_moments(moments, met, weight, distance, table[:, part])
    return moments


def _plain(values: Floats | None, ndim: int = 1) -> Floats:
    """Give every array one numba type, so that the kernel is compiled once."""
    return np.empty((0,) * ndim) if values is None else np.require(values, float, ["C", "W"])


def compiled_moments(sweep: Sweep, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
    """Return what `numpy_moments` does, for the Gaussian, Poisson and logistic forms."""
    from . import compiled

    rows, windows = sweep.rows, sweep.windows
    count, terms, width = coefficients.shape
    extra, columns = _plain(sweep.extra, 2), _plain(rows.columns)
    pairs = np.array(column_pairs(width, len(extra)), dtype=np.int64)
    unweighted = is_uniform(rows.weights) and rows.weights[0] == 1
    prior = None if unweighted else rows.weights
    data = tuple(_plain(array) for array in (rows.index, rows.response, prior, rows.offset))
    pseudo = np.zeros(count) if sweep.pseudo is None else sweep.pseudo
    ratios = windows.scales / windows.widths
    geometry = np.column_stack([windows.centres, windows.scales, ratios, pseudo])
    bounds = np.column_stack([sweep.first, sweep.stop]).astype(np.int64)
    form = compiled.FORMS.index(None if sweep.family is None else sweep.family.form)
    codes = (compiled.KERNELS.index(sweep.kernel.name), form, int(sweep.squared_kernel))
    coefficients, loss = _plain(coefficients), np.zeros(count)
    score, moments = (
        np.zeros((count, width, terms)),
        np.zeros((count, pairs.shape[1], 2 * terms - 1)),
    )

    def run(part: slice) -> None:
        inputs = (geometry[part], bounds[part], codes, pairs, coefficients[part])
        outputs = (loss[part], score[part], moments[part])
        compiled.sum_windows(data, columns, extra, *inputs, np.ones((5, compiled.BLOCK)), *outputs)

    call = np.cumsum(sweep.stop - sweep.first) // VISITS_PER_CALL
    edges = [0, *(np.flatnonzero(np.diff(call)) + 1), count]
    in_threads(run, map(slice, edges[:-1], edges[1:]), sweep.threads)
    return loss, score.transpose(0, 2, 1), moments.transpose(0, 2, 1)
