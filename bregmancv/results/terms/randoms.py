"""The random terms: their predicted effects, and their variances."""

from itertools import combinations

import numpy as np
import pandas as pd

from ...inference.variances import checked_variances
from ..record import Fitted


def variances(state: Fitted) -> pd.Series:
    """Return each random term's variance, on the scale of the link."""
    values = [state.inference.scale / penalty for penalty in state.estimates.penalties]
    labels = pd.Index([term.label for term in state.randoms], name="term")
    return pd.Series(values, index=labels, name="variance", dtype=float)


def correlations(state: Fitted) -> pd.Series:
    """Return the correlation of each pair of correlated effects, and of any serial noise."""
    labels, matrix, found = state.randoms, state.estimates.correlations, {}
    for a, b in (pair for own in state.model.random_blocks for pair in combinations(own, 2)):
        assert matrix is not None
        found[f"{labels[a].name}, {labels[b].name} | {labels[a].variable}"] = matrix[a, b]
    if serial := state.model.serial:
        found[serial.label] = serial.reported
    return pd.Series(found, name="correlation", dtype=float).rename_axis("term")


def effects(state: Fitted) -> pd.DataFrame:
    """Return each level's predicted effect, with the standard error of that prediction."""
    estimate = se = np.zeros(0)
    if state.randoms:
        estimate = np.concatenate(state.estimates.effects)
        covariance = state.inference.covariance()
        se = np.sqrt(checked_variances(covariance.effect_variances(), covariance.matrix))
    terms = [term.label for term in state.randoms for _ in term.levels]
    levels = pd.Series([level for term in state.randoms for level in term.levels], dtype=object)
    columns = {"term": terms, "level": levels.infer_objects(), "estimate": estimate, "se": se}
    return pd.DataFrame(columns)
