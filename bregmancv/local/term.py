"""One smooth term fitted over its whole index, exactly or on a mesh, and read at its rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import CHUNK, Floats, Ints, chunks, invert
from ..kernels.kernels import Kernel
from ..kernels.mesh import interpolate, place_nodes, split
from ..model.estimates import Smoothing
from ..model.layout import Layout
from .fits import LocalFits, Smoother, fit_local, join_fits
from .sums import column_pairs
from .windows import asked_widths

# Exact evaluation is chosen while one pass, at the widest bandwidth, visits no more rows.
EXACT_VISITS = 1_200_000
# Nodes per bandwidth. A final fit then halves every interval, and again wherever that mattered.
DENSITY = 8
FEWEST_NODES = 12
# In standard errors: the interpolation error at a midpoint that calls for halving again.
MESH_ERROR = 0.06
# Windows with fewer rows than this for each coefficient are all fitted directly.
FEW_ROWS = 10
MESH_VISITS = 300_000_000
# On a mesh, iterating beyond this many standard errors is lost in the interpolation.
MESH_TOL = 1e-2
# A lone curve on a mesh is fitted to bins, this many to a bandwidth, if they hold enough rows.
BINS, ROWS_PER_BIN = 128, 4


@dataclass(frozen=True)
class TermFit:
    """Local fits at every distinct index value if `exact`, else at the nodes of a mesh."""

    smoothing: Smoothing
    fits: LocalFits
    exact: bool


def is_exact(smoother: Smoother) -> bool:
    """Decide between exact evaluation and the mesh."""
    if smoother.settings.evaluation != "auto":
        return smoother.settings.evaluation == "exact"
    distinct, width = len(smoother.layout.distinct), len(smoother.layout.columns)
    work = distinct * len(smoother.rows.index) * max(1.0, width**2 / 25)
    return distinct <= 4 * FEWEST_NODES or work <= EXACT_VISITS


def with_tolerance(smoother: Smoother, tol: float) -> Smoother:
    """Loosen the tolerance to `tol`, keeping whatever has been computed."""
    return smoother.with_settings(smoother.settings.loosened(tol))


def mesh_nodes(
    layout: Layout, values: Floats, smoothing: Smoothing, kernel: Kernel, density: float
) -> Ints:
    """Place `density` nodes per bandwidth among sorted, distinct `values`."""
    widest = (layout.index[-1] - layout.index[0]) / FEWEST_NODES * DENSITY / density

    def spacing(centres: Floats) -> Floats:
        widths = asked_widths(layout, centres, smoothing, kernel)
        return np.minimum(widths * min(kernel.breadth, 1.0) / density, widest)

    return place_nodes(values, spacing)


def condensed(smoother: Smoother, smoothing: Smoothing) -> Smoother:
    """Pool the rows of ``s(u)`` into bins so fine that a window can hardly tell."""
    layout, kernel = smoother.layout, smoother.kernel
    if not smoother.poolable or kernel.name == "uniform":
        return smoother
    coarse = mesh_nodes(layout, layout.distinct, smoothing, kernel, DENSITY)
    parts = np.minimum(np.diff(coarse), BINS // DENSITY)
    if ROWS_PER_BIN * parts.sum() > len(smoother.rows.index):
        return smoother
    # A gap has a node at each end, so no bin spans one.
    starts = np.union1d(split(layout.distinct, coarse[:-1], coarse[1:], parts), coarse)
    return smoother.pooled_from(layout.distinct[starts])


def fit_term(
    smoother: Smoother,
    smoothing: Smoothing,
    start: TermFit | None = None,
    density: float | None = None,
) -> TermFit:
    """Fit a term. A mesh is left at `density` if that is given, and else refined until accurate."""
    distinct, nearby = smoother.layout.distinct, None if start is None else start.fits
    exact, settings = is_exact(smoother), smoother.settings
    if not exact:
        smoother = condensed(with_tolerance(smoother, MESH_TOL), smoothing)
    if smoother.settings.solver == "one_step":
        nearby = _stepping_stones(smoother, smoothing)
    if exact:
        return TermFit(smoothing, fit_local(smoother, distinct, smoothing, nearby), True)
    nodes = mesh_nodes(smoother.layout, distinct, smoothing, smoother.kernel, density or DENSITY)
    fits = fit_local(smoother, distinct[nodes], smoothing, nearby)
    if density is None:
        fits = _refine(smoother, smoothing, nodes, fits)
        fits = _polish(smoother.with_settings(settings), smoothing, fits)
    elif density >= DENSITY:
        fits = _fill_guarded(smoother, smoothing, nodes, fits)
    return TermFit(smoothing, fits, False)


def _fill_guarded(
    smoother: Smoother, smoothing: Smoothing, nodes: Ints, fits: LocalFits
) -> LocalFits:
    """Fit the few rows near guarded windows directly: there, fits change too fast for a mesh."""
    shaky = np.convolve(~fits.steady | fits.scant, np.ones(4))[2:-2] > 0
    inside = np.diff(nodes)[shaky] - 1
    if not 0 < inside.sum() <= len(nodes) + 100:
        return fits
    added = np.concatenate(
        [
            np.arange(1, count + 1) + low
            for low, count in zip(nodes[:-1][shaky], inside, strict=True)
        ]
    )
    new = fit_local(smoother, smoother.layout.distinct[added], smoothing, fits)
    return join_fits([fits, new])[np.argsort(np.concatenate([nodes, added]))]


def _polish(smoother: Smoother, smoothing: Smoothing, fits: LocalFits) -> LocalFits:
    """Refit nearly separated windows in full: their penalty depends on where iteration stops."""
    shaky, steady = np.flatnonzero(~fits.steady), np.flatnonzero(fits.steady)
    if not len(shaky):
        return fits
    new = fit_local(smoother, fits.windows.centres[shaky], smoothing)
    return join_fits([fits[steady], new])[np.argsort(np.concatenate([steady, shaky]))]


def _stepping_stones(smoother: Smoother, smoothing: Smoothing) -> LocalFits:
    """Iterate fully at a few points, for the one-step estimator to start from."""
    full = smoother.with_settings(smoother.settings.iterated())
    distinct = smoother.layout.distinct
    nodes = mesh_nodes(smoother.layout, distinct, smoothing, smoother.kernel, 2)
    return fit_local(full, distinct[nodes], smoothing)


def _refine(smoother: Smoother, smoothing: Smoothing, nodes: Ints, fits: LocalFits) -> LocalFits:
    distinct, width = smoother.layout.distinct, len(smoother.layout.columns)
    noise = _dispersion(smoother, fits)
    # A span's widths are jagged, so one good midpoint says less about its neighbours.
    allowed = MESH_ERROR / (4 if smoothing.nearest else 1)
    rough, visits = np.ones(len(nodes) - 1, dtype=bool), 0
    while visits < MESH_VISITS:
        added = split(distinct, nodes[:-1][rough], nodes[1:][rough], np.full(rough.sum(), 2))
        if not len(added):
            break
        new = fit_local(smoother, distinct[added], smoothing, fits)
        guess = interpolate(distinct[nodes], fits.coefficients[:, 0])(distinct[added]).T
        miss = new.coefficients[:, 0] - guess
        # The worst miss over all linear combinations of the curves, in standard errors.
        precision = invert(new.inverse[:, :width, :width])
        missed = np.einsum("mi,mij,mj->m", miss, precision, miss) > allowed**2 * 0.7 * noise
        # Where a window holds few rows, each one that enters it puts a kink in the curve.
        first, stop = new.windows.bounds(smoother.layout.index, smoother.kernel)
        missed |= stop - first < FEW_ROWS * new.inverse.shape[1]
        missed |= new.separated | new.scant | (smoother.kernel.name == "uniform")
        order = np.argsort(np.concatenate([nodes, added]))
        marked = np.concatenate([np.zeros(len(nodes)), missed])[order]
        nodes, fits = np.union1d(nodes, added), join_fits([fits, new])[order]
        # A rough spot also spoils the cubics of the next interval on each side.
        rough = np.convolve(marked, np.ones(4))[2:-2] > 0
        if len(smoother.rows.index) < len(smoother.layout.index):
            first, stop = new.windows.bounds(smoother.rows.index, smoother.kernel)
        visits += 3 * int((stop - first).sum())
    return fits


def _dispersion(smoother: Smoother, fits: LocalFits) -> float:
    """Estimate the dispersion from a sample of the rows, erring low."""
    layout, family = smoother.layout, smoother.family
    some = slice(None, None, len(layout.index) // 4000 + 1)
    curves = interpolate(fits.windows.centres, fits.coefficients[:, 0])(layout.index[some])
    predictor = (curves * layout.columns[:, some]).sum(axis=0)
    mean = family.mean(predictor + (0.0 if smoother.offset is None else smoother.offset[some]))
    pearson = layout.weights[some] * (smoother.response[some] - mean) ** 2 * family.precision(mean)
    noise = smoother.units.noise
    return float(np.clip(pearson.mean(), 1e-14 * noise, 1.5 * noise))


def at_rows(layout: Layout, fit: TermFit, values: Floats) -> Iterator[tuple[slice, Floats]]:
    """Carry (nodes, ...) values to the sorted rows, a chunk of (quantities, rows) at a time."""
    reader = interpolate(fit.fits.windows.centres, values, between=not fit.exact)
    for rows in chunks(len(layout.index), max(2 * CHUNK // reader.pieces.shape[1], 1024)):
        yield rows, reader(layout.index[rows])


def row_sums(layout: Layout, fit: TermFit, values: Floats) -> Floats:
    """Return each sorted row's columns times its (nodes, columns, outputs) values."""
    _, width, outputs = values.shape
    sums = np.empty((outputs, len(layout.index)))
    for rows, local in at_rows(layout, fit, values):
        sums[:, rows] = np.einsum(
            "dkn,dn->kn", local.reshape(width, outputs, -1), layout.columns[:, rows]
        )
    return sums


