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


def _mixed(state: Fitted, mix: Floats) -> Floats:
    used = np.flatnonzero(mix)
    return mix[used] @ [state.estimates.effects[term] for term in used]


def level_effects(state: Fitted) -> list[Floats]:
    """Return the effects themselves, for each term."""
    return [_mixed(state, mix) for mix in to_reported(state.model.randoms)]


def reported_terms(state: Fitted) -> list[range]:
    """List the random terms as they are reported: all the functions of a random curve are one."""
    return [
        own
        for block in state.model.random_blocks
        for own in ([block] if state.randoms[block[0]].curve else (range(n, n + 1) for n in block))
    ]


def level_functions(state: Fitted, terms: range) -> Floats:
    """Return the (terms, points) functions of random curves. Any other term is 1 at one point."""
    curves = [state.randoms[number].curve for number in terms]
    return np.array([np.ones(1) if curve is None else curve.values for curve in curves])


def variances_along(state: Fitted, terms: range) -> Floats:
    """Return the variance among the levels, at each point of `level_functions`."""
    functions, covariance = level_functions(state, terms), level_covariance(state)
    spread = covariance[np.ix_(terms, terms)] @ functions
    return state.inference.scale * (functions * spread).sum(axis=0)


def variances(state: Fitted) -> pd.Series:
    """Return each random term's variance, on the scale of the link. A curve's is its average."""
    terms = reported_terms(state)
    values = [variances_along(state, own).mean() for own in terms]
    labels = pd.Index([state.randoms[own[0]].label for own in terms], name="term")
    return pd.Series(values, index=labels, name="variance", dtype=float)


def correlations(state: Fitted) -> pd.Series:
    """Return the correlation of each pair of correlated effects, and of any serial noise."""
    labels, matrix, found = state.randoms, level_correlations(state), {}
    blocks = (own for own in state.model.random_blocks if not labels[own[0]].curve)
    for a, b in (pair for own in blocks for pair in combinations(own, 2)):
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
    """Return each level's predicted effect with its standard error. A curve's is its average."""
    estimate, se, reported = np.zeros(0), np.zeros(0), reported_terms(state)
    if state.randoms:
        covariance, written = state.inference.covariance(), to_reported(state.model.randoms)
        mixes = [level_functions(state, own).mean(axis=1) @ written[own] for own in reported]
        estimate = np.concatenate([_mixed(state, mix) for mix in mixes])
        each = [_error_variances(covariance, mix) for mix in mixes]
        se = np.sqrt(checked_variances(np.concatenate(each), covariance.matrix))
    shown = [state.randoms[own[0]] for own in reported]
    terms = [term.label for term in shown for _ in term.levels]
    levels = pd.Series([level for term in shown for level in term.levels], dtype=object)
    columns = {"term": terms, "level": levels.infer_objects(), "estimate": estimate, "se": se}
    return pd.DataFrame(columns)
