"""The random terms: their predicted effects, and their variances."""

import numpy as np
import pandas as pd

from ...inference.variances import checked_variances
from ..state import FitState


def variances(state: FitState) -> pd.Series:
    """Return each random term's variance, on the scale of the link."""
    values = [state.inference.scale / penalty for penalty in state.fit.estimates.penalties]
    labels = pd.Index([term.label for term in state.randoms], name="term")
    return pd.Series(values, index=labels, name="variance", dtype=float)


def effects(state: FitState) -> pd.DataFrame:
    """Return each level's predicted effect, with the standard error of that prediction."""
    estimate = se = np.zeros(0)
    if state.randoms:
        estimate = np.concatenate(state.fit.estimates.effects)
        covariance = state.inference.covariance()
        se = np.sqrt(checked_variances(covariance.effect_variances(), covariance.matrix))
    terms = [term.label for term in state.randoms for _ in term.levels]
    levels = pd.Series([level for term in state.randoms for level in term.levels], dtype=object)
    columns = {"term": terms, "level": levels.infer_objects(), "estimate": estimate, "se": se}
    return pd.DataFrame(columns)
