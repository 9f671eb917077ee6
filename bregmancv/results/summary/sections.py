"""What the summary of a fit says, section by section."""

import numpy as np

from ...inference.bands import curve_band
from ...model.estimates import Prior
from ..record import Fitted
from ..terms import constants
from ..terms.levels import five_points, shown_levels
from .hazards import ratios_in_time, with_ratios
from .measures import fit_measures, reported_errors
from .model import model_facts
from .notes import notes_on
from .numerals import aligned, positions, probability, ratio, stars
from .rendering import Remarks, Row, Section, Summary, Table
from .smoothness import method_facts, smoothing_facts
from .terms import LISTED_CURVES, has_joint_tests, terms_table
from .variances import variance_sections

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
    # The paper's method is about its bandwidths, so they come first.
    by_priors = all(isinstance(plan[0], Prior) for plan in state.estimates.plans)
    head: list[Section] = [model_facts(state)]
    for wanted, section in (
        (not by_priors, smoothing_facts),
        (state.readout.names, _constants),
        (has_joint_tests(state), terms_table),
    ):
        head += [section(state)] if wanted else []
    head += variance_sections(state)
    measures = fit_measures(state, *errors)
    method = [method_facts(state)] if by_priors and state.terms else []

    def around(values: list[Section]) -> Summary:
        notes = notes_on(state, errors[0], bool(values), named)
        remarks = [Remarks("Notes", tuple(notes))] if notes else []
        return Summary((*head, *values, measures, *remarks, *method))

    curves = [n for n, label in enumerate(state.terms) if not label.is_surface]
    if state.family.has_baseline:
        return around([ratios_in_time(state, n) for n in curves if state.in_time(n)])
    whole = around([_values(state, n) for n in curves])
    is_short = len(curves) < 2 and len(state.curve_names()) <= LISTED_CURVES
    return whole if is_short or str(whole).count("\n") < MOST_LINES else around([])


def _constants(state: Fitted) -> Table:
    inference, family = state.inference, state.family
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
        map(ratio, params / errors.clip(lower=1e-150)),
        map(probability, pvalues),
        (mark.ljust(3) for mark in marks),
    )
    header = ("", "Estimate", "Std. Error", *["df"] * own_dof)
    header += (f"{letter} value", f"Pr(>|{letter}|)", "")
    footer = STARS if any(marks) else ""
    table = Table("Constant terms", header, tuple(zip(*columns, strict=True)), footer)
    return with_ratios(state, table) if family.has_baseline or family.has_time_ratios else table


def _dof(value: float) -> str:
    return f"{value:.1f}" if value < 1e4 else "many"


def _values(state: Fitted, term: int) -> Table:
    label, points, lone = state.terms[term], five_points(state, term), state.is_lone_curve(term)
    levels = shown_levels(state, term)
    found = curve_band(state.inference, term, (points,), 0, 0.95, "pointwise", levels)
    rows: list[Row] = []
    for column in range(state.model.terms[term].width):
        estimates, errors = aligned(found.estimate[:, column], found.se[:, column], 3)
        # The space lines an estimate's digits up with those inside the brackets below it.
        rows.append((state.short_name(term, column), *(f"{text} " for text in estimates)))
        rows.append(("", *(f"({text})" for text in errors)))
    shown = positions(label.axis, points, float(np.ptp(points)))
    header = (f"at {label.variable} =", *(f"{point} " for point in shown))
    what = "Values" if lone else "Varying coefficients"
    where = "" if levels is None else ", at the means of the constant terms"
    return Table(f"{what} of {label.label}{where} (standard errors)", header, tuple(rows))
