"""The constant terms: their estimates, covariance, tests and intervals."""

import numpy as np
import pandas as pd

from ...families.base import Parameter, ResponseFamily
from ...inference.bands import MANY, quantile
from ...inference.errors import Errors
from ...inference.variances import checked_variances


def estimates(inference: Errors) -> pd.Series:
    """Return the constants in the units of the data."""
    readout = inference.readout
    values = readout.constants @ inference.fit.estimates.constants
    return pd.Series(values, index=list(readout.names), dtype=float)


def covariance(inference: Errors) -> pd.DataFrame:
    """Return the covariance of `estimates`."""
    readout = inference.readout
    matrix = readout.constants @ inference.constants_covariance @ readout.constants.T
    return pd.DataFrame(matrix, index=list(readout.names), columns=list(readout.names))


def standard_errors(inference: Errors) -> pd.Series:
    """Return the standard errors of `estimates`."""
    matrix = covariance(inference)
    variances = checked_variances(np.diag(matrix), matrix.to_numpy())
    return pd.Series(np.sqrt(variances), index=matrix.index)


def pvalues(inference: Errors) -> pd.Series:
    """Test each constant against zero, on both sides."""
    from scipy.special import stdtr

    ratio = estimates(inference).abs() / standard_errors(inference).clip(lower=1e-150)
    return 2 * stdtr(np.minimum(inference.constants_dof, MANY), -ratio)


def intervals(inference: Errors, level: float) -> pd.DataFrame:
    """Return the lower and upper limits in columns 0 and 1, as statsmodels does."""
    centre = estimates(inference)
    margin = quantile(level, inference.constants_dof) * standard_errors(inference)
    return pd.DataFrame({0: centre - margin, 1: centre + margin})


def parameter_of(family: ResponseFamily, name: str) -> Parameter:
    """Return the parameter whose linear predictor holds a constant."""
    first, *others = family.parameters
    return next((one for one in others if one.name == name.partition(": ")[0]), first)
