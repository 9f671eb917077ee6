"""Where the rows vary more than the model's errors assume."""

import numpy as np

from ..arrays import predictors_at, thinned
from ..families.checks import is_binary
from ..inference.sampling import Inference
from ..model.fit import Fit
from ..model.problem import Problem
from .subject import Subject

# Overdispersion is clear when it is both this large and this many standard errors above 1.
OVERDISPERSED, CLEARLY = 1.25, 4.0
HIGH_LEVERAGE = 0.95
# Of more rows than this, leverages are found only if a sample's ratio is above the second.
MANY_ROWS, SUSPECT = 5000, 1.15
# With fewer positive counts than this beyond the edf, extra zeros and curves can hide any excess.
FEWEST_SPARE_COUNTS = 10


def overdispersion(subject: Subject) -> list[str]:
    """Warn where the family fixes the variance, and the data have more."""
    fit, problem = subject.fit, subject.fit.problem
    if subject.cov_type != "model":
        return []
    if not problem.family.fixes_variance:
        return _unchecked(fit)
    if problem.count > MANY_ROWS and fit.whole_data is None and _rough_ratio(subject) < SUSPECT:
        return []
    inference = Inference(fit, subject.assembly.readout, subject.cov_type)
    return excess_variance(inference) or _unchecked(fit)


def _unchecked(fit: Fit) -> list[str]:
    """Warn where a model of the zeros leaves too few counts to show their own variance."""
    problem, family = fit.problem, fit.problem.family
    if not family.discrete or (family.place("zero") is None and family.place("hurdle") is None):
        return []
    positive = problem.weights[problem.values > 0].sum()
    if positive - fit.edf >= FEWEST_SPARE_COUNTS:
        return []
    cause = "how much they vary. So the standard errors may be far too small. Use fewer terms."
    if family.fixes_variance:
        cause = (
            "whether they vary as Poisson counts do. If they vary more, the standard errors are "
            "far too small. Use family='negative_binomial'."
        )
    return [
        f"The model has {fit.edf:.1f} degrees of freedom for {positive:,.0f} positive counts, "
        f"which cannot show {cause}"
    ]


def _rough_ratio(subject: Subject) -> float:
    """Return the ratio below on a sample, as if each leverage were the row's information."""
    problem, rows = subject.fit.problem, thinned(subject.fit.problem.count)
    predictors, weights = predictors_at(subject.fit.predictors, rows), problem.weights[rows]
    scores, roots = problem.family.standardised_scores(problem.response[rows], predictors)
    squares = scores**2 * (weights if problem.family.is_glm else 1.0)
    return float(np.average(squares, weights=weights * roots**2))


def excess_variance(inference: Inference) -> list[str]:
    """Say if errors are too small, through overdispersion or unequal variance."""
    problem, family = inference.problem, inference.problem.family
    if inference.robust or problem.serial or family.has_baseline or family.is_quantile:
        return []
    # The chances of levels fix their variance.
    if family.levels or (
        family.is_glm and problem.glm.means[1] == 1 and is_binary(problem.response)
    ):
        return []
    ratio, noise = _score_ratio(inference)
    if ratio < max(OVERDISPERSED, 1 + CLEARLY * noise):
        return []
    cause, cure = "unequal variance", ""
    if family.fixes_variance:
        cause, cure = "overdispersion", _wider_families(problem)
    which = "errors of what varies within a level" if problem.randoms else "standard errors"
    return [
        f"The data show {cause}: weighed by their leverage, the rows vary {ratio:.2f} times as "
        f"much as the model expects, so the {which} are too small. Use {cure}cov_type='HC3'."
    ]


def _score_ratio(inference: Inference) -> tuple[float, float]:
    """Return the robust variances over the model's, on average, and the noise in that ratio.

    With the location's leverages h and standardised scores r it is ``sum(h r^2) / sum(h (1 - h))``:
    the trace of one covariance over the other, for each degree of freedom. Pearson's statistic is
    no guide. It is large where rare events carry no information, and small beside extra zeros.
    """
    fit, problem, family = inference.fit, inference.problem, inference.problem.family
    if (whole := fit.whole_data) is not None:
        return whole.score_ratio if family.fixes_variance else 1.0, np.sqrt(2 / whole.count)
    scores, roots = family.standardised_scores(problem.response, fit.predictors)
    if family.is_glm:
        squares = scores**2 * problem.weights / max(inference.scale, 1e-300)
        leverage = fit.leverage
    else:
        # The fit's own leverage takes the observed information, which grows with the score.
        squares = scores**2
        leverage = problem.weights * roots**2 * inference.predictor_variance(problem)
    leverage = leverage.clip(0.0, HIGH_LEVERAGE)
    copies = 1.0 if family.is_glm else np.maximum(problem.weights, 1.0)
    seen, expected = leverage * squares, leverage * (1 - leverage / copies)
    if not seen.sum() > 0:
        return 1.0, 0.0
    ratio = seen.sum() / expected.sum()
    # Rare counts make the squares far noisier than normal ones.
    spread = max(np.sum((seen / ratio - expected) ** 2), 2 * expected @ expected)
    return ratio, np.sqrt(spread) / expected.sum()


def _wider_families(problem: Problem) -> str:
    if not problem.family.is_glm:
        return "family='negative_binomial' or "
    if is_binary(problem.response):
        # An event that ends its own exposure is no count.
        return ""
    others = ", 'negative_binomial' or 'tweedie'," if problem.glm.means[1] > 1 else ""
    return f"family='quasi{problem.family.name}'{others} or "
