"""The random terms: their predicted effects, and their variances."""

from itertools import combinations, product

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...inference.variances import checked_variances
from ...model.covariance import Covariance
from ...model.terms import to_reported
from ..record import Fitted


def level_covariance(state: Fitted) -> Floats:
    """Return that of one level's effects, for the columns as the formula has them."""
    mixes = to_reported(state.model.randoms)
    return mixes @ state.estimates.level_covariance @ mixes.T


def level_correlations(state: Fitted) -> Floats:
    """Return the correlations among the same effects."""
    spreads = np.sqrt((covariance := level_covariance(state)).diagonal())
    return (covariance / spreads / spreads[:, None]).clip(-1.0, 1.0)


def level_effects(state: Fitted) -> list[Floats]:
    """Return the effects themselves, for each term."""
    fitted = state.estimates.effects
    return [
        mix[np.flatnonzero(mix)] @ [fitted[term] for term in np.flatnonzero(mix)]
        for mix in to_reported(state.model.randoms)
    ]


def variances(state: Fitted) -> pd.Series:
    """Return each random term's variance, on the scale of the link."""
    values = [state.inference.scale * ratio for ratio in level_covariance(state).diagonal()]
    labels = pd.Index([term.label for term in state.randoms], name="term")
    return pd.Series(values, index=labels, name="variance", dtype=float)


def correlations(state: Fitted) -> pd.Series:
    """Return the correlation of each pair of correlated effects, and of any serial noise."""
    labels, matrix, found = state.randoms, level_correlations(state), {}
    for a, b in (pair for own in state.model.random_blocks for pair in combinations(own, 2)):
        found[f"{labels[a].name}, {labels[b].name} | {labels[a].variable}"] = matrix[a, b]
    if serial := state.model.serial:
        found[serial.label] = serial.reported
    return pd.Series(found, name="correlation", dtype=float).rename_axis("term")


def _error_variances(covariance: Covariance, mix: Floats) -> Floats:
    """Return the variance of the error in a mix of the fitted effects of each level."""
    assert covariance.random is not None
    random, used = covariance.random, np.flatnonzero(mix).tolist()
    loading = np.tensordot(mix[used], [random.loading[random.inverse.places[n]] for n in used], 1)
    variance, levels = (loading @ covariance.matrix * loading).sum(axis=1), np.arange(len(loading))
    for a, b in product(used, used):
        variance += random.scale * mix[a] * mix[b] * random.inverse.entries(a, b, levels, levels)
    return variance


def effects(state: Fitted) -> pd.DataFrame:
    """Return each level's predicted effect, with the standard error of that prediction."""
    estimate = se = np.zeros(0)
    if state.randoms:
        covariance = state.inference.covariance()
        each = [_error_variances(covariance, mix) for mix in to_reported(state.model.randoms)]
        estimate = np.concatenate(level_effects(state))
        se = np.sqrt(checked_variances(np.concatenate(each), covariance.matrix))
    terms = [term.label for term in state.randoms for _ in term.levels]
    levels = pd.Series([level for term in state.randoms for level in term.levels], dtype=object)
    columns = {"term": terms, "level": levels.infer_objects(), "estimate": estimate, "se": se}
    return pd.DataFrame(columns)
