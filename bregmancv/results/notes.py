"""What a reader of the summary should know before trusting the fit."""

import numpy as np

from ..arrays import Flags, Floats
from ..families.checks import is_binary
from ..inference.sampling import Inference
from .numerals import counted, positions
from .smoothness import POLYNOMIALS, size_name
from .state import FitState

HIGH_LEVERAGE = 0.95
# Overdispersion is clear when it is both this large and this many standard errors above 1.
OVERDISPERSED, CLEARLY = 1.25, 4.0
MOST_RANGES = 3


def notes_on(state: FitState, inference: Inference) -> list[str]:
    """List the notes."""
    notes = [*state.notes, *_ends(state)]
    for number in range(len(state.terms)):
        notes += _guards(state, number)
    notes += _leverage(state) + _overdispersion(inference)
    return notes + _centring(state)


def _ends(state: FitState) -> list[str]:
    notes = []
    for (label, _), choice in zip(state.choice_labels(), state.choices, strict=True):
        size, shape = size_name(choice.smoothing), POLYNOMIALS[choice.smoothing.degree]
        if choice.end is None:
            continue
        if choice.method == "candidates":
            which = "largest" if choice.end == "largest" else "smallest admissible"
            where = f"the {which} candidate. A better {size} may lie beyond it"
        elif choice.end == "largest":
            where = f"the largest {size}, so the fit is nearly the global {shape} polynomial"
        else:
            where = (
                f"the smallest admissible {size}. The curve may be rougher than the data can "
                "show, or neighbouring rows may be dependent (see groups=)"
            )
        notes.append(f"{label}: the criterion's minimum is at an end of the range, {where}.")
    return notes


def _guards(state: FitState, number: int) -> list[str]:
    if (fits := state.fit.guarded(number)) is None:
        return []
    reasons = (
        (fits.widened, "widened", "they held too few rows, or distinct values, to fit"),
        (fits.separated, "penalised", "the responses there are separated, or nearly so"),
        (fits.scant, "penalised", "a column is nearly absent or collinear there"),
    )
    return [
        f"{state.terms[number].label}: windows were {what} at {_where(state, number, fits.nodes, flags)}, "
        f"because {why}."
        for flags, what, why in reasons
        if flags.any()
    ]


def _where(state: FitState, number: int, nodes: Floats, flags: Flags) -> str:
    """Give the runs of flagged nodes as ranges of the index, and count their rows."""
    label, index = state.terms[number], state.problem.terms[number].index
    edges = np.flatnonzero(np.diff(flags.astype(int), prepend=0, append=0)).reshape(-1, 2)
    edges[:, 1] -= 1
    ends = positions(label.axis, nodes[edges.ravel()], float(np.ptp(nodes)))
    ranges = [a if a == b else f"{a} to {b}" for a, b in zip(ends[::2], ends[1::2], strict=True)]
    listed = ", ".join(ranges)
    if len(ranges) > MOST_RANGES:
        listed = f"{ends[0]} to {ends[-1]}, in {len(ranges)} stretches"
    rows = int(flags[(nodes[:-1] + np.diff(nodes) / 2).searchsorted(index)].sum())
    return f"{label.variable} = {listed} ({counted(rows, 'row')})"


def _leverage(state: FitState) -> list[str]:
    high = state.labels[state.fit.leverage > HIGH_LEVERAGE]
    if high.empty:
        return []
    listed = ", ".join(map(str, high[:MOST_RANGES])) + (", ..." if len(high) > MOST_RANGES else "")
    return [
        f"Leverage is near 1 at {counted(len(high), 'row')} (labelled {listed}): the fit there "
        "follows the row's own response, so its residual and its share of the prediction error "
        "say little."
    ]


def _overdispersion(inference: Inference) -> list[str]:
    problem, name = inference.problem, inference.problem.family.name
    grouped = name == "binomial" and not is_binary(problem.response)
    if inference.robust or not (name == "poisson" or grouped):
        return []
    # Rare counts make the Pearson statistic far noisier than a chi-square.
    squares = inference.pearson_residuals**2
    noise = max(float(squares.std()) / inference.dispersion if squares.any() else 0.0, np.sqrt(2))
    if inference.dispersion < max(OVERDISPERSED, 1 + CLEARLY * noise / np.sqrt(problem.count)):
        return []
    return [
        f"The data show overdispersion: the Pearson dispersion is {inference.dispersion:.2f}, not "
        f"1, so the standard errors are too small. Use family='quasi{name}' or cov_type='HC3'."
    ]


def _centring(state: FitState) -> list[str]:
    curves = [
        label.label if len(flags) == 1 else f"{name} in {label.label}"
        for label, term, flags in zip(
            state.terms, state.problem.terms, state.readout.centred, strict=True
        )
        for name, centred in zip(term.block.names, flags, strict=True)
        if centred
    ]
    if not curves:
        return []
    return [
        "These curves are centred to average zero over the rows, and their levels are among the "
        f"constant terms: {'; '.join(curves)}."
    ]
