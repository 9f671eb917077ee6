"""The summed scores as they could have fallen under the null: from the model, or by sign flips."""

import numpy as np

from ...arrays import Floats, Ints, chunks
from ...families.checks import is_binary
from ...families.sampling import draw_response
from ...model.terms import RandomTerm
from ...nodes.placement import Placement
from ..sampling import Inference
from .nulls import NullFit, quadratic

# Above this many rows, their resampled sums are normal, and are drawn as such. Above this many
# groups, they are merged, since sums of independent groups are independent too.
RESAMPLED_UNITS = 2000
# Residuals are taken to keep at least this share of the noise.
LEAST_SPARE = 0.1
# Under serial noise, the slowest wave has the fewest degrees of freedom. If it has this many, they
# serve for all, which saves two passes over the rows.
ENOUGH_DOF = 10


def draw_scores(
    inference: Inference,
    null: NullFit,
    directions: Floats,
    generator: np.random.Generator,
    resamples: int,
) -> Floats:
    """Return (resamples, directions) sums: what the rows add, and then the random effects."""
    problem, absorbed, clusters = inference.problem, null.tangent.absorbed, inference.noise.clusters
    effects, used_df = -absorbed.loading @ directions, 0.0
    of_effects, inverse = [], absorbed.inverse
    for block in problem.random_blocks:
        own = slice(inverse.places[block[0]].start, inverse.places[block[-1]].stop)
        if clusters is not None and _is_nested(problem.randoms[block[0]], clusters):
            # These effects are in their groups' residuals, and are flipped with them.
            effects[own] = 0.0
            continue
        edf = inverse.edf(block)
        covariance = inference.scale * effects[own].T @ inverse.penalise(effects)[own]
        of_effects.append((covariance, edf / len(block)))
        used_df += edf
    noise = _row_noise(inference, null, used_df)
    draws = _draw_rows(inference, null, (directions, effects), noise, generator, resamples)
    for covariance, edf in of_effects:
        draws += _normal(covariance, generator, resamples) / _estimate(edf, generator, resamples)
    return draws


def _is_nested(term: RandomTerm, clusters: Ints) -> bool:
    cluster_of = np.zeros(term.levels, dtype=clusters.dtype)
    cluster_of[term.codes] = clusters
    return bool((cluster_of[term.codes] == clusters).all())


def _normal(covariance: Floats, generator: np.random.Generator, resamples: int) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(0.0))) @ vectors.T
    return generator.standard_normal((resamples, len(root))) @ root


def _estimate(dof: float, generator: np.random.Generator, resamples: int) -> Floats:
    """Redraw an estimated standard deviation, as a multiple of the true one."""
    dof = max(dof, 1.0)
    return np.sqrt(generator.chisquare(dof, (resamples, 1)) / dof)


def _estimates(dof: Floats, generator: np.random.Generator, resamples: int) -> Floats:
    """Redraw several that rest on the same parameters, and so err together."""
    from scipy.special import chdtri

    dof = np.maximum(dof, 1.0)
    return np.sqrt(chdtri(dof, generator.random((resamples, 1))) / dof)


def _row_noise(inference: Inference, null: NullFit, on_effects: float) -> Floats:
    """Return for each row a number whose square estimates the variance of its score."""
    problem, family = inference.problem, inference.problem.glm
    if inference.clustered:
        return null.residual_scores()
    if inference.robust:
        # Residuals are smaller than the noise, by what the null model spent on fitting them.
        hc3 = inference.cov_type == "HC3"
        spare = (1 - null.leverage().clip(0, 1)) ** 2 if hc3 else 1 - null.edf / problem.count
        spare = np.maximum(spare - on_effects / problem.count, LEAST_SPARE)
        return null.residual_scores() / np.sqrt(spare)
    if null.tangent.predictor is inference.fit.predictor:
        return inference.noise.rows
    variance = inference.scale * problem.weights * family.score_variance(null.tangent.predictor)
    if family.means[1] == 1:
        # Fitted probabilities are too near 0 and 1: p(1 - p) falls short by the variance of p.
        trials = 1.0 if is_binary(problem.response) else problem.weights
        variance /= np.maximum(1 - null.leverage() / trials, 0.5)
    return np.sqrt(variance)


