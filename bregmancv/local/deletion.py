"""Linear predictors with a row, or its whole group, left out."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, chunks, invert, take
from .fits import Smoother, fit_local, sums_at
from .sums import Sweep, window_sums
from .term import TermFit


def without_own_row(smoother: Smoother, term: TermFit, rows: Ints) -> Floats:
    """Refit the window of each of some sorted rows without it, and predict it."""
    layout = smoother.layout
    fits = fit_local(smoother, layout.index[rows], term.smoothing, term.fits, rows)
    predictor = np.einsum("nd,dn->n", fits.coefficients[:, 0], layout.columns[:, rows])
    return predictor if smoother.offset is None else predictor + smoother.offset[rows]


def window_shifts(smoother: Smoother, term: TermFit, groups: Ints) -> Floats:
    """Step each row's window away from its group. On a mesh, that is the nearest node's window."""
    layout, fits, whole = smoother.layout, term.fits, smoother.unpooled
    nodes, size = fits.windows.centres, fits.inverse.shape[1]
    order = np.argsort(groups, kind="stable")
    nearest = (nodes[:-1] + np.diff(nodes) / 2).searchsorted(layout.index)[order]
    pairs, pair_of_row = np.unique(groups[order] * len(nodes) + nearest, return_inverse=True)
    group, node = np.divmod(pairs, len(nodes))
    # Sorted by group and then by index, the rows that a group has in a window are one run.
    keys = groups[order] * len(order) + order
    first, stop = (
        keys.searchsorted(group * len(order) + edge[node])
        for edge in fits.windows.bounds(layout.index, smoother.kernel)
    )
    rows = replace(
        whole,
        index=whole.index[order],
        columns=whole.columns[:, order],
        response=whole.response[order],
        weights=take(whole.weights, order),
        offset=None if whole.offset is None else whole.offset[order],
    )
    sweep = Sweep(
        rows, fits.windows[node], smoother.kernel, fits.degree, smoother.family, first, stop,
        pseudo=fits.pseudo[node] if fits.pseudo.any() else None, confined=True, observed=True,
    )  # fmt: skip
    information = sums_at(smoother, fits, observed=True).information
    information += 0.0 if fits.ridge is None else fits.ridge
    coefficients = fits.coefficients.reshape(len(nodes), -1)
    # A window that held little but this group falls back on the constant fit.
    away = coefficients - np.pad(smoother.centre, (0, size - len(smoother.centre)))
    steps = np.empty((len(pairs), size))
    for part in chunks(len(pairs), 2**20 // size**2):
        own, at = window_sums(sweep[part], coefficients[node[part]]), node[part]
        faint = 1e-7 * information[at]
        gradient = own.score + np.einsum("mij,mj->mi", faint, away[at])
        steps[part] = -np.einsum(
            "mij,mj->mi", invert(information[at] - own.information + faint), gradient
        )
    distance = (rows.index - nodes[nearest]) / fits.windows.scales[nearest]
    shifts, by_power = np.zeros(len(order)), steps.reshape(len(pairs), fits.degree + 1, -1)
    for power in range(fits.degree + 1):
        shifts[order] += distance**power * np.einsum(
            "nd,dn->n", by_power[pair_of_row, power], rows.columns
        )
    return shifts
