"""Errors where a scale is estimated from few rows.

The usual errors take each row's scale as known, and at its maximum likelihood, which is too small.
Three corrections make a comparison of two groups Welch's test:

1. The information is taken at the scales of REML.
2. One standard error of the log scales, along each independent direction u, lowers the location's
   information by ``P = X' diag(k u) X``, where k is minus a row's slope of it in the log scale. So
   the covariance C changes by ``C P C``, which gives Satterthwaite's degrees of freedom.
3. Estimated weights add ``C (X' diag(k^2 u^2 / w) X - P C P) C`` for each u, where w is a row's
   information, as in Kenward and Roger (1997). A log scale of variance v has ``2 v^2`` more.
"""

from typing import NamedTuple, cast

import numpy as np

from ..arrays import Floats
from ..model.fit import Fit
from .joint_influence import JointInfluence
from .joint_leverage import leverage_from

# They are made if an error's log scale has a variance above this, as one of under 25 rows has, or
# if the location's leverage is above this and the scale does not allow for it.
UNCERTAIN_SCALE, MUCH_LEVERAGE = 0.02, 0.05


class Corrections(NamedTuple):
    """What to add to the covariance of all coefficients, and how that changes with the scales."""

    added: Floats
    changes: list[Floats]


def _row_variances(influence: JointInfluence, number: int) -> Floats:
    return influence.likelihood.joint.variances(number, influence.posterior.operator)


def _leverage(influence: JointInfluence) -> Floats:
    return leverage_from(_row_variances(influence, 0), influence.problem, influence.predictors)


def has_few_rows(influence: JointInfluence) -> bool:
    """Tell whether the corrections matter. Each row counts as much as it adds to the errors."""
    problem, scale = influence.problem, influence.likelihood.scale_place
    # The corrections rest on an expected information, which censoring leaves unknown.
    if scale is None or problem.family.discrete or problem.family.is_censored or problem.randoms:
        return False
    variances, leverage = _row_variances(influence, scale), _leverage(influence)
    shares = problem.weights * leverage / max(problem.weights @ leverage, 1e-300)
    uncorrected = problem.location_leverage is None and shares @ leverage > MUCH_LEVERAGE
    return bool(shares @ variances > UNCERTAIN_SCALE or uncorrected)


def corrections(fit: Fit, influence: JointInfluence) -> Corrections:
    """Return them for a fit and its `influence`."""
    restricted = influence
    if influence.problem.location_leverage is None:
        refit = fit.refit(influence.problem.derived(location_leverage=_leverage(influence)))
        restricted = JointInfluence(
            influence.design.of(refit.problem), refit.estimates, refit.predictors
        )
    likelihood, covariance = restricted.likelihood, restricted.posterior.operator
    joint, scale = likelihood.joint, cast(int, likelihood.scale_place)
    information = likelihood.row_information(restricted.at)
    problem = restricted.problem
    in_scale = problem.family.log_sharpness(restricted.predictors)[1][scale]
    slopes = -2 * problem.weights * _leverage(restricted) * in_scale
    slopes /= _row_variances(restricted, 0).clip(1e-300)
    variances = _row_variances(restricted, scale)
    of_weights = joint.gram({(0, 0): slopes**2 * variances / information[0, 0].clip(1e-300)}).dense
    of_scales = joint.gram({(scale, scale): 2 * variances * information[scale, scale]}).dense
    sizes, axes = np.linalg.eigh(covariance[np.ix_(joint.fixed[scale], joint.fixed[scale])])
    # Only with a C made of these same w is the sum in 3 sure to be positive.
    own = {pair: values for pair, values in information.items() if pair[0] == pair[1]}
    expected, changes = restricted.under(joint.gram(own)).operator, []
    for direction in (axes * np.sqrt(sizes.clip(0.0)))[:, sizes > 1e-4 * sizes.max(initial=0.0)].T:
        falls = joint.gram({(0, 0): slopes * (joint.parts[scale].sparse @ direction)}).dense
        of_weights -= falls @ expected @ falls
        changes.append(expected @ falls @ expected)
    added = expected @ of_weights @ expected + covariance @ of_scales @ covariance
    return Corrections(covariance - influence.posterior.operator + added, changes)
