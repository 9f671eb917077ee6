"""The list of checks, in the order of their warnings."""

from . import (
    clusters,
    dependence,
    dispersion,
    estimates,
    noise,
    quantiles,
    soundness,
    terms,
    weights,
)
from .subject import Check, Subject

CHECKS: tuple[Check, ...] = (
    terms.dropped_columns,
    soundness.breakdown,
    estimates.limits_and_convergence,
    estimates.separation,
    estimates.extreme_hazards,
    estimates.rare_causes,
    estimates.uneven_scale,
    estimates.long_tail,
    quantiles.too_extreme,
    quantiles.heavy_ties,
    terms.unlike_ranges,
    noise.separating_levels,
    noise.random_walk,
    noise.curves_between_series,
    noise.biased_by_mode,
    terms.overlapping_terms,
    terms.smoothness,
    weights.wrong_kind,
    dispersion.overdispersion,
    clusters.few_clusters,
    dependence.dependent_rows,
)


def run_checks(subject: Subject) -> tuple[str, ...]:
    """List the warnings about a fit, or refuse it."""
    return tuple(dict.fromkeys(message for check in CHECKS for message in check(subject)))
