"""The summary's table of terms: the degrees of freedom of each, and its tests."""

import numpy as np

from ...inference.hypotheses import EVERY_NULL, RESAMPLES
from ...inference.wald import Test
from ..joint_tests.labels import smooth_terms
from ..joint_tests.terms import term_tests
from ..record import Fitted
from ..terms import tables
from .numerals import bounded, brief, probability, ratio, stars
from .rendering import Row, Table

# Up to so many rows, the tests of shapes take a few seconds at most: in general, and of times.
TESTED_ROWS, TESTED_TIMES = 10_000, 50_000
# Up to this many curves are listed, and have their shapes tested unasked.
LISTED_CURVES = 12
SHAPES = ("constant", "linear")


def telling_tests(state: Fitted) -> list[dict[str, float]]:
    """Return each curve's p-values by null, less those that only repeat another."""
    nulls = tables.nulls_held(state, EVERY_NULL)
    found: dict[tuple[int, int], dict[str, float]] = {}
    for one in tables.curve_verdicts(state, nulls):
        own, term = found.setdefault((one.number, one.column), {}), state.model.terms[one.number]
        centred = state.readout.centred[one.number][one.column] and not state.in_time(one.number)
        # A centred curve is zero if it is constant, and a cycle is constant if it is straight.
        lines = term.kind.null_shapes(state.estimates.curves[one.number].grid, "linear")
        if not {"constant": centred, "linear": not lines}.get(one.null):
            own[one.null] = one.pvalue
    return list(found.values())


def least_pvalue(state: Fitted) -> float:
    """Return the least that resampling can resolve, which is one draw."""
    return 1 / ((state.scoring.resampling.count or RESAMPLES) + 1)


def curve_probability(state: Fitted, pvalue: float) -> str:
    """Show the p-value of a test of one curve."""
    return (
        bounded(pvalue, least_pvalue(state)) if tables.is_resampled(state) else probability(pvalue)
    )


def has_joint_tests(state: Fitted) -> bool:
    """Tell whether the table says more than that of the constants."""
    return bool(state.terms or state.randoms) or any(one.edf > 1 for one in term_tests(state))


def terms_table(state: Fitted) -> Table:
    """List each term, and under one that has several curves, each of those."""
    curves = [(n, c) for n, term in enumerate(state.model.terms) for c in range(term.width)]
    edfs, smooths = tables.curve_edfs(state).to_numpy(), smooth_terms(state)
    shapes = telling_tests(state) if _shapes_are_quick(state) else [{}] * len(curves)
    for own, curve in zip(shapes, curves, strict=True):
        if own and state.holds_level(*curve):
            # Such a curve has no effect if it is constant, whatever its level.
            own["zero"] = own.pop("constant")
    nulls = [null for null in SHAPES if any(null in own for own in shapes)]

    def of_curve(place: int, names: list[str]) -> list[str]:
        own = shapes[place]
        return [curve_probability(state, own[name]) if name in own else "" for name in names]

    rows: list[Row] = []
    for one in term_tests(state):
        places = [at for at, (n, _) in enumerate(curves) if n in smooths.get(one.term, ())]
        further = of_curve(places[0], nulls) if len(places) == 1 else [""] * len(nulls)
        rows.append((one.term, brief(round(one.edf, 2), 5), *_cells(one.test), *further))
        for place in places if len(places) > 1 and len(curves) <= LISTED_CURVES else ():
            name, edf = "  " + state.short_name(*curves[place]), brief(round(edfs[place], 2), 5)
            rows.append(
                (name, edf, "", "", *of_curve(place, ["zero"]), "", *of_curve(place, nulls))
            )
    header = ("", "edf", "test", "value", "p-value", "", *nulls)
    return Table("Terms", header, tuple(rows), _footer(state, nulls))


def _shapes_are_quick(state: Fitted) -> bool:
    most = TESTED_TIMES if state.family.has_baseline else TESTED_ROWS
    few = len(state.curve_names()) <= LISTED_CURVES
    return few and (state.fit.whole_data is not None or state.count <= most)


def _cells(test: Test) -> tuple[str, ...]:
    if np.isnan(test.pvalue):
        return "none", "", "", ""
    df, dof = (f"{one:.{int(one < 100)}f}".removesuffix(".0") for one in (test.df, test.dof))
    name = f"F({df}, {dof})" if np.isfinite(test.dof) else f"Chi2({df})"
    return name, ratio(test.statistic), probability(test.pvalue), stars(test.pvalue).ljust(3)


def _footer(state: Fitted, nulls: list[str]) -> str:
    parts = ["Each term is tested for no effect, beside those that do not contain it."]
    if nulls:
        parts.append(f"Under {' and '.join(nulls)} is the p-value for that shape of curve.")
    elif state.terms and not _shapes_are_quick(state):
        parts.append("test_terms() tests if each curve is zero, constant or linear.")
    if nulls and any(map(state.in_time, range(len(state.terms)))):
        parts.append("For a curve in time, constant means proportional hazards.")
    if state.randoms and state.cov_type not in ("model", "survey"):
        parts.append("A random term's test is a likelihood ratio, which is not robust.")
    owners = {label.partition("[")[0] for label in state.readout.names}
    by = (term.block.names[0].partition("[")[0] for term in state.model.terms if term.by_level)
    if any(name not in owners for name in by):
        parts.append("A by= factor's levels differ in height only if it is a constant term too.")
    return " ".join(parts)
