"""Terms that were dropped, that overlap, or whose smoothness is in doubt."""

from collections.abc import Sequence

from ..assembly.labels import term_labels
from ..selection.suitability import empirical_warnings
from .concurvity import overlaps
from .subject import FormulaPart, Subject

# One bandwidth cannot suit two indexes whose ranges differ by more than this.
UNLIKE_RANGES = 10


def _in_formula(part: FormulaPart, messages: Sequence[str]) -> list[str]:
    return [part.where + message for message in messages]


def dropped_columns(subject: Subject) -> list[str]:
    """Pass on what was noticed as each formula was assembled."""
    return [text for part in subject.formulas for text in _in_formula(part, part.assembly.warnings)]


def unlike_ranges(subject: Subject) -> list[str]:
    """Warn of a map whose two directions do not seem to be in the same units."""
    messages, what = [], "length scale" if subject.by_priors else "bandwidth"
    for label, term in zip(term_labels(subject.design), subject.fit.problem.terms, strict=True):
        extents = sorted(summary.extent for summary in term.summaries) if term.isotropic else [1, 1]
        if extents[-1] > UNLIKE_RANGES * extents[0]:
            messages.append(
                f"{label.label} has one {what}, but the ranges of its indexes differ "
                f"{extents[-1] / extents[0]:.0f}-fold. Unless they are in the same units, as on a "
                f"map, write te({label.variable})."
            )
    return messages


def overlapping_terms(subject: Subject) -> list[str]:
    """Warn of the terms of one formula that can stand in for one another."""
    messages = []
    for part in subject.formulas:
        arguments = part.assembly.problem, part.assembly, term_labels(part.design)
        messages += _in_formula(part, overlaps(*arguments, subject.by_priors))
    return messages


def smoothness(subject: Subject) -> list[str]:
    """Pass on the doubts of the search, and those about its criterion."""
    of_search = [message for choice in subject.choices for message in choice.warnings]
    return [*of_search, *empirical_warnings(subject.fit, subject.scoring.criterion)]
