"""The summary's account of random effects and serial noise."""

import numpy as np

from ...model.terms import to_reported
from ...penalised.laplace import is_restricted
from ...penalised.serial import LEAST_POSITIVE
from ..record import Fitted
from ..terms import randoms
from .numerals import brief, number
from .rendering import Facts, Section, Table

# Effects that spend fewer degrees of freedom than this have a variance of zero; and a correlation
# this near to 1 is on the boundary.
AT_ZERO, AT_ONE = 1e-3, 1e-3


def variance_sections(state: Fitted) -> list[Section]:
    """Describe the random effects and the serial noise, if there are any."""
    sections: list[Section] = [_random_effects(state)] if state.randoms else []
    return sections + ([_serial_noise(state)] if state.model.serial else [])


def _random_effects(state: Fitted) -> Table:
    correlations, zero = randoms.level_correlations(state), _at_zero(state)
    starts = {term: block[0] for block in state.model.random_blocks for term in block}
    reported, rows = randoms.reported_terms(state), []
    correlated = any(starts[own[0]] < own[0] for own in reported)
    for own, variance in zip(reported, randoms.variances(state), strict=True):
        term, variance = own[0], variance * ~zero[own].all()
        label, earlier = state.randoms[term], range(starts[term], term)
        row = [label.label, f"{len(label.levels):,}", number(variance), number(np.sqrt(variance))]
        shown = ("-" if zero[[n, term]].any() else f"{correlations[term, n]:z.2f}" for n in earlier)
        rows.append((*row, *[" ".join(shown)] * correlated))
    header = ("", "Levels", "Variance", "Std. Dev.", *["Corr."] * correlated)
    notes = [_likelihood(state), *_boundaries(state, zero)]
    if any(label.curve for label in state.randoms):
        notes.append("That of random curves is its average along them; plot() shows the spread.")
    return Table("Random effects", header, tuple(rows), " ".join(notes))


def _at_zero(state: Fitted) -> np.ndarray:
    estimates, scale = state.estimates, max(state.inference.scale, 1e-300)
    pairs = zip(estimates.effects, estimates.penalties, strict=True)
    varies = [penalty * effects @ effects / scale >= AT_ZERO for effects, penalty in pairs]
    return np.abs(to_reported(state.model.randoms)) @ varies == 0


def _lie_in_a_plane(state: Fitted, terms: list[int]) -> bool:
    """Tell whether some mix of these effects spends no degrees of freedom.

    Unlike their correlation, that does not depend on the origin of a slope.
    """
    estimates = state.estimates
    root = np.linalg.cholesky(estimates.level_covariance[np.ix_(terms, terms)])
    standard = np.linalg.solve(root, [estimates.effects[term] for term in terms])
    least = np.linalg.eigvalsh(standard @ standard.T / standard.shape[1])[0]
    return bool(least < AT_ONE * state.inference.scale)


def _likelihood(state: Fitted) -> str:
    problem = state.problem
    if problem.family.least_squares:
        return "Variances maximise the restricted likelihood (REML)."
    if not state.fit.by_laplace:
        return "Variances maximise the restricted likelihood of the working model."
    which = "restricted likelihood" if is_restricted(problem) else "likelihood"
    return f"Variances maximise Laplace's approximation to the {which}."


def _boundaries(state: Fitted, zero: np.ndarray) -> list[str]:
    """Say in words which variances are zero, and which effects are perfectly correlated."""
    notes = [
        f"The variance of {state.randoms[own[0]].label} is zero: its levels differ no more than "
        "chance would make them, and the fit is the same without it."
        for own in randoms.reported_terms(state)
        if zero[own].all()
    ]
    correlations = randoms.level_correlations(state)
    for block in state.model.random_blocks:
        own = [term for term in block if not (zero[term] or state.randoms[term].curve)]
        if len(own) > 1 and np.linalg.eigvalsh(correlations[np.ix_(own, own)])[0] < AT_ONE:
            names = " and ".join(state.randoms[term].name for term in own)
            why = (
                "are perfectly correlated: the data cannot show that they vary apart. Consider "
                "fewer, or ||."
                if _lie_in_a_plane(state, own)
                else "are so correlated only because a slope's zero is far from its values. "
                "The fit is sound. Centre the slope for variances that are easier to read."
            )
            notes.append(f"The effects of {names} by {state.randoms[own[0]].variable} {why}")
    return notes


def _serial_noise(state: Fitted) -> Facts:
    serial = state.model.serial
    assert serial is not None
    text = f"{serial.correlation:z.3f} between rows {brief(serial.step)} apart in time"
    if serial.reported != serial.correlation:
        text += f"; {serial.reported:.3g} at a distance of 1"
    rows = [(serial.label, f"correlation {text}")]
    if np.isclose(serial.parameters[0], LEAST_POSITIVE):
        rows.append(("At its limit", "the data show no positive correlation, and times are uneven"))
    if serial.share is not None:
        rows.append(("Serial share", f"{serial.share:.0%} of the noise, by estimating equations"))
    return Facts("Serial noise", tuple(rows))