def _draw_rows(
    inference: Inference,
    null: NullFit,
    directions: tuple[Floats, Floats],
    noise: Floats,
    generator: np.random.Generator,
    resamples: int,
) -> Floats:
    problem, design, (fixed, effects) = inference.problem, null.tangent.design, directions
    clusters = inference.noise.clusters
    if (serial := problem.serial) is not None:
        covariance = inference.scale * quadratic(null.tangent.absorbed.whole, fixed, effects)
        draws, slow = _normal(covariance, generator, resamples), max(serial.correlation, 0.0)
        if (least := inference.dof * (1 - slow) / (1 + slow) / (1 + slow)) >= ENOUGH_DOF:
            return draws / _estimate(least, generator, resamples)
        dof = null.tangent.serial_dof(fixed, effects) * inference.dof / problem.count
        return draws / _estimates(dof, generator, resamples)
    if clusters is not None:
        count = min(int(clusters.max()) + 1, RESAMPLED_UNITS)
        units = Placement(problem.count, clusters % count, count)
        shocks = design.by_cell(units, noise) @ fixed
        if effects.any():
            shocks += _within(units, design.level_rows.matrix(noise)) @ effects
        shocks /= np.sqrt(np.maximum(1 - null.leverage_of(units), LEAST_SPARE))[:, None]
        return _signs(generator, (resamples, count)) @ shocks
    if problem.count > RESAMPLED_UNITS:
        variance, some = noise**2, slice(None, None, problem.count // 1000 + 1)
        if np.allclose(variance[some], inference.scale * null.tangent.information[some], 1e-6, 0):
            covariance = inference.scale * quadratic(null.tangent.absorbed.whole, fixed, effects)
        else:
            covariance = quadratic(design.gram(variance), fixed, effects)
        return _normal(covariance, generator, resamples)
    shocks = design.dense(slice(0, problem.count)) @ fixed
    if len(effects):
        shocks += design.level_rows.matrix() @ effects
    order = problem.canonical_order()
    shocks = (shocks * noise[:, None])[order]
    sizes = (part.stop - part.start for part in chunks(resamples, 2**18 // len(order)))
    return np.vstack([_multipliers(inference, null, order, generator, n) @ shocks for n in sizes])


def _within(units: Placement, rows: object) -> Floats:
    """Sum a sparse matrix's rows within each unit."""
    from scipy.sparse import csc_array

    indicator = (np.ones(units.rows), units.cells, np.arange(units.rows + 1))
    return csc_array(indicator, shape=(units.count, units.rows)) @ rows


def _signs(generator: np.random.Generator, shape: tuple[int, int]) -> Floats:
    return generator.integers(0, 2, shape) * 2.0 - 1


def _multipliers(
    inference: Inference, null: NullFit, order: Ints, generator: np.random.Generator, count: int
) -> Floats:
    """Draw `count` sets of the rows' standardised residuals."""
    problem, family, shape = inference.problem, inference.problem.glm, (count, len(order))
    if inference.robust:
        return _signs(generator, shape)
    if not family.fixed_scale:
        estimate = _estimate(inference.dof, generator, count)
        return generator.standard_normal(shape) / estimate
    mean, weights = family.mean(null.tangent.predictor)[order], problem.weights[order]
    binary = family.means[1] == 1 and is_binary(problem.response)
    drawn = draw_response(family, np.broadcast_to(mean, shape), 1 / weights, binary, generator)
    return (drawn - mean) * np.sqrt((1.0 if binary else weights) / family.variance(mean))
