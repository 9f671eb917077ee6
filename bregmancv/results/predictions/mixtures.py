"""Where a new response will fall, under a density whose parameters are all uncertain."""

from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from ...arrays import Floats, ones
from ...families.conditional import least_reaching
from ...families.densities.base import Density
from ...model.problem import Problem
from ..record import Fitted


def _predictor_covariances(state: Fitted, new: Problem) -> Floats:
    """Return (rows, predictors, predictors), with the variance of effects that were not seen."""
    size, estimates, one = len(new.predictors), state.estimates, np.ones(1)
    own = [state.inference.predictor_variance(new, {number: one}) for number in range(size)]
    found = np.empty((new.count, size, size))
    for a, b in combinations_with_replacement(range(size), 2):
        both = 4 * own[a] if a == b else state.inference.predictor_variance(new, {a: one, b: one})
        found[:, a, b] = found[:, b, a] = (both - own[a] - own[b]) / 2
    for number, predictor in enumerate(new.predictors):
        if terms := [new.randoms[n] for n in predictor.randoms]:
            columns = [ones(new.count) if t.column is None else t.column for t in terms]
            unseen = np.array(columns) * [term.codes < 0 for term in terms]
            among = estimates.level_covariance[np.ix_(predictor.randoms, predictor.randoms)]
            found[:, number, number] += np.einsum("an,ab,bn->n", unseen, among, unseen)
    return found


def mixed_limits(state: Fitted, new: Problem, centres: list[Floats], level: float) -> list[Floats]:
    """Return the mean, and the spread and limits of a new response.

    Its distribution is mixed over the predictors' errors, by Gauss-Hermite sums.
    """
    density = cast(Density, state.family)
    covariances = _predictor_covariances(state, new)
    spreads = np.sqrt(np.einsum("nkk->nk", covariances)) + 1e-150
    sizes, axes = np.linalg.eigh(covariances / spreads[:, None] / spreads[..., None])
    root = spreads[..., None] * (axes * np.sqrt(sizes.clip(0.0))[:, None]) @ axes.swapaxes(1, 2)
    # A new level's random effect can be larger than the noise, and then takes many nodes.
    counts = [15 if new.predictors[0].randoms else 5, *[3] * (len(centres) - 1)]
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in counts]
    grids = (np.meshgrid(*own, indexing="ij") for own in zip(*rules, strict=True))
    nodes, masses = (np.reshape(grid, (len(counts), -1)) for grid in grids)
    masses = masses.prod(axis=0) / masses.prod(axis=0).sum()
    moved = [centre + (root[:, number] @ nodes).T for number, centre in enumerate(centres)]
    mixed, each = density.distribution(moved), density.expectation(moved)
    limits = []
    for tail in 0.5 + np.array([-0.5, 0.5]) * level:
        ends = mixed.ppf(np.array(tail))
        found = least_reaching(lambda y: masses @ mixed.cdf(y), tail, ends.min(0), ends.max(0))
        limits.append(np.rint(found) if density.discrete else found)
    variance = masses @ (mixed.var() + (each - masses @ each) ** 2)
    return [density.expectation(centres), np.sqrt(variance), *limits]
