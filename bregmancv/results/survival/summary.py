"""What the summary of Cox's model says."""

import numpy as np

from ...inference.bands import curve_band
from ..quality import likelihood
from ..quality.error import own_error
from ..summary import sections
from ..summary.curves import curves_table
from ..summary.numerals import number, positions, total
from ..summary.rendering import Facts, Remarks, Section, Summary, Table
from ..summary.smoothness import smoothing_facts
from ..summary.variances import variance_sections
from ..terms import constants, tables
from ..terms.levels import five_points
from .measures import concordance
from .state import SurvivalState

# Up to this many rows, the tests take a few seconds.
TESTED_ROWS = 50_000


@sections.summarise.register
def _summarise(state: SurvivalState) -> Summary:
    return state.once("summary", lambda: _summary(state))


def _summary(state: SurvivalState) -> Summary:
    parts: list[Section] = [_model(state)]
    for wanted, section in (
        (state.terms, smoothing_facts),
        (state.readout.names, _hazard_ratios),
        (state.terms, _curves),
    ):
        parts += [section(state)] if wanted else []
    parts += variance_sections(state)
    for term, label in enumerate(state.terms):
        if label.variables == (state.problem.time_name,):
            parts.append(_in_time(state, term))
    notes = [Remarks("Notes", state.notes)] if state.notes else []
    return Summary((*parts, _measures(state), *notes))


def _model(state: SurvivalState) -> Facts:
    problem, strata = state.problem, state.problem.follow_up.strata
    rows = [
        ("Formula", state.formula),
        ("Family", "cox, with Efron's method for ties"),
        ("Rows", sections.rows_used(state, state.problem.count)),
        ("Events", f"{int(problem.response.sum()):,}"),
    ]
    for name, codes in (("Strata", strata), ("Groups", problem.groups)):
        rows += [] if codes is None else [(name, f"{int(codes.max()) + 1:,}")]
    covariance = "model-based" if state.cov_type == "model" else f"robust ({state.cov_type})"
    return Facts("", (*rows, ("Covariance", covariance)))


def _ratios(logs: object) -> list[str]:
    return [number(ratio, 3) for ratio in np.exp(np.clip(np.asarray(logs), -700.0, 700.0))]


def _hazard_ratios(state: SurvivalState) -> Table:
    """Add to the usual table the hazard ratios and their limits, in place of the statistics."""
    usual, inference = sections._constants(state), state.inference
    limits = constants.intervals(inference, 0.95)
    ratios = zip(*map(_ratios, (constants.estimates(inference), limits[0], limits[1])), strict=True)
    rows = tuple((*row[:3], *own, *row[4:]) for row, own in zip(usual.rows, ratios, strict=True))
    header = (*usual.header[:3], "HR", "2.5%", "97.5%", *usual.header[4:])
    return Table(f"{usual.title} (HR is the hazard ratio)", header, rows, usual.footer)


def _curves(state: SurvivalState) -> Table:
    footer = "For a curve in time, constant means proportional hazards."
    return curves_table(state, TESTED_ROWS, "" if state.problem.proportional else footer)


def _in_time(state: SurvivalState, term: int) -> Table:
    label, points = state.terms[term], five_points(state, term)
    found, rows = curve_band(state.inference, term, (points,), 0, 0.95, "pointwise"), []
    for column, name in enumerate(state.problem.terms[term].block.names):
        band = tables.band_frame(found, column)
        rows.append((name, *_ratios(band["estimate"])))
        rows += [(f"  {side}", *_ratios(band[side])) for side in ("lower", "upper")]
    header = (f"at {label.variable} =", *positions(label.axis, points, float(np.ptp(points))))
    return Table(f"Hazard ratios of {label.label}, with 95% limits", header, tuple(rows))


def _measures(state: SurvivalState) -> Facts:
    deviance, null = likelihood.deviances(state).sum(), likelihood.null_deviance(state.problem)
    error, unit = own_error(state), "row" if state.problem.groups is None else "group"
    rows = (
        ("Effective df (edf)", f"{state.fit.edf:.2f}"),
        ("Log partial likelihood", f"{total(-deviance / 2)} (null {total(-null / 2)})"),
        ("AIC", total(likelihood.akaike(state))),
        ("Prediction error", f"{total(error.total)} (deviance, with each {unit} left out)"),
        ("Concordance", f"{concordance(state):.3f} (with each pair left out)"),
    )
    return Facts("", rows)
