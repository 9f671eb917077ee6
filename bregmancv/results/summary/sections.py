"""What the summary of a fit says, section by section."""

from functools import singledispatch

import numpy as np

from ...families.distributions import family_params
from ...families.losses import loss_name
from ...inference.bands import curve_band
from ...inference.hypotheses import RESAMPLES
from ...model.problem import Problem
from ...selection.criteria import RESAMPLED
from ..quality import likelihood
from ..quality.error import PredictionError, estimate_error, honest_method, own_error, scoring_for
from ..state import FitState
from ..terms import constants
from ..terms.levels import five_points, shown_levels
from ..user_code import is_absent
from .curves import curves_table
from .notes import notes_on
from .numerals import aligned, brief, number, positions, probability, stars, total
from .rendering import Facts, Remarks, Row, Section, Summary, Table
from .smoothness import smoothing_facts
from .variances import variance_sections

# Up to these sizes, refitting criteria and tests take about a second.
QUICK_ROWS, TESTED_ROWS = 3000, 10_000
# The values of several terms are left out if the summary would be longer than this.
MOST_LINES = 50
STARS = "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


@singledispatch
def summarise(state: FitState) -> Summary:
    """Describe a fit."""
    return state.once("summary", lambda: _summary(state))


def _summary(state: FitState) -> Summary:
    errors = _errors(state)
    head: list[Section] = [_model(state)]
    for wanted, section in (
        (state.terms, smoothing_facts),
        (state.readout.names, _constants),
        (state.terms, _curves),
    ):
        head += [section(state)] if wanted else []
    head += variance_sections(state)

    def around(values: list[Section]) -> Summary:
        notes = notes_on(state, errors[0], bool(values))
        remarks = [Remarks("Notes", tuple(notes))] if notes else []
        return Summary((*head, *values, measures, *remarks))

    deviance = float(likelihood.deviances(state).sum())
    null = likelihood.null_deviance(state.problem)
    measures = fit_measures(state, state.problem.count, deviance, null, *errors)
    curves = [n for n, label in enumerate(state.terms) if not label.is_surface]
    whole = around([_values(state, n) for n in curves])
    return whole if len(curves) < 2 or str(whole).count("\n") < MOST_LINES else around([])


def _model(state: FitState) -> Facts:
    problem = state.problem
    rows = [("Formula", state.formula), ("Family", _family(problem))]
    if state.positive_level is not None:
        rows.append(("Response", f"{state.response_name} is 1 for {state.positive_level}"))
    rows.append(("Rows", rows_used(state, problem.count)))
    if problem.groups is not None:
        rows.append(("Groups", f"{int(problem.groups.max()) + 1:,}"))
    covariance = "model-based" if state.cov_type == "model" else f"robust ({state.cov_type})"
    rows.append(("Covariance", covariance))
    if problem.settings.solver != "newton":
        rows.append(("Solver", problem.settings.solver))
    return Facts("", tuple(rows))


def _family(problem: Problem) -> str:
    family, detail = problem.family, ""
    if family.name == "bregman":
        detail = f" ({loss_name(family.loss)} loss)"
    for name, value in family_params(family).items():
        detail = f" ({name} {brief(value)}, {'estimated' if family.estimated else 'fixed'})"
    return f"{family.name}{detail}, {family.link.name} link"


def rows_used(state: FitState, used: int) -> str:
    """Count the rows that were used, and those that were dropped."""
    causes = (("missing values", state.rows_missing), ("zero weight", state.rows_zero_weight))
    dropped = [f"{count:,} dropped for {cause}" for cause, count in causes if count]
    return ", ".join([f"{used:,} used", *(dropped or ["none dropped"])])


def _constants(state: FitState) -> Table:
    inference = state.inference
    dof, own_dof = inference.constants_dof, inference.by_satterthwaite
    letter = "z" if np.isinf(dof).all() else "t"
    params, errors = constants.estimates(inference), constants.standard_errors(inference)
    pvalues = constants.pvalues(inference)
    columns = (
        params.index,
        *aligned(params.to_numpy(), errors.to_numpy(), 4),
        *[map(_dof, dof)] * own_dof,
        map(_ratio, params, errors),
        map(probability, pvalues),
        (stars(pvalue).ljust(3) for pvalue in pvalues),
    )
    header = ("", "Estimate", "Std. Error", *["df"] * own_dof)
    header += (f"{letter} value", f"Pr(>|{letter}|)", "")
    footer = STARS if any(map(stars, pvalues)) else ""
    return Table("Constant terms", header, tuple(zip(*columns, strict=True)), footer)


