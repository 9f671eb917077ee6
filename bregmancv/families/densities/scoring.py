"""The losses under which a density's predictions can be scored."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ..losses import NAMED_LOSSES, QUADRATIC, UNIT, Loss, NamedLoss, loss_name
from .base import Density

MISCLASSIFICATION = NAMED_LOSSES["misclassification"]


def check_scoring_loss(density: Density, loss: Loss, name: str) -> None:
    """Refuse a loss that has no meaning for this response."""
    if density.levels and loss not in (QUADRATIC, MISCLASSIFICATION):
        raise BregmanCVError(
            f"The {loss_name(loss)} loss is not defined for the levels of {name!r}. Use "
            "loss='deviance', 'quadratic' or 'misclassification'."
        )
    for_shares = isinstance(loss, NamedLoss) and loss.means == UNIT
    if for_shares and not density.levels and density.parameters[0].link != "logit":
        raise BregmanCVError(
            f"The {loss_name(loss)} loss is for levels or proportions, and the {density.name} "
            "family models neither. Use loss='deviance' or 'quadratic'."
        )


def row_losses(
    density: Density, y: Floats, predictors: Sequence[Floats], loss: Loss | None
) -> Floats:
    """Return each row's loss of the mean or, with no `loss`, minus twice its log density.

    For levels, the quadratic loss is half the Brier score, so that for two it is the binomial's.
    """
    if loss is None:
        return -2 * density.derivatives(y, predictors)[0]
    mean = density.mean(predictors)
    if not density.levels:
        return loss(y, mean)
    if loss is MISCLASSIFICATION:
        return (mean.argmax(axis=0) != y).astype(float)
    return ((mean - (np.arange(len(mean))[:, None] == y)) ** 2).sum(axis=0) / 2
