"""Linear predictors with a row, or its whole group, left out."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, chunks, invert, take
from .fit import ModelFit
from .linear import linearise
from .local import Smoother, fit_local, sums_at
from .model import fitted_smoother
from .problem import Problem
from .profile import constant_influence
from .sparse import SparseRows, dense_rows
from .sums import Sweep, window_sums
from .term import TermFit


def without_each_row(problem: Problem, fit: ModelFit) -> Floats:
    """Refit each row's window without that row. The problem must be plain."""
    smoother, term = problem.smoother, fit.terms[0]
    layout = smoother.layout
    fits = fit_local(smoother, layout.index, term.smoothing, term.fits, np.arange(problem.count))
    predictor = np.einsum("nd,dn->n", fits.coefficients[:, 0], layout.columns)
    return layout.unsort(predictor if smoother.offset is None else predictor + smoother.offset)


def without_each_group(problem: Problem, fit: ModelFit) -> Floats:
    """Take one Newton step from the fit toward the fit without each row's group."""
    groups = problem.groups
    assert groups is not None
    score, information = problem.score_and_information(fit.predictor)
    if problem.additive:
        system = linearise(problem, fit.plans, fit.terms, information)
        return fit.predictor + _block_shifts(
            system.design, system.operator, score, information, groups
        )
    predictor, adjusted = fit.predictor, problem.constant_columns
    if problem.terms:
        smoother = fitted_smoother(problem, fit)
        layout = smoother.layout
        predictor = predictor + layout.unsort(
            _local_shifts(smoother, fit.terms[0], layout.sort(groups))
        )
        if problem.plain:
            return predictor
        columns, weights = layout.sort(adjusted), layout.sort(information)
        linear = constant_influence(smoother, fit.terms[0], columns, weights, observed=False)
        adjusted = layout.unsort(linear.adjusted)
    design = dense_rows(adjusted)
    operator = invert(design.gram(information))
    return predictor + _block_shifts(design, operator, score, information, groups)


def _local_shifts(smoother: Smoother, term: TermFit, groups: Ints) -> Floats:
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
    away = coefficients - np.pad(smoother.anchor, (0, size - len(smoother.anchor)))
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


def _block_shifts(
    design: SparseRows, operator: Floats, score: Floats, information: Floats, groups: Ints
) -> Floats:
    """Apply the block deletion formula of a linear smoother, to all groups of a size at once."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    starts, shifts = np.cumsum(sizes) - sizes, np.zeros(len(groups))
    matrix = design.matrix()
    for size in np.unique(sizes[sizes > 0]):
        members = order[starts[sizes == size, None] + np.arange(size)]
        if size > design.size:
            for rows in members:
                own = SparseRows(design.places[rows], design.values[rows], design.size)
                kept = (1 + 1e-7) * np.eye(design.size) - operator @ own.gram(information[rows])
                step = np.linalg.solve(kept, operator @ (own.matrix().T @ score[rows]))
                shifts[rows] = -own.matrix() @ step
            continue
        for part in chunks(len(members), 2**20 // (size * design.size)):
            rows = members[part]
            own = matrix[rows.ravel()]
            left = (own @ operator).reshape(*rows.shape, -1)
            hat = left @ own.toarray().reshape(left.shape).transpose(0, 2, 1)
            kept = (1 + 1e-7) * np.eye(size) - hat * information[rows][:, None, :]
            shifts[rows] = -np.linalg.solve(kept, hat @ score[rows][:, :, None])[:, :, 0]
    return shifts
