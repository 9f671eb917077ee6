"""The summary's table of curves, with their degrees of freedom and their tests."""

from collections.abc import Callable

from ...inference.hypotheses import EVERY_NULL
from ..record import Fitted
from ..terms import tables
from .numerals import probability, stars
from .rendering import Row, Table

# Up to this many curves are tested unasked.
TESTED_CURVES = 12


def telling_tests(state: Fitted) -> list[dict[str, float]]:
    """Return each curve's p-values by null, less those that only repeat another."""
    nulls = tables.nulls_held(state, EVERY_NULL)
    found: dict[tuple[int, int], dict[str, float]] = {}
    for one in tables.curve_verdicts(state, nulls):
        own, term = found.setdefault((one.number, one.column), {}), state.model.terms[one.number]
        centred = state.readout.centred[one.number][one.column] and not state.in_time(one.number)
        # A centred curve is zero if it is constant, and a cycle is constant if it is straight.
        if not {"constant": centred, "linear": all(term.periods)}.get(one.null):
            own[one.null] = one.pvalue
    return list(found.values())


def _starred(pvalue: float) -> str:
    return f"{probability(pvalue)} {stars(pvalue):3}"


def curves_table(
    state: Fitted,
    most_rows: int,
    footer: str = "",
    source: str = "",
    show: Callable[[float], str] = _starred,
) -> Table:
    """List the curves. They are tested unless they are many, or the rows are over `most_rows`."""
    rows: list[Row] = [(name, f"{edf:.2f}") for name, edf in tables.curve_edfs(state).items()]
    if state.count > most_rows or len(rows) > TESTED_CURVES:
        footer += " Call test_terms() to test if a curve is zero, constant or linear."
        return Table("Curves", ("", "edf"), tuple(rows), footer.strip())
    tests = telling_tests(state)
    nulls = [null for null in EVERY_NULL if any(null in own for own in tests)]
    rows = [
        (*row, *(show(own[null]) if null in own else "" for null in nulls))
        for row, own in zip(rows, tests, strict=True)
    ]
    header = ("", "edf", *(f"H0: {null}" for null in nulls))
    return Table(f"Tests of the curves (p-values{source})", header, tuple(rows), footer)
