"""Let a criterion, in place of the marginal likelihood, say how smooth the curves are.

The kernels are averaged as if the noise were some multiple of the dispersion. The criterion scores
each such inflation, and the results are averaged with the weights ``exp(-score / 4)``, in units of
the dispersion. Dependent rows call for the large inflations.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..nodes.folds import FoldPenalties
from .averaging import Mixture
from .curves import Curve, with_mixture

INFLATIONS = 2.0 ** np.array([20, 8, 6, 5, 4, 3, 2.5, 2, 1.5, 1, 0.5, 0, -1, -2, -3])
# A score that is worse by this many dispersions has 1 / e the weight. Lighter ones than the second
# are dropped.
TEMPERATURE, LEAST_WEIGHT = 4.0, 0.02
# Where each score takes a fit, these are tried first, and then those this near to the best.
FIRST_TRIED, NEARBY = (0, 5, 9, 11), 2


def inflated(curve: Curve) -> Mixture:
    """Average a curve's kernels at every inflation. The weights are yet to be set."""
    assert curve.mixture is not None and curve.evidence is not None and curve.candidates
    inflations = curve.evidence.inflation * INFLATIONS
    averages = [
        replace(curve.evidence, penalty_factor=1.0, inflation=inflation).average(curve.candidates)
        for inflation in inflations
    ]
    return replace(curve.mixture, averages=averages, weights=0 * inflations, inflations=inflations)


def _weights(scores: Floats, penalties: Floats, edfs: Floats, least_unit: float) -> Floats:
    """Weigh scores. The unit is what a degree of freedom costs the best, over 2."""
    scores = np.nan_to_num(scores, nan=np.inf, posinf=np.inf)
    best = int(np.argmin(scores))
    unit = max(penalties[best] / (2 * edfs[best] + 1e-300), least_unit)
    with np.errstate(invalid="ignore"):
        behind = np.nan_to_num(scores - scores[best], posinf=np.inf)
    weights = (np.exp(-behind / (TEMPERATURE * unit)) - LEAST_WEIGHT).clip(0.0)
    return weights / weights.sum()


def by_folds(
    curve: Curve,
    fold_penalties: FoldPenalties,
    fold_scores: Floats,
    values: Floats,
    absorbed: Floats,
    used_df: float,
    penalty_factor: float,
    of_stretches: bool,
) -> Curve:
    """Weigh one curve's inflations by leaving out folds of groups, in the working model.

    `absorbed` is its information once random effects take their share, and the other terms have
    `used_df` so many degrees of freedom. Folds `of_stretches` of the index cannot judge the detail
    within one, so they may only make the curve smoother than independent rows would.
    """
    mixture = inflated(curve)
    back, scale = mixture.heaviest.candidates.back, mixture.averages[-4].scale
    hats = np.array([average.hat for average in mixture.averages])
    fits, smoothers = hats @ mixture.whitened_score, back @ hats @ back.T
    apparent = np.einsum("ci,ci->c", fits, fits - 2 * mixture.whitened_score)
    left, before = (
        np.einsum("cij,ji->c", smoothers, gram) for gram in (absorbed, mixture.held_gram)
    )
    shares = (left / (before + 1e-300)).clip(0.0, 1.0)
    penalty = fold_penalties(fold_scores, smoothers, fits @ back.T - values, shares)
    edfs = np.einsum("cii->c", hats)
    scores = np.where(of_stretches & (INFLATIONS < 1), np.inf, apparent + penalty_factor * penalty)
    weights = _weights(scores, penalty + 2 * scale * used_df, edfs + used_df, 1e-12 * scale)
    found = with_mixture(curve, replace(mixture, weights=weights))
    return replace(found, criterion=(apparent, penalty_factor * penalty))


def by_refits(
    curves: list[Curve], score: Callable[[list[Curve]], tuple[float, float, float]], factor: float
) -> list[Curve]:
    """Weigh one inflation of all curves. `score` gives a fit's apparent loss, penalty and edf."""
    mixtures, count = list(map(inflated, curves)), len(INFLATIONS)

    def weighted(weights: Floats) -> list[Curve]:
        return list(map(with_mixture, curves, (replace(m, weights=weights) for m in mixtures)))

    table, waiting = np.full((3, count), np.inf), list(FIRST_TRIED)
    tried = set(waiting)
    while waiting:
        for number in waiting:
            table[:, number] = score(weighted(np.eye(count)[number]))
        scores = np.nan_to_num(table[0] + factor * table[1], nan=np.inf, posinf=np.inf)
        best = int(np.argmin(scores))
        near = range(max(best - NEARBY, 0), min(best + NEARBY + 1, count))
        waiting = [number for number in near if number not in tried]
        tried.update(waiting)
    weights = _weights(scores, table[1], table[2], 1e-12 * abs(scores[best]) + 1e-300)
    return [replace(one, criterion=(table[0], factor * table[1])) for one in weighted(weights)]
