"""An estimate of how well a fit predicts new responses."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..arrays import Floats


@dataclass(frozen=True, eq=False)
class PredictionError:
    """The estimated loss on new responses at the same covariates.

    Attributes
    ----------
    method : str
        The criterion.
    loss : str
        The name of the loss, or ``"custom"``.
    total : float
        ``apparent + penalty``, summed over the rows with their weights.
    apparent : float
        The loss on the responses that were fitted.
    penalty : float
        The estimate of how much that understates the loss on new ones.
    mean : float
        `total` over the number of rows.
    se : float
        The standard error of `mean`, from the spread over rows, or over groups if there are any.
    pointwise : Series
        Each row's share of `total`.
    """

    method: str
    loss: str
    total: float
    apparent: float
    penalty: float
    mean: float
    se: float
    pointwise: pd.Series = field(repr=False)


def standard_error_of_mean(values: Floats, groups: Floats | None) -> float:
    """Return the standard error of a mean over rows, of which only groups are independent."""
    deviations = values - values.mean()
    if groups is not None:
        deviations = np.bincount(groups, deviations)
    units = len(deviations)
    return float(np.sqrt(deviations @ deviations * units / (units - 1))) / len(values)
