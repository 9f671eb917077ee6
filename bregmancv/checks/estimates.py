"""Estimates that did not converge, or that ran to a limit."""

from typing import cast

import numpy as np

from ..arrays import Flags, predictors_at, thinned
from ..errors import BregmanCVError
from ..model.fit import Edges, Fit
from ..model.joint import JointProblem
from ..model.problem import Problem
from .subject import Subject

MOST_NAMES = 5

# Differences between log hazards that deserve a warning, and that floating point cannot carry.
IMPLAUSIBLE, BROKEN = 30.0, 150.0
# A cause needs so many events, and so many for each constant and each curve.
FEWEST_EVENTS, EVENTS_PER_EFFECT = 10, 3

# In standard errors, the correction of a scale that is worth a warning.
SCALE_BIAS = 1.0

# About this many rows are enough to show a long tail.
TAIL_ROWS = 1000


def limits_and_convergence(subject: Subject) -> list[str]:
    """Warn of parameters at a limit. Unless one explains it, warn of no convergence too."""
    fit, edges = subject.fit, subject.fit.edges()
    messages = [fit.problem.family.parameters[number].at_edge for number in edges.parameters]
    last = _at_least_scale(fit, edges) or _at_boundary(fit) or _unconverged(subject)
    return [message for message in (*messages, last) if message]


def _at_least_scale(fit: Fit, edges: Edges) -> str | None:
    if not edges.rows_at_least_scale:
        return None
    return (
        f"In {edges.rows_at_least_scale:,} of the rows the scale runs to zero, since the location "
        "passes through them or their responses are tied. It was held near "
        f"{cast(JointProblem, fit.problem).least_scale:.2g}, so there the errors and the "
        "likelihood mean little. Give 'scale' fewer terms, merge rare levels, or model the tied "
        "values apart."
    )


def _at_boundary(fit: Fit) -> str | None:
    """Say if a link let the curves take a mean to the edge of the family's range."""
    family, (low, high) = fit.problem.family, fit.problem.family.range_of(0).bounds
    if not (fit.problem.additive and np.isfinite([low, high]).any()):
        return None
    rows = int(((fit.predictor <= low) | (fit.predictor >= high)).sum())
    if not rows:
        return None
    return (
        f"In {rows:,} of the rows the mean reached the boundary of what the {family.name} family "
        f"allows, where the {family.link.name} link does not stop it. It is held there, and errors "
        "nearby mean little. Use the default link, which keeps every mean possible."
    )


def _unconverged(subject: Subject) -> str | None:
    if subject.fit.estimates.converged:
        return None
    what = (
        "Backfitting" if len(subject.fit.problem.terms) > 1 and not subject.by_priors else "The fit"
    )
    other = (
        "simplify the model" if subject.by_priors else "use a larger bandwidth, or fit with gam()"
    )
    return (
        f"{what} did not converge, so the estimates may be off. Raise Control(max_iter=), or "
        f"{other}."
    )


def separation(subject: Subject) -> list[str]:
    """Name what separates a GLM's rows. Other families meet that as a parameter at its limit."""
    problem = subject.fit.problem
    if not (problem.family.is_glm and problem.constants.columns and problem.pilot.separated[0]):
        return []
    return [
        f"Some rows are separated: {_separators(problem, subject.assembly.constant_terms)} "
        "predicts them perfectly, so the likelihood has no finite maximum. A weak penalty keeps "
        "the estimates finite; trust their signs, not their sizes. If that is a rare level, merge "
        "it with another."
    ]


