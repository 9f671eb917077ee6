"""What the summary of a fit says, section by section."""

from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats
from ..families.losses import loss_name
from ..inference.hypotheses import RESAMPLES
from ..model.problem import Problem
from ..selection.criteria import RESAMPLED
from . import tables
from .notes import notes_on
from .numerals import aligned, brief, number, positions, probability, stars, total
from .rendering import Facts, Remarks, Row, Section, Summary, Table
from .smoothness import smoothing_facts
from .state import FitState
from .user_code import is_absent

if TYPE_CHECKING:
    from .result import SmoothGLMResult

QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# Up to these sizes, tests and refitting criteria take about a second.
QUICK_ROWS, QUICK_CURVES = 3000, 8
STARS = "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def summarise(result: "SmoothGLMResult") -> Summary:
    """Describe a fit."""
    state = result._state
    numbers = range(len(state.terms))
    sections: list[Section] = [_model(state), *(smoothing_facts(state, n) for n in numbers)]
    if state.readout.names:
        sections.append(_constants(result))
    sections += [_curves(result, n) for n in numbers if not state.terms[n].is_surface]
    if state.terms:
        sections.append(_tests(result))
    sections.append(_measures(result))
    if notes := notes_on(state, result._inference):
        sections.append(Remarks("Notes", tuple(notes)))
    return Summary(tuple(sections))


def _model(state: FitState) -> Facts:
    problem = state.problem
    rows = [("Formula", state.formula), ("Family", _family(problem))]
    if state.positive_level is not None:
        rows.append(("Response", f"{state.response_name} is 1 for {state.positive_level}"))
    rows.append(("Rows", _rows(state)))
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
    elif family.shape is not None:
        detail = f" ({'power' if family.name == 'tweedie' else 'alpha'} {brief(family.shape)})"
    return f"{family.name}{detail}, {family.link.name} link"


def _rows(state: FitState) -> str:
    causes = (("missing values", state.rows_missing), ("zero weight", state.rows_zero_weight))
    dropped = [f"{count:,} dropped for {cause}" for cause, count in causes if count]
    return ", ".join([f"{state.problem.count:,} used", *(dropped or ["none dropped"])])


def _constants(result: "SmoothGLMResult") -> Table:
    letter = "z" if np.isinf(result._inference.dof) else "t"
    params, errors, pvalues = result.params, result.bse, result.pvalues
    columns = (
        params.index,
        *aligned(params.to_numpy(), errors.to_numpy(), 4),
        map(_ratio, params, errors),
        map(probability, pvalues),
        (stars(pvalue).ljust(3) for pvalue in pvalues),
    )
    header = ("", "Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)", "")
    footer = STARS if any(map(stars, pvalues)) else ""
    return Table("Constant terms", header, tuple(zip(*columns, strict=True)), footer)


def _ratio(value: float, se: float) -> str:
    ratio = value / max(se, 1e-150)
    return f"{ratio:.2f}" if abs(ratio) < 1e5 else number(ratio, 3)


def _five_points(problem: Problem, term: int) -> Floats:
    """Take quantiles of the rows or, where ties make those repeat, of the distinct values."""
    outline = problem.terms[term].outlines[0]
    points = np.unique(outline.quantiles(QUANTILES))
    if len(points) == len(QUANTILES):
        return points
    ranks = np.linspace(0, len(outline.values) - 1, len(QUANTILES))
    return np.unique(outline.values[ranks.round().astype(int)])


def _curves(result: "SmoothGLMResult", term: int) -> Table:
    state = result._state
    label, points = state.terms[term], _five_points(state.problem, term)
    found = tables.curve_table(state, result._inference, {term: points}, 0, 0.95, "pointwise")
    lone = state.is_lone_curve(term)
    rows: list[Row] = []
    for name, curve in found.groupby("term", sort=False):
        estimates, errors = aligned(curve["estimate"].to_numpy(), curve["se"].to_numpy(), 3)
        # The space lines an estimate's digits up with those inside the brackets below it.
        rows.append((label.label if lone else name, *(f"{text} " for text in estimates)))
        rows.append(("", *(f"({text})" for text in errors)))
    shown = positions(label.axis, points, float(np.ptp(points)))
    header = (f"at {label.variable} =", *(f"{point} " for point in shown))
    what = "Values" if lone else "Varying coefficients"
    return Table(f"{what} of {label.label} (standard errors)", header, tuple(rows))


def _tests(result: "SmoothGLMResult") -> Section:
    state = result._state
    names = [name for _, name in state.curve_names()]
    if state.problem.count > QUICK_ROWS or len(names) > QUICK_CURVES:
        return Facts("", (("Tests", "call test_terms() to test if a curve is zero or constant"),))
    tests = result.test_terms()
    draws = state.scoring.resampling.count or RESAMPLES
    # Resampling cannot resolve a p-value more finely than one draw.
    shown = tests["pvalue"].map(f"{{:.{max(len(str(draws)), 3)}f}}".format)
    zero, constant = (shown[tests["null"] == null] for null in ("zero", "constant"))
    rows = tuple(zip(names, zero, constant, strict=True))
    title = f"Tests of the curves (p-values from {draws:,} resamples)"
    return Table(title, ("", "H0: zero", "H0: constant"), rows)


def _measures(result: "SmoothGLMResult") -> Facts:
    fixed = result._state.problem.family.fixed_scale
    spare, pearson = _df(result.nobs - result.edf), _df(result._inference.residual_df)
    rows = [
        ("Effective df (edf)", f"{result.edf:.2f}"),
        ("Dispersion", "1 (fixed)" if fixed else f"{number(result.scale)} (Pearson, on {pearson})"),
        ("Null deviance", f"{total(result.null_deviance)} on {result.nobs - 1} df"),
        ("Residual deviance", f"{total(result.deviance)} on {spare}"),
    ]
    if np.isfinite(aic := result.aic):
        rows.append(("AIC", total(aic)))
    return Facts("", (*rows, ("Prediction error", _prediction_error(result))))


def _df(value: float) -> str:
    return f"{value:z.2f}".removesuffix(".00") + " df"


def _prediction_error(result: "SmoothGLMResult") -> str:
    scoring, method, loss, asides = result._state.scoring, None, None, []
    if _is_slow(result._state.problem, scoring.criterion):
        method = "acv"
        asides.append(f"{scoring.criterion} is slow, and prediction_error() gives it")
    if is_absent(scoring.loss):
        loss = "deviance"
        asides.append("the custom loss was not supplied to load")
    error = result.prediction_error(method, loss)
    text = f"{total(error.total)} ({error.method}, {error.loss} loss)"
    return "; ".join([text, f"{number(error.mean)} per row (se {number(error.se, 2)})", *asides])


def _is_slow(problem: Problem, criterion: str) -> bool:
    large = problem.count > QUICK_ROWS
    if criterion == "loo":
        return large or not problem.plain
    return criterion in RESAMPLED and (large or (bool(problem.terms) and not problem.plain))