def _dof(value: float) -> str:
    return f"{value:.1f}" if value < 1e4 else "many"


def _ratio(value: float, se: float) -> str:
    ratio = value / max(se, 1e-150)
    return f"{ratio:.2f}" if abs(ratio) < 1e5 else number(ratio, 3)


def _curves(state: FitState) -> Table:
    draws = state.scoring.resampling.count or RESAMPLES
    # Resampling cannot resolve a p-value more finely than one draw.
    show = f"{{:.{max(len(str(draws)), 3)}f}}".format
    return curves_table(state, TESTED_ROWS, _centring(state), f" from {draws:,} resamples", show)


def _centring(state: FitState) -> str:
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


def _values(state: FitState, term: int) -> Table:
    label, points, lone = state.terms[term], five_points(state, term), state.is_lone_curve(term)
    levels = shown_levels(state, term)
    found = curve_band(state.inference, term, (points,), 0, 0.95, "pointwise", levels)
    rows: list[Row] = []
    for column, name in enumerate(state.problem.terms[term].block.names):
        estimates, errors = aligned(found.estimate[:, column], found.se[:, column], 3)
        # The space lines an estimate's digits up with those inside the brackets below it.
        rows.append((label.label if lone else name, *(f"{text} " for text in estimates)))
        rows.append(("", *(f"({text})" for text in errors)))
    shown = positions(label.axis, points, float(np.ptp(points)))
    header = (f"at {label.variable} =", *(f"{point} " for point in shown))
    what = "Values" if lone else "Varying coefficients"
    where = "" if levels is None else ", at the means of the constant terms"
    return Table(f"{what} of {label.label}{where} (standard errors)", header, tuple(rows))


def fit_measures(
    state: FitState,
    count: int,
    deviance: float,
    null: float,
    honest: PredictionError,
    score: PredictionError | None,
    asides: list[str],
) -> Facts:
    """Say how well a model fits `count` rows."""
    problem, inference = state.problem, state.inference
    dispersion = "1 (fixed)"
    if not problem.known_scale:
        dispersion = f"{number(inference.scale)} (Pearson, on {_df(inference.residual_df)})"
    rows = [
        ("Effective df (edf)", f"{state.fit.edf:.2f}"),
        ("Dispersion", dispersion),
        ("Null deviance", f"{total(null)} on {count - 1} df"),
        ("Residual deviance", f"{total(deviance)} on {_df(count - state.fit.edf)}"),
        ("Deviance explained", f"{likelihood.explained(deviance, null):z.1%}"),
    ]
    if np.isfinite(aic := likelihood.akaike(state)):
        rows.append(("AIC", total(aic)))
    per_row = f"{number(honest.mean)} per row (se {number(honest.se, 2)})"
    reported = "; ".join([_error_text(honest), per_row, *asides])
    if score is None:
        return Facts("", (*rows, ("Prediction error", reported)))
    own = ("Prediction error", f"{_error_text(score)}; for choosing, not for reporting")
    return Facts("", (*rows, own, ("Left-out error", reported)))


def _df(value: float) -> str:
    return f"{value:z.2f}".removesuffix(".00") + " df"


def _error_text(error: PredictionError) -> str:
    return f"{total(error.total)} ({error.method}, {error.loss} loss)"


def _errors(state: FitState) -> tuple[PredictionError, PredictionError | None, list[str]]:
    """Return the error to report, the fit's own score if that differs, and what was left out."""
    scoring, method, asides = state.scoring, honest_method(state), []
    if _is_slow(state.problem, scoring.criterion):
        asides.append(f"{scoring.criterion} is slow, and prediction_error() gives it")
    if absent := is_absent(scoring.loss):
        asides.append("the custom loss was not supplied to load")
    same = {method}
    if method == "alo":
        # For least squares under its own loss, acv is exact.
        same |= {"loo", "acv"} if scoring.on_nodes(state.problem.family) else {"loo"}
    if scoring.criterion in same and not asides:
        return own_error(state), None, asides
    honest = estimate_error(state, scoring_for(state, method, "deviance" if absent else None))
    differs = not asides and total(own_error(state).total) != total(honest.total)
    return honest, own_error(state) if differs else None, asides


def _is_slow(problem: Problem, criterion: str) -> bool:
    large = problem.count > QUICK_ROWS
    if criterion == "loo":
        return large or not problem.plain
    return criterion in RESAMPLED and (large or (bool(problem.terms) and not problem.plain))
