"""What is worth a warning as soon as a model is fitted."""

import numpy as np

from ...arrays import Flags
from ...assembly import Assembly
from ...model.fit import Fit
from ...model.levels import LevelInverse, level_rows
from ...model.problem import Problem
from ..state import TermLabel
from .checks import check_fit
from .concurvity import overlaps
from .levels import biased_by_mode

# One bandwidth cannot suit two indexes whose ranges differ by more than this.
UNLIKE_RANGES = 10
MOST_NAMES = 5
# On a link with no units, effects with this standard deviation put most levels at a bound.
SEPARATING = 10.0
# A series that is worth fewer independent rows than this says next to nothing of its own mean.
FEWEST_EFFECTIVE_ROWS = 2.0


def diagnose(fit: Fit, assembly: Assembly, terms: tuple[TermLabel, ...]) -> list[str]:
    """List the warnings."""
    priors = all(request.priors for request in assembly.requests)
    problem, messages = fit.problem, check_fit(fit, priors)
    if boundary := _at_boundary(fit):
        messages.append(boundary)
    elif not fit.estimates.converged:
        what = "Backfitting" if len(terms) > 1 and not priors else "The fit"
        other = "simplify the model" if priors else "use a larger bandwidth, or fit with gam()"
        messages.append(
            f"{what} did not converge, so the estimates may be off. Raise Control(max_iter=), or "
            f"{other}."
        )
    if problem.constants.columns and problem.pilot.separated[0]:
        messages.append(
            f"Some rows are separated: {_separators(problem, assembly.constant_terms)} predicts "
            "them perfectly, so the likelihood has no finite maximum. A weak penalty keeps the "
            "estimates finite; trust their signs, not their sizes. If that is a rare level, merge "
            "it with another."
        )
    for label, term in zip(terms, problem.terms, strict=True):
        extents = sorted(summary.extent for summary in term.summaries) if term.isotropic else [1, 1]
        if extents[1] > UNLIKE_RANGES * extents[0]:
            messages.append(
                f"{label.label} has one {'length scale' if priors else 'bandwidth'}, but the "
                f"ranges of its indexes differ {extents[1] / extents[0]:.0f}-fold. Unless they are "
                f"in the same units, as on a map, write te({label.variable})."
            )
    messages += _separating_levels(fit, assembly) + _random_walk(problem)
    if problem.randoms and problem.known_scale and terms and not priors:
        messages += _beside_local_polynomials(fit, assembly)
    return messages + overlaps(problem, assembly, terms, priors)


def _separating_levels(fit: Fit, assembly: Assembly) -> list[str]:
    """Warn where effects are so large that each level's events are all but certain."""
    problem = fit.problem
    if not (problem.units.event and problem.family.link.unitless):
        return []
    pairs = zip(assembly.randoms, fit.estimates.penalties, strict=True)
    return [
        f"The response is nearly constant within the levels of {one.variable!r}: {one.label} has a "
        f"standard deviation of {penalty**-0.5:.0f} on the scale of the link. The estimates then "
        "rest on Laplace's approximation where it is poor. For effects between levels, fit one row "
        "for each, or use groups= in place of the term."
        for one, penalty in pairs
        if one.column is None and problem.known_scale and penalty < SEPARATING**-2
    ]


def _beside_local_polynomials(fit: Fit, assembly: Assembly) -> list[str]:
    problem, rows = fit.problem, level_rows(fit.problem.randoms)
    information = (rows.matrix(problem.information(fit.predictor)).T @ rows.matrix()).tocsr()
    sizes = tuple(term.levels for term in problem.randoms)
    inverse = LevelInverse(information, np.diag(fit.estimates.penalties), sizes)
    cure = "Fit it with gam(), which integrates them out."
    return biased_by_mode(inverse, assembly.randoms, cure) * problem.family.link.unitless


def _random_walk(problem: Problem) -> list[str]:
    """Warn where serial noise hardly fades over a whole series."""
    serial = problem.serial
    if serial is None or serial.effective_rows() >= FEWEST_EFFECTIVE_ROWS:
        return []
    return [
        f"The noise of {serial.label} is close to a random walk, with a correlation of "
        f"{serial.correlation:.4f} between neighbours. The data then cannot tell the level or a "
        "slow trend from noise, so those have very wide limits. Other terms and contrasts hold. "
        "Consider a model of the changes from one time to the next."
    ]


def _at_boundary(fit: Fit) -> str | None:
    """Say if a link let the curves take a mean to the edge of the family's range."""
    problem, family = fit.problem, fit.problem.family
    if not (problem.additive and np.isfinite(family.bounds).any()):
        return None
    rows = int(((fit.predictor <= family.bounds[0]) | (fit.predictor >= family.bounds[1])).sum())
    if not rows:
        return None
    return (
        f"In {rows:,} of the rows the mean reached the boundary of what the {family.name} family "
        f"allows, where the {family.link.name} link does not stop it. It is held there, and errors "
        "nearby mean little. Use the default link, which keeps every mean possible."
    )


def _separators(problem: Problem, labels: tuple[str, ...]) -> str:
    """Name the levels whose responses are all on one edge, or else the strongest column."""
    block, edges = problem.constants, problem.family.means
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
