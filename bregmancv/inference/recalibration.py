"""Regress responses on their own predictions, by the likelihood of a family.

The linear predictors are ``base_k + X_k b``. Newton's method finds b, and each row's influence on
it is the inverse information times that row's score.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Floats
from ..families.base import ResponseFamily

STEPS, HALVINGS = 50, 30
# A step has converged if it moves no row by this many of its own standard deviations.
SETTLED, DIFFERENCE = 1e-8, 1e-5


def regress(
    family: ResponseFamily,
    response: Floats,
    weights: Floats,
    base: Sequence[Floats],
    designs: Mapping[int, Floats],
) -> tuple[Floats, Floats] | None:
    """Return b and the (rows, coefficients) influences, or None if b is not finite.

    `designs` has the (rows, coefficients) X of each predictor that moves.
    """

    def predictors(b: Floats) -> list[Floats]:
        return [eta + designs[k] @ b if k in designs else eta for k, eta in enumerate(base)]

    def loss(b: Floats) -> float:
        return float(weights @ family.losses(family.loss, response, predictors(b)))

    def derivatives(b: Floats) -> tuple[Floats, Floats]:
        """Return the rows' scores, and the information, less any between predictors."""
        scores, information = np.zeros((len(response), len(b))), np.zeros((len(b), len(b)))
        at = predictors(b)
        for k, design in designs.items():
            residuals, roots = family.standardised_scores(response, at, k)
            scores += (weights * residuals * roots)[:, None] * design
            information += design.T @ ((weights * roots**2)[:, None] * design)
        return scores, information

    b = np.zeros(next(iter(designs.values())).shape[1])
    with np.errstate(all="ignore"):
        units = np.sqrt(weights.sum() / derivatives(b)[1].diagonal())
        for _ in range(STEPS):
            scores, expected = derivatives(b)
            moved = (derivatives(b + step)[0].sum(axis=0) for step in np.diag(DIFFERENCE * units))
            observed = np.array([scores.sum(axis=0) - one for one in moved])
            observed /= DIFFERENCE * units[:, None]
            if not np.isfinite(observed).all():
                return None
            is_convex = np.linalg.eigvalsh((observed + observed.T) * units * units[:, None])[0] > 0
            scaled = (observed if is_convex else expected) * units * units[:, None]
            influence = scores @ (np.linalg.pinv(scaled) * units * units[:, None])
            step, before = influence.sum(axis=0), loss(b)
            if np.abs(step / units).max() < SETTLED:
                # Under separation the information vanishes with the score.
                return (
                    (b, influence) if np.linalg.eigvalsh(scaled)[0] > 1e-8 * weights.sum() else None
                )
            trials = (b + step / 2**halving for halving in range(HALVINGS))
            b = next((one for one in trials if loss(one) <= before + 1e-12 * abs(before)), b)
    return None
