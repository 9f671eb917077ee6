"""A multinomial's probabilities, averaged over a normal effect in each class."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Floats, chunks
from ..model.covariance import Slopes
from ..quadrature import pruned_gauss_hermite, sobol

# Rows times points that are held at once, and the largest effect that is not clipped.
AT_ONCE, LARGEST = 50_000, 100.0


def softmax_average(
    level: int, predictors: Sequence[Floats], deviations: Mapping[int, Floats]
) -> tuple[Floats, Slopes, Slopes]:
    """Return the average of a level's probability p, its slopes, and those in the variances.

    With ``a = exp(predictor)`` and ``b = exp(effect)``, class j has ``p_j = a_j b_j / sum(a b)``.
    In its predictor, p has the slope ``p ([j = level] - p_j)``, and that times ``1 - 2 p_j`` for
    its second derivative, which is twice that in the variance.
    """
    logs = np.array(np.broadcast_arrays(0.0, *predictors)).T
    odds, classes = np.exp(logs - logs.max(axis=1, keepdims=True)), [n + 1 for n in deviations]
    spreads = np.array(np.broadcast_arrays(*deviations.values())).T
    # Gauss and Hermite's points would grow exponentially with the classes.
    nodes, weights = pruned_gauss_hermite(len(classes)) if len(classes) < 3 else sobol(len(classes))
    # The averages of p, of p p_j, and of p p_j^2.
    value, (once, twice) = np.empty(len(odds)), np.empty((2, *odds.shape))

    def factors(spread: Floats) -> Floats:
        found = np.ones((len(spread), odds.shape[1], len(nodes)))
        found[:, classes] = np.exp((spread[:, :, None] * nodes.T).clip(-LARGEST, LARGEST))
        return found

    def times(rows: Floats, matrices: Floats) -> Floats:
        return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]

    shared = factors(spreads) if len(spreads) == 1 else None
    for rows in chunks(len(odds), AT_ONCE // len(nodes)):
        a, b = odds[rows], factors(spreads[rows]) if shared is None else shared
        shares = 1 / times(a, b)
        chances = shares * (weights * b[:, level])
        value[rows] = a[:, level] * chances.sum(axis=1)
        chances *= shares
        once[rows] = a[:, [level]] * a * times(chances, b.swapaxes(1, 2))
        chances *= shares
        twice[rows] = a[:, [level]] * a**2 * times(chances, b.swapaxes(1, 2) ** 2)
    slopes = {n: (n + 1 == level) * value - once[:, n + 1] for n in range(len(predictors))}

    def rate(n: int) -> Floats:
        return slopes[n] / 2 - (n + 1 == level) * once[:, level] + twice[:, n + 1]

    return value, slopes, {n: rate(n) for n in deviations}
