"""Quantiles that the rows cannot support."""

from typing import cast

import numpy as np

from ..arrays import predictors_at, thinned
from ..quantile.calibration import effective_count, normal_density
from ..quantile.problem import QuantileProblem
from .subject import Subject

# A quantile needs so many rows beyond it, and so many for each of its degrees of freedom.
FEWEST_BEYOND, BEYOND_PER_EDF = 5.0, 1.0
# Ties are heavy if as many rows share the value at a quantile as would in normal noise that is
# rounded to this share of its standard deviation, and at least so many.
COARSE, FEWEST_TIED = 0.4, 10


def too_extreme(subject: Subject) -> list[str]:
    """Warn where few rows lie beyond a quantile."""
    if not subject.fit.problem.family.is_quantile:
        return []
    problem, messages = cast(QuantileProblem, subject.fit.problem), []
    count = effective_count(problem.weights)
    for p, parts in zip(problem.family.probabilities, problem.predictors, strict=True):
        beyond = count * min(p, 1 - p)
        nodes = sum(subject.fit.estimates.curves[n].taylor[:, 0].size for n in parts.terms)
        edf = float(len(parts.constants))
        if beyond < BEYOND_PER_EDF * (edf + nodes):
            edf += sum((subject.fit.curve_edfs(n) - 1).sum() for n in parts.terms)
        if beyond < max(FEWEST_BEYOND, BEYOND_PER_EDF * edf):
            cure = "Use more rows" + ", a less extreme quantile" * (p != 0.5)
            messages.append(
                f"Only about {round(beyond, 1):g} rows lie beyond the {p} quantile, whose fit has "
                f"{edf:.1f} degrees of freedom. It is pulled toward the bulk of the rows, and its "
                f"limits are too narrow. {cure} or fewer terms, or fit a family that has a "
                "distribution."
            )
    return messages


def heavy_ties(subject: Subject) -> list[str]:
    """Warn where a quantile lies on values that many rows share."""
    from scipy.special import ndtri

    if not subject.fit.problem.family.is_quantile:
        return []
    problem, rows = cast(QuantileProblem, subject.fit.problem), thinned(subject.fit.problem.count)
    y, weights = problem.response[rows], problem.weights[rows]
    values, places, counts = np.unique(y, return_inverse=True, return_counts=True)
    shares = {}
    for p, fitted in zip(
        problem.family.probabilities, predictors_at(subject.fit.predictors, rows), strict=True
    ):
        nearest = (values[:-1] + np.diff(values) / 2).searchsorted(fitted)
        tied = (places == nearest) & (counts[places] > 1)
        share = float(np.average(tied, weights=weights))
        if tied.sum() >= FEWEST_TIED and share > COARSE * normal_density(ndtri(p)):
            shares[p] = share
    if not shares:
        return []
    return [
        f"{subject.design.response_name!r} has heavy ties: {max(shares.values()):.0%} of the rows "
        f"have the very value that lies at their {max(shares, key=shares.__getitem__)} quantile. "
        "Such a quantile moves in jumps. The fit passes between them, and its limits and tests are "
        "only a rough guide. For counts, grades or many zeros, fit 'negative_binomial', 'ordinal' "
        "or 'tweedie', and call quantiles()."
    ]