def _separators(problem: Problem, labels: tuple[str, ...]) -> str:
    """Name the levels whose responses are all on one edge, or else the strongest column."""
    block, edges = problem.constants, problem.glm.means
    indicators: dict[str, Flags] = {}
    unused: dict[str, Flags] = {}
    for name, label, values in zip(block.names, labels, block.columns, strict=True):
        if name != "Intercept" and ((values == 0) | (values == 1)).all():
            indicators[repr(name)] = values == 1
            unused[label] = unused.get(label, True) & (values == 0)
    indicators |= {f"the reference level of {label!r}": rows for label, rows in unused.items()}
    names = [
        name
        for name, rows in indicators.items()
        if rows.any() and any((problem.response[rows] == edge).all() for edge in edges)
    ]
    if names:
        more = f" and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else ""
        return ("each of " if len(names) > 1 else "") + ", ".join(names[:MOST_NAMES]) + more
    raw = block.basis.to_raw() @ problem.pilot.coefficients[0, -len(block.names) :]
    strongest = np.argmax(np.abs(raw) * [column.std() for column in block.columns])
    return f"a mix of the columns, led by {block.names[strongest]!r},"


def extreme_hazards(subject: Subject) -> list[str]:
    """Warn of a term that orders a survival model's events all but perfectly, or refuse it."""
    problem, spread = subject.fit.problem, 0.0
    if not problem.family.has_baseline:
        return []
    for number, predictor in enumerate(subject.fit.predictors):
        log_hazards = (
            predictor if (offset := problem.offset_of(number)) is None else predictor - offset
        )
        spread = np.maximum(spread, np.ptp(log_hazards[problem.response == number + 1]))
    cause = (
        f"The fitted log hazards of the events differ by {spread:.0f}, so some term orders them "
        "all but perfectly. Check that no column is made from the time or the event."
    )
    if not spread < BROKEN:
        raise BregmanCVError(cause)
    return [cause] if spread > IMPLAUSIBLE else []


def rare_causes(subject: Subject) -> list[str]:
    """Warn of a competing cause whose events are too few for its terms."""
    fit, family, messages = subject.fit, subject.fit.problem.family, []
    if not family.has_baseline:
        return []
    for number, cause in enumerate(family.outputs):
        own, parts = fit.problem.response == number + 1, fit.problem.predictors[number]
        events = fit.problem.copies[own].sum()
        size = len(parts.constants) + sum(fit.problem.terms[n].width for n in parts.terms)
        if events < max(FEWEST_EVENTS, EVENTS_PER_EFFECT * size):
            messages.append(
                f"The cause {cause!r} has only {events:,.0f} event{'s' * int(events != 1)}, so its "
                "hazard ratios and the limits of its incidence are rough. Merge it with another "
                "cause, or use fewer terms. Calling it censored would overstate the other risks."
            )
    return messages


def uneven_scale(subject: Subject) -> list[str]:
    """Warn where a fit to partitions cannot correct each row's scale for its own leverage."""
    fit, family = subject.fit, subject.fit.problem.family
    is_even = fit.whole_data is not None and fit.problem.randoms
    if not is_even or family.levels or family.place("scale") is None:
        return []
    # The log scale's bias is at most edf / 2n, and its standard error about 1 / sqrt(2n).
    if fit.edf <= SCALE_BIAS * np.sqrt(2 * fit.count):
        return []
    return [
        f"The fit spends {fit.edf:,.0f} degrees of freedom. On a Dask frame the scale is "
        "corrected for them evenly, so it may be too small in small levels, and variances "
        "may be off. Name a coarser factor, or fit in memory."
    ]


def long_tail(subject: Subject) -> list[str]:
    """Warn where a mean that is no parameter lies beyond nearly all of its distribution."""
    fit, family = subject.fit, subject.fit.problem.family
    # These have an exact mean, or none.
    is_exact = (
        family.located_at_mean or family.discrete or family.has_atom or family.has_time_ratios
    )
    if is_exact or family.is_quantile or family.has_baseline:
        return []
    some = predictors_at(fit.predictors, thinned(fit.problem.count, TAIL_ROWS))
    high = family.distribution_at(some, np.ones(1), 1.0).ppf(np.array([0.99]))
    if not (share := np.mean(family.expectation(some) > high)):
        return []
    return [
        f"At {max(share, 0.01):.0%} of the rows the fitted tail is so long that the mean lies "
        "above the 99th centile, and depends on where that tail is cut off. Do not use predict()'s "
        "means or their effects. Use quantiles(), or type='parameters' for the median."
    ]
