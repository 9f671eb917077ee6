"""The covariance of local fits: the sandwich of their windows, and the profile's share."""

from dataclasses import replace
from math import comb

import numpy as np

from ..arrays import Floats, Ints, chunks, invert
from ..backfitting.fit import AdditiveFit
from ..kernels.grid import Grid
from ..model.covariance import Covariance, Noise
from ..model.estimates import Blend, Curves
from ..model.fit import Fit
from ..model.glm import weighted_gram
from ..model.sparse import sum_by_group
from .fits import LocalFits, Smoother, sums_at
from .profile import ConstantInfluence
from .sums import kernel_block, local_predictor
from .term import DENSITY, TermFit, mesh_nodes, row_quadratic

# Entries of the influence that are held at once.
BLOCK_ENTRIES = 400_000
# With more points times columns than this, errors are found on a mesh of them.
DIRECT_VALUES = 2000
# Past both of these, rows are met through sums over bins, not one by one in every window.
DIRECT_ROWS, DIRECT_VISITS = 20_000, 2_000_000


def error_nodes(
    smoother: Smoother, term: TermFit, wanted: tuple[Floats, ...] | None
) -> Floats | None:
    """Choose where to find errors. None if the rows are too many to visit for each window."""
    layout, windows = smoother.layout, term.fits.windows
    first, stop = windows.bounds(layout.index, smoother.kernel)
    visits = len(layout.columns) * float((stop - first).sum())
    if len(layout.index) > DIRECT_ROWS and visits > DIRECT_VISITS:
        return None
    ends, most = layout.index[[0, -1]], max(DIRECT_VALUES // len(layout.columns), 2 * DENSITY)
    if wanted is None:
        points = np.union1d(layout.distinct, np.linspace(ends[0], ends[1], 200))
    else:
        points = np.union1d(wanted[0].clip(*ends), ends)
        if len(points) <= most + 2:
            return points
    for density in DENSITY / 2.0 ** np.arange(-1, 12):
        nodes = points[mesh_nodes(layout, points, term.smoothing, smoother.kernel, density)]
        if len(nodes) <= (most if density > DENSITY else 2 * most):
            break
    return nodes


def pooled_covariance(fit: Fit, term: TermFit, noise: Noise, deriv: int) -> Covariance:
    """Linearise the same windows on nodes, where one pass over the rows serves them all."""
    layout, windows = fit.problem.terms[0].layout, term.fits.windows
    kernel, most = fit.problem.terms[0].kernel, 2 * DIRECT_VALUES // len(layout.columns)
    nodes = layout.distinct[mesh_nodes(layout, layout.distinct, term.smoothing, kernel, DENSITY)]
    nodes = np.union1d(nodes[:: len(nodes) // most + 1], nodes[-1:])
    widths = np.interp(nodes, windows.centres, windows.widths)
    blend = Blend((term.smoothing,), np.ones((1, 1)), widths[None])
    # The linearisation needs the nodes, but not the values at them.
    curves = Curves(
        Grid((nodes,)), np.zeros((len(nodes), 1, len(layout.columns))), term.fits.degree
    )
    estimates = replace(fit.estimates, plans=((blend,),), curves=(curves,))
    pooled = AdditiveFit(fit.problem, estimates).knowing(predictor=fit.predictor)
    return pooled.sandwich(noise, deriv)


def variance_trace(
    smoother: Smoother, term: TermFit, information: Floats, linear: ConstantInfluence | None
) -> float:
    """Return the trace of the smoother times its transpose."""
    rows = term.fits.inverse[:, : len(smoother.layout.columns)]
    middle = sums_at(smoother, term.fits, squared_kernel=True).information
    total = information @ row_quadratic(smoother.layout, term, rows @ middle @ rows.swapaxes(1, 2))
    if linear is not None:
        total += 2 * np.trace(weighted_gram(linear.influence, information, linear.smoothed_back))
        grams = (weighted_gram(side, information) for side in (linear.adjusted, linear.influence))
        total += np.einsum("ij,ij->", *grams)
    return float(total)


def _entry_fits(
    smoother: Smoother, fits: LocalFits, robust: bool, deriv: int
) -> tuple[LocalFits, Floats]:
    """Return each entry's window, and the rows of its inverse information that give the entry."""
    inverse, count, terms = fits.inverse, len(fits.inverse), fits.degree + 1
    if robust and smoother.family.form == "general":
        observed = sums_at(smoother, fits, observed=True).information
        inverse = invert(observed + (0.0 if fits.ridge is None else fits.ridge))
    windows = np.concatenate([np.arange(count), np.repeat([0, count - 1], 3)])
    powers = deriv + np.concatenate([np.zeros(count, dtype=int), np.tile([1, 2, 3], 2)])
    factors = [comb(power, deriv) * (power < terms) for power in powers]
    factors = factors / fits.windows.scales[windows] ** np.minimum(powers, terms)
    by_power = inverse.reshape(count, terms, -1, inverse.shape[2])
    return fits[windows], by_power[windows, powers.clip(0, terms - 1)] * factors[:, None, None]


def _block(
    smoother: Smoother, fits: LocalFits, outputs: Floats, met: Ints, rows: slice, robust: bool
) -> tuple[Floats, Floats, Floats]:
    """Return (entries, columns, rows) influences, and the rows' variances and information."""
    layout, family = smoother.layout, smoother.family
    columns, weights = layout.columns[:, rows], layout.weights[rows]
    distance, kernel = kernel_block(layout.index[rows], fits.windows, met, smoother.kernel)
    predictor = local_predictor(fits.coefficients[met], columns, distance)
    predictor = family.clip(predictor + (0.0 if smoother.offset is None else smoother.offset[rows]))
    by_output = outputs[met].reshape(len(met), len(columns), fits.degree + 1, -1).swapaxes(0, 1)
    influence = np.stack([local_predictor(one, columns, distance) for one in by_output], axis=1)
    information = family.derivatives(smoother.response[rows], predictor, robust)[2]
    return (
        influence * kernel[:, None],
        np.where(kernel > 0, weights * family.score_variance(predictor), 0.0)[:, None],
        np.where(kernel > 0, weights * information, 0.0)[:, None],
    )


def window_covariance(
    smoother: Smoother,
    fits: LocalFits,
    noise: Noise,
    deriv: int,
    mix: Floats,
    constant_columns: Floats,
    linear: ConstantInfluence | None,
) -> Covariance:
    """Sum what each independent unit, a sorted row or a group, adds to every entry and constant."""
    layout, grid = smoother.layout, Grid((fits.windows.centres,))
    fits, outputs = _entry_fits(smoother, fits, noise.robust, deriv)
    (entries, width, _), scores = outputs.shape, layout.sort(noise.rows)
    clusters = None if noise.clusters is None else layout.sort(noise.clusters)
    size, extra = entries * width, len(constant_columns)
    places = entries * np.arange(width) + np.arange(entries)[:, None]
    total = np.zeros((size + extra, size + extra if clusters is None else int(noise.dof) + 1))
    # What each unit would add to each raw curve's variance, were the model right: or two moments.
    shares = np.zeros((entries, width, 2 if clusters is None else total.shape[1]))
    loading, modelled_own = np.zeros((size, extra)), np.zeros((entries, width, width))
    first, stop = fits.windows.bounds(layout.index, smoother.kernel)
    depth = width * max((stop - first).sum() / len(scores), 1.0)
    for rows in chunks(len(scores), int(np.clip(BLOCK_ENTRIES / depth, 64, 1024))):
        met = np.flatnonzero((first < rows.stop) & (stop > rows.start))
        shocks = np.zeros((0, rows.stop - rows.start))
        if len(met):
            influence, variance, information = _block(
                smoother, fits, outputs, met, rows, noise.robust
            )
            loading[places[met]] -= (influence * information) @ constant_columns[:, rows].T
            modelled = influence * np.sqrt(noise.scale * variance)
            shocks = (influence * scores[rows] if noise.robust else modelled).reshape(
                -1, len(shocks.T)
            )
            if noise.robust:
                modelled_own[met] += modelled @ modelled.swapaxes(1, 2)
                shares[met] += _shares((mix @ modelled) ** 2, clusters, rows, shares.shape[2])
        if linear is not None:
            shocks = np.vstack([shocks, linear.influence[:, rows] * scores[rows]])
        touched = np.concatenate([places[met].ravel(), size + np.arange(extra)])
        if clusters is None:
            total[np.ix_(touched, touched)] += shocks @ shocks.T
        elif len(touched):
            units, position = np.unique(clusters[rows], return_inverse=True)
            total[np.ix_(touched, units)] += sum_by_group(shocks, position, len(units))
    matrix = total if clusters is None else total @ total.T
    # The windows follow the constants' errors too.
    matrix[:size] += loading @ matrix[size:]
    matrix[:, :size] += matrix[:, size:] @ loading.T
    # Separated rows have no residual to speak of, yet say little about the curve.
    vague = modelled_own * fits.separated[:, None, None]
    if fits.ridge is not None:
        # Where a ridge stands in for data, its own vagueness is part of the error.
        vague += noise.scale * outputs @ fits.ridge @ outputs.swapaxes(1, 2)
    matrix[places[:, :, None], places[:, None, :]] += vague
    return Covariance((grid,), (_satterthwaite(shares, noise),), matrix, everywhere=False)


def _shares(variances: Floats, clusters: Ints | None, rows: slice, count: int) -> Floats:
    if clusters is not None:
        return sum_by_group(variances, clusters[rows], count)
    return np.stack([variances.sum(axis=2), (variances**2).sum(axis=2)], axis=2)


def _satterthwaite(shares: Floats, noise: Noise) -> Floats:
    """Count the units behind each variance: one made from a few residuals is itself uncertain."""
    if not noise.robust:
        return np.full(shares.shape[:2], noise.dof)
    first, second = shares[..., 0], shares[..., 1]
    if noise.clusters is not None:
        first, second = shares.sum(axis=2), (shares**2).sum(axis=2)
    dof = np.divide(first**2, second, out=np.full(first.shape, 1e12), where=second > 0)
    return dof.clip(2.0, max(noise.dof, 2.0))
