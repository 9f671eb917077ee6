"""What the summary of a fit says, section by section."""

import numpy as np

from ...inference.bands import curve_band
from ...inference.hypotheses import RESAMPLES
from ..record import Fitted
from ..terms import constants
from ..terms.levels import five_points, shown_levels
from ..terms.tables import is_resampled
from .curves import curves_table
from .hazards import ratios_in_time, with_hazard_ratios
from .measures import fit_measures, reported_errors
from .model import model_facts
from .notes import notes_on
from .numerals import aligned, number, positions, probability, stars
from .rendering import Remarks, Row, Section, Summary, Table
from .smoothness import smoothing_facts
from .variances import variance_sections

# Up to so many rows, the tests of curves take a few seconds at most: in general, and of times.
TESTED_ROWS, TESTED_TIMES = 10_000, 50_000
# The values of several terms are left out if the summary would be longer than this.
MOST_LINES = 50
STARS = "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def summarise(state: Fitted) -> Summary:
    """Describe a fit."""
    if state.tables is not None:
        return state.tables.summary
    return state.once("summary", lambda: fresh_summary(state, named=True))


def fresh_summary(state: Fitted, named: bool) -> Summary:
    """Describe a fit from its rows. If `named`, its notes label the rows that stand out."""
    errors = reported_errors(state)
    head: list[Section] = [model_facts(state)]
    for wanted, section in (
        (state.terms, smoothing_facts),
        (state.readout.names, _constants),
        (state.terms, _curves),
    ):
        head += [section(state)] if wanted else []
    head += variance_sections(state)
    measures = fit_measures(state, *errors)

    def around(values: list[Section]) -> Summary:
        notes = notes_on(state, errors[0], bool(values), named)
        return Summary(
            (*head, *values, measures, *([Remarks("Notes", tuple(notes))] if notes else []))
        )

    curves = [n for n, label in enumerate(state.terms) if not label.is_surface]
    if state.family.has_baseline:
        return around([ratios_in_time(state, n) for n in curves if state.in_time(n)])
    whole = around([_values(state, n) for n in curves])
    return whole if len(curves) < 2 or str(whole).count("\n") < MOST_LINES else around([])


def _curves(state: Fitted) -> Table:
    footer = _centring(state) if state.family.is_glm else ""
    if any(map(state.in_time, range(len(state.terms)))):
        footer = "For a curve in time, constant means proportional hazards."
    if state.fit.whole_data is not None:
        return curves_table(state, state.count, footer)
    if not is_resampled(state):
        return curves_table(
            state, TESTED_TIMES if state.family.has_baseline else TESTED_ROWS, footer
        )
    draws = state.scoring.resampling.count or RESAMPLES
    # Resampling cannot resolve a p-value more finely than one draw.
    show = f"{{:.{max(len(str(draws)), 3)}f}}".format
    return curves_table(state, TESTED_ROWS, footer, f" from {draws:,} resamples", show)


def _constants(state: Fitted) -> Table:
    inference = state.inference
    dof, own_dof = inference.constants_dof, inference.by_satterthwaite
    letter = "z" if np.isinf(dof).all() else "t"
    params, errors = constants.estimates(inference), constants.standard_errors(inference)
    pvalues = constants.pvalues(inference)
    # Zero is no hypothesis for a threshold, or for the log of the degrees of freedom.
    marks = [
        stars(pvalue) * constants.parameter_of(state.family, str(name)).takes_terms
        for name, pvalue in pvalues.items()
    ]
    columns = (
        params.index,
        *aligned(params.to_numpy(), errors.to_numpy(), 4),
        *[map(_dof, dof)] * own_dof,
        map(_ratio, params, errors),
        map(probability, pvalues),
        (mark.ljust(3) for mark in marks),
    )
    header = ("", "Estimate", "Std. Error", *["df"] * own_dof)
    header += (f"{letter} value", f"Pr(>|{letter}|)", "")
    footer = STARS if any(marks) else ""
    table = Table("Constant terms", header, tuple(zip(*columns, strict=True)), footer)
    return with_hazard_ratios(state, table) if state.family.has_baseline else table


def _dof(value: float) -> str:
    return f"{value:.1f}" if value < 1e4 else "many"


def _ratio(value: float, se: float) -> str:
    ratio = value / max(se, 1e-150)
    return f"{ratio:.2f}" if abs(ratio) < 1e5 else number(ratio, 3)


def _centring(state: Fitted) -> str:
    """Say which curves leave their levels to the constant terms."""
    flags = [flag for term in state.readout.centred for flag in term]
    names = [name for (_, name), flag in zip(state.curve_names(), flags, strict=True) if flag]
    if not names:
        return ""
    which = "All are" if len(names) == len(flags) > 1 else f"{', '.join(names)}:"
    text = f"{which} centred to average zero; the constant terms hold the levels."
    if any(term.by_level for term in state.problem.terms):
        text += " A by= factor's levels differ in height only if it is a constant term too."
    return text


def _values(state: Fitted, term: int) -> Table:
    label, points, lone = state.terms[term], five_points(state, term), state.is_lone_curve(term)
    levels = shown_levels(state, term)
    found = curve_band(state.inference, term, (points,), 0, 0.95, "pointwise", levels)
    rows: list[Row] = []
    for column, name in enumerate(state.model.terms[term].block.names):
        estimates, errors = aligned(found.estimate[:, column], found.se[:, column], 3)
        # The space lines an estimate's digits up with those inside the brackets below it.
        rows.append((label.label if lone else name, *(f"{text} " for text in estimates)))
        rows.append(("", *(f"({text})" for text in errors)))
    shown = positions(label.axis, points, float(np.ptp(points)))
    header = (f"at {label.variable} =", *(f"{point} " for point in shown))
    what = "Values" if lone else "Varying coefficients"
    where = "" if levels is None else ", at the means of the constant terms"
    return Table(f"{what} of {label.label}{where} (standard errors)", header, tuple(rows))