def row_predictor(layout: Layout, fit: TermFit) -> Floats:
    """Return the term's part of the linear predictor at the sorted rows."""
    return row_sums(layout, fit, fit.fits.coefficients[:, 0, :, None])[0]


def row_quadratic(layout: Layout, fit: TermFit, matrices: Floats) -> Floats:
    """Return ``x' M x`` at each sorted row, from the leading block of each node's matrix."""
    left, right = column_pairs(len(layout.columns))
    forms = np.empty(len(layout.index))
    for rows, local in at_rows(
        layout, fit, matrices[:, left, right] * np.where(left < right, 2, 1)
    ):
        columns = layout.columns[:, rows]
        forms[rows] = np.einsum("pn,pn,pn->n", local, columns[left], columns[right])
    return np.maximum(forms, 0.0, out=forms)


def row_share(layout: Layout, fit: TermFit, flags: Floats) -> Floats:
    """Count, for each node, the rows nearest to it, and keep those of the flagged nodes."""
    nodes = fit.fits.windows.centres
    edges = layout.index.searchsorted(nodes[:-1] + np.diff(nodes) / 2, "right")
    return np.diff(edges, prepend=0, append=len(layout.index)) * flags


def needs_own_fit(smoother: Smoother, fit: TermFit, points: Floats) -> Floats:
    """Flag points within the data around which no mesh was checked."""
    nodes = fit.fits.windows.centres
    above = nodes.searchsorted(points).clip(1, len(nodes) - 1)
    off_node = (points > nodes[above - 1]) & (points < nodes[above])
    if fit.exact:
        return off_node
    widths = asked_widths(smoother.layout, nodes, fit.smoothing, smoother.kernel)
    return off_node & (np.diff(nodes) * DENSITY > widths[1:])[above - 1]


def fit_points(smoother: Smoother, fit: TermFit, points: Floats) -> Floats:
    """Return the (points, powers, columns) Taylor coefficients at sorted, distinct points."""
    start = fit.fits
    if (
        len(points) * len(smoother.rows.index) <= 20 * EXACT_VISITS
        or smoother.settings.evaluation == "exact"
    ):
        return fit_local(smoother, points, fit.smoothing, start).taylor()
    nodes = points[mesh_nodes(smoother.layout, points, fit.smoothing, smoother.kernel, 4 * DENSITY)]
    taylor = fit_local(smoother, nodes, fit.smoothing, start).taylor()
    return interpolate(nodes, taylor)(points).T.reshape(len(points), *taylor.shape[1:])
