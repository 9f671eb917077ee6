"""Sums per fine bin, from which a local fit at any bandwidth costs no pass over the rows.

Each bin's likelihood is expanded to second order about a pilot fit. For Gaussian models that
is exact. For the rest it is close wherever the fit stays near the pilot.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..arrays import CHUNK, Floats, Ints, in_threads, invert
from ..kernels.mesh import Interpolant, interpolate
from ..model.estimates import Smoothing
from ..model.guards import SCANT_ROWS
from .fits import Smoother
from .sums import assemble, column_pairs, table_moments
from .term import TermFit, mesh_nodes
from .windows import place_windows


@dataclass(frozen=True)
class Bins:
    """Per-bin sums at the pilot fit. Tables are (pairs of columns, bins) or (columns, bins)."""

    centres: Floats
    counts: Ints
    # Whether any bin holds more than one index value.
    pooled: bool
    pilot: Floats
    deviance: float
    score: Floats
    information: Floats
    # The score plus the information times the pilot: the right-hand side of a local fit.
    target: Floats
    pearson: Floats
    # The information weighted by each row's squared Pearson residual.
    tilted: Floats
    gram: Floats | None


@dataclass(frozen=True)
class BinnedFit:
    """A fit read at the bins. Leverages are means weighted by squared Pearson residuals."""

    # How much each bin's deviance exceeds the pilot's.
    change: Floats
    leverage: Floats
    # The least-squares leverage times the variance function.
    bounded_leverage: Floats | None
    edf: float
    widened: float
    # The root mean square distance from the pilot, on the scale of the linear predictor.
    distance: float


def bin_starts(index: Floats, count: int) -> Ints:
    """Cut sorted rows into about `count` equal bins, then cut the wide ones. Ties stay together."""
    edges = np.unique(index[np.linspace(0, len(index) - 1, count + 1).astype(np.intp)])
    for low, high in (
        (index[0], index[-1]),
        tuple(edges[[len(edges) // 100, -1 - len(edges) // 100]]),
    ):
        even = np.linspace(low, high, count // 2 + 1)
        wide = np.diff(edges) > 2 * (even[1] - even[0])
        edges = np.union1d(edges, even[wide[(edges.searchsorted(even) - 1).clip(0, len(wide) - 1)]])
    return np.unique(index.searchsorted(edges))


def _contract(pairs: Floats, vectors: Floats) -> Floats:
    """Multiply each bin's symmetric matrix, held as pairs, by its vector."""
    product = np.zeros_like(vectors)
    for entry, left, right in zip(pairs, *column_pairs(len(vectors)), strict=True):
        product[left] += entry * vectors[right]
        if left != right:
            product[right] += entry * vectors[left]
    return product


def _bin_sums(smoother: Smoother, pilot: Interpolant, edges: Ints, with_gram: bool) -> list[Floats]:
    """Sum the rows between `edges`: their index, deviance and Pearson terms, then the tables."""
    layout, family, rows = smoother.layout, smoother.family, slice(edges[0], edges[-1])
    index, columns, weights = layout.index[rows], layout.columns[:, rows], layout.weights[rows]
    response, (left, right) = smoother.response[rows], column_pairs(len(columns))
    predictor = np.einsum("dn,dn->n", pilot(index.clip(*pilot.nodes[[0, -1]])), columns)
    if smoother.offset is not None:
        predictor += smoother.offset[rows]
    predictor = family.clip(predictor)
    _, score, information = family.derivatives(response, predictor)
    losses = weights * family.loss(response, family.mean(predictor))
    pearson, information = weights * score**2 / information, weights * information
    products = columns[left] * columns[right]
    tables = [index[None] - index[0], losses[None], pearson[None], columns * (weights * score)]
    tables += [products * information, products * (information * pearson)]
    if with_gram:
        tables.append(products * weights)
    sums = [np.add.reduceat(table, edges[:-1] - rows.start, axis=1) for table in tables]
    return [sums[0] / np.diff(edges) + index[0], *sums[1:]]


def expand(smoother: Smoother, pilot: TermFit, count: int, with_gram: bool) -> Bins:
    """Make the one pass over the rows."""
    layout, starts = smoother.layout, bin_starts(smoother.layout.index, count)
    edges, nodes = np.append(starts, len(layout.index)), pilot.fits.windows.centres
    reader = interpolate(nodes, pilot.fits.coefficients[:, 0])
    cuts = starts.searchsorted(np.arange(0, edges[-1], 2 * CHUNK))
    parts = in_threads(
        lambda bins: _bin_sums(smoother, reader, edges[bins], with_gram),
        (slice(first, last + 1) for first, last in pairwise(np.union1d(cuts, [len(starts)]))),
        smoother.settings.threads,
    )
    by_table = map(np.hstack, zip(*parts, strict=True))
    centres, losses, pearson, score, information, tilted, *gram = by_table
    centres = centres[0].clip(layout.index[starts], layout.index[edges[1:] - 1])
    at_bins = reader(centres.clip(nodes[0], nodes[-1]))
    target = score + _contract(information, at_bins)
    pooled = len(starts) < len(layout.distinct)
    sums = (score, information, target, pearson[0], tilted, gram[0] if gram else None)
    return Bins(centres, np.diff(edges), pooled, at_bins, float(losses.sum()), *sums)


def fit_bins(smoother: Smoother, bins: Bins, smoothing: Smoothing, density: float) -> BinnedFit:
    """Solve the expanded local likelihoods on a mesh, and read the result at the bins."""
    width, terms = len(bins.score), smoothing.degree + 1
    left, right = column_pairs(width)
    chosen = mesh_nodes(smoother.layout, bins.centres, smoothing, smoother.kernel, density)
    windows = place_windows(smoother.layout, bins.centres[chosen], smoothing, smoother.kernel)
    table = np.vstack([bins.target, bins.information, *([] if bins.gram is None else [bins.gram])])
    moments = table_moments(bins.centres, table, windows, smoother.kernel, 2 * smoothing.degree)
    # A faint pull to the pilot stands in for the guards, which act only in sparse tails.
    ridge = SCANT_ROWS * smoother.units.information * np.eye(terms * width)
    if smoother.family.form == "linear":
        ridge *= 1e-6
    target = moments[:, :terms, :width].reshape(len(chosen), -1)
    target[:, :width] += ridge[0, 0] * bins.pilot[:, chosen].T
    inverses = [
        invert(assemble(part, width) + ridge)
        for part in np.split(moments[:, :, width:], 1 + (bins.gram is not None), axis=2)
    ]
    values = [np.einsum("mij,mj->mi", inverses[0][:, :width], target)]
    values += [inverse[:, left, right] * np.where(left < right, 2, 1) for inverse in inverses]
    read = interpolate(windows.centres, np.hstack(values))(bins.centres)
    away, forms = read[:width] - bins.pilot, np.split(read[width:], len(inverses))
    moved = np.einsum("db,db->b", away, _contract(bins.information, away))
    leverages = [
        np.einsum("pb,pb->b", form, bins.tilted) / (bins.pearson + 1e-300) for form in forms
    ]
    widened = np.interp(bins.centres, windows.centres, windows.widened)
    return BinnedFit(
        moved - 2 * np.einsum("db,db->b", away, bins.score),
        leverages[0],
        leverages[1] if len(leverages) > 1 else None,
        float(np.einsum("pb,pb->", forms[0], bins.information)),
        float(np.average(widened, weights=bins.counts)),
        float(np.sqrt(abs(moved.sum()) / bins.information[0].sum())),
    )
