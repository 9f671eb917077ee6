"""The scores of a null model along some directions, made into independent standard normals.

With G the information and C the null model's operator, a direction d has the efficient part ``e = d
- C G d``. The null's score along d has the variance ``phi d'G e``. Of that, ``phi e'G e`` is the
rows' noise, for which robust errors put in the residuals' own, and the rest is the priors'.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..inference.sampling import Inference
from ..model.basis import independent
from ..model.covariance import Noise
from ..model.problem import Problem
from ..nodes.absorbed import Absorbed
from .fit import PenalisedFit

# A direction with less than this share of its variance left over is not a new one.
SPANNED = 1e-6
# Among many alike, one is tested if the null model and smoother ones leave this share of it.
LEAST_LEFT = 1e-4


@dataclass(frozen=True, eq=False)
class NullModel:
    """A model's information, what multiplies by its operator, and its score in all coefficients."""

    absorbed: Absorbed
    solve: Callable[[Floats], Floats]
    score: Floats

    def efficient(self, directions: Floats) -> Floats:
        """Return what is left of each direction once the model has answered it."""
        return directions - self.solve(self.absorbed.gram @ directions)


def less_intercepts(problem: Problem, gram: Floats, directions: Floats) -> Floats:
    """Take from some directions what the intercepts can give, which changes no test.

    A sum over a matrix is not centred, and its mean would otherwise seem to be its size.
    """
    names = problem.constants.names
    places = len(gram) - len(names) + np.flatnonzero([name.endswith("Intercept") for name in names])
    centred = directions.copy()
    centred[places] -= np.linalg.lstsq(
        gram[np.ix_(places, places)], gram[places] @ directions, rcond=None
    )[0]
    return centred


def normal_scores(
    fit: PenalisedFit, noise: Noise, null: NullModel, directions: Floats, least: float = SPANNED
) -> tuple[Floats, Ints]:
    """Return the score along each direction, given those before it, and the directions used.

    One is left out if it adds under the `least` share of the largest's information. The `fit`
    supplies the residuals.
    """
    absorbed, gram, efficient = null.absorbed, null.absorbed.gram, null.efficient(directions)
    unit = max(noise.scale, 1e-300) * fit.problem.weight_unit
    variance = unit * directions.T @ gram @ efficient
    largest = np.einsum("ki,ki->i", directions, gram @ directions).max(initial=0.0)
    sizes = np.full(len(variance), unit * largest)
    kept = independent(variance, sizes, least)[0]
    variance, along, by_cluster = variance[np.ix_(kept, kept)], efficient[:, kept], None
    if (noise.robust or fit.problem.family.is_quantile) and kept:
        widened = fit.influence.score_multiples[:, None] * along
        if noise.bias_reduced or noise.strata:
            by_cluster = fit.clusters.under_null(noise, absorbed, along, null.score)
            seen = by_cluster.products + fit.clusters.of_effects(noise, absorbed, along)
            if fit.problem.family.is_quantile:
                seen = seen + fit.clusters.score_covariance(noise, absorbed, widened)
                seen -= fit.clusters.score_covariance(noise, absorbed, along)
        else:
            seen = fit.influence.score_covariance(noise, absorbed, widened)
        variance = variance + seen - unit * along.T @ gram @ along
    used, whitening = independent(variance, sizes[kept], SPANNED)
    scores = whitening @ (null.score[: len(gram)] @ directions)[kept][used]
    scores = by_cluster.as_normal(scores, whitening, used) if by_cluster else scores
    return scores, np.array(kept, dtype=np.intp)[used][: len(scores)]


def scale_dof(errors: Inference, null: NullModel, directions: Floats) -> float:
    """Return the degrees of freedom of the scores' variance, along the first direction.

    The random effects' share of that variance is known only as well as their own variances are. A
    robust variance grows with the score, which already allows for its being estimated.
    """
    problem, family, dof = errors.problem, errors.problem.family, errors.dof
    if errors.robust or not directions.size:
        return np.inf
    if not family.discrete and family.place("scale") is not None:
        dof = max(errors.count - errors.fit.edf, 1.0)
    if problem.serial is not None:
        correlation = max(problem.serial.correlation, 0.0)
        dof = max(dof * (1 - correlation) / (1 + correlation), 1.0)
    if not problem.randoms:
        return dof
    absorbed, along = null.absorbed, null.efficient(directions[:, 0])
    effects, inverse = absorbed.loading @ along, absorbed.inverse
    shares = effects * inverse.penalise(effects) / max(along @ absorbed.gram @ along, 1e-300)
    relative, left = 0.0, 1.0
    for block in problem.random_blocks:
        share = shares[inverse.places[block[0]].start : inverse.places[block[-1]].stop].sum()
        relative, left = relative + share**2 / max(inverse.sizes[block[0]] - 2, 1), left - share
    return 1 / max(relative + left**2 / dof, 1e-300)
