"""The distributions of new responses, mixed over what is not known of their linear predictors."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from ...arrays import CHUNK, Floats, Ints, chunks, ones
from ...families.mixture import Mixture
from ...inference.population import effect_variance
from ...model.problem import Problem
from ...progress import track
from ...quadrature import gauss_hermite
from ..quality.likelihood import scatter
from ..record import Fitted
from .new_rows import Evaluated

# Gauss-Hermite nodes: for the error of the location, and that of another predictor; and for a
# random effect, in either, that the mixture does not integrate itself.
OF_LOCATION, OF_ERROR, OF_EFFECT = 5, 3, 15
# About how many points the mixture's own integral takes.
OF_SPREAD = 100


def unseen_variances(state: Fitted, new: Problem) -> Floats:
    """Return the (predictors, rows) variance of the random effects whose levels were not fitted."""
    covariance = state.inference.scale * state.estimates.level_covariance
    loads = [(t.codes < 0) * (1.0 if t.column is None else t.column) for t in new.randoms]
    each = ({number: loads[number] for number in one.randoms} for one in new.predictors)
    return np.array([effect_variance(covariance, columns) * ones(new.count) for columns in each])


def _error_covariances(state: Fitted, new: Problem) -> Floats:
    """Return the (rows, predictors, predictors) covariance of the errors of estimation."""
    size, unit = len(new.predictors), np.ones(1)
    alone = [state.inference.predictor_variance(new, {number: unit}) for number in range(size)]
    covariances = np.empty((new.count, size, size))
    for a, b in combinations_with_replacement(range(size), 2):
        both = (
            4 * alone[a] if a == b else state.inference.predictor_variance(new, {a: unit, b: unit})
        )
        covariances[:, a, b] = covariances[:, b, a] = (both - alone[a] - alone[b]) / 2
    return covariances


def _roots(covariances: Floats) -> Floats:
    """Return a square root of each matrix, whatever the units of its predictors."""
    spreads = np.sqrt(np.einsum("nkk->nk", covariances)) + 1e-150
    sizes, axes = np.linalg.eigh(covariances / spreads[:, None] / spreads[..., None])
    return spreads[..., None] * (axes * np.sqrt(sizes.clip(0.0))[:, None]) @ axes.swapaxes(1, 2)


def over_mixtures(
    state: Fitted,
    rows: Evaluated,
    weights: Floats,
    compute: Callable[[Mixture, Ints], list[Floats]],
    with_errors: bool = False,
) -> Floats:
    """Compute (columns, rows) values, from the distributions of some rows at a time.

    They are mixed over the random effects of new levels, and perhaps the errors of estimation.
    """
    new, size = rows.problem, len(rows.predictors)
    unseen, dispersion = unseen_variances(state, new), scatter(state).dispersion
    errors = _error_covariances(state, new) if with_errors else np.zeros((1, size, size))
    errors = np.broadcast_to(errors, (new.count, size, size))
    others = [OF_EFFECT if one.any() else OF_ERROR if with_errors else 1 for one in unseen[1:]]
    location = (OF_EFFECT if new.predictors[0].randoms else OF_LOCATION) if with_errors else 1
    places, values = [], []
    for is_new in (False, True):
        chosen = np.flatnonzero((unseen[0] > 0) == is_new)
        nodes, masses = gauss_hermite(1 if is_new else location, *others)
        parts = list(chunks(len(chosen), 16 * CHUNK // (len(masses) * OF_SPREAD**is_new)))
        for part in track(parts, len(parts), "Rows", new.settings.progress):
            at, spread = chosen[part], None
            moved = [np.broadcast_to(centre, new.count)[at] for centre in rows.predictors]
            if is_new:
                spread = np.sqrt(errors[at, 0, 0] + unseen[0, at])
            if len(masses) > 1:
                covariances = errors[at] + unseen.T[at, None] * np.eye(size)
                # Beside a new level's effect, the location's error is taken as independent.
                covariances[:, :is_new] = covariances[:, :, :is_new] = 0.0
                shifts = _roots(covariances) @ nodes.T
                moved = [centre + shifts[:, number].T for number, centre in enumerate(moved)]
            mixture = Mixture(state.family, moved, masses, spread, weights[at], dispersion)
            places.append(at)
            values.append(compute(mixture.simplified(), at))
    return np.hstack(values)[:, np.argsort(np.concatenate(places))]


def mixed_limits(state: Fitted, rows: Evaluated, weights: Floats, level: float) -> Floats:
    """Return the standard deviation of a new response, and its limits."""
    tails = 0.5 - level / 2, 0.5 + level / 2

    def compute(mixture: Mixture, _: Ints) -> list[Floats]:
        return [np.sqrt(mixture.variance()), *map(mixture.quantile, tails)]

    return over_mixtures(state, rows, weights, compute, with_errors=True)
