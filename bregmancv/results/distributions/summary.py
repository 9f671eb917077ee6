"""What the summary of a model with several linear predictors says."""

from dataclasses import replace

from ..quality import likelihood
from ..quality.error import own_error
from ..summary import sections
from ..summary.curves import curves_table
from ..summary.numerals import brief, number, total
from ..summary.rendering import Facts, Remarks, Section, Summary, Table
from ..summary.smoothness import smoothing_facts
from ..summary.variances import variance_sections
from .quality import constant_parameters
from .state import JointState


@sections.summarise.register
def _summarise(state: JointState) -> Summary:
    return state.once("summary", lambda: _summary(state))


def _summary(state: JointState) -> Summary:
    parts: list[Section] = [_model(state)]
    for wanted, section in (
        (state.terms, smoothing_facts),
        (state.readout.names, sections._constants),
        (state.terms, _curves),
    ):
        parts += [section(state)] if wanted else []
    parts += variance_sections(state)
    last: list[Section] = [
        measures(state, likelihood.deviances(state).sum(), likelihood.null_deviance(state.problem)),
        *([Remarks("Notes", state.notes)] if state.notes else []),
    ]
    curves = [n for n, label in enumerate(state.terms) if not label.is_surface]
    whole = Summary((*parts, *(sections._values(state, n) for n in curves), *last))
    return whole if str(whole).count("\n") < sections.MOST_LINES else Summary((*parts, *last))


def _model(state: JointState) -> Facts:
    """Put the parameters, or the levels, in place of the usual family and link."""
    density, levels = state.density, list(map(str, state.density.levels))
    if density.has_thresholds:
        model = " (proportional odds: a positive effect means a higher level)"
        detail = "Levels", " < ".join(levels)
    elif levels:
        model = f" (log odds of each level against {levels[0]})"
        detail = "Levels", ", ".join(levels)
    else:
        fixed = {name: f" = {brief(value)}" for name, value in constant_parameters(state).items()}
        each = (f"{p.name}{fixed.get(p.name, '')} ({p.link} link)" for p in density.parameters)
        model, detail = "", ("Parameters", ", ".join(each))
    usual = sections._model(state)
    return replace(
        usual, rows=(usual.rows[0], ("Family", density.name + model), detail, *usual.rows[2:])
    )


def _curves(state: JointState) -> Table:
    return curves_table(state, sections.TESTED_ROWS)


def measures(state: JointState, deviance: float, null: float) -> Facts:
    """List the measures of fit, given its deviance and that of constants alone."""
    error = own_error(state)
    rows = [
        ("Effective df (edf)", f"{state.fit.edf:.2f}"),
        ("Log-likelihood", f"{total(-deviance / 2)} (with constants alone, {total(-null / 2)})"),
    ]
    if state.density.levels:
        rows.append(("Deviance explained", f"{likelihood.explained(deviance, null):z.1%}"))
    loss = "-2 log-likelihood" if error.loss == "deviance" else f"{error.loss} loss"
    per_row = f"{number(error.mean)} per row (se {number(error.se, 2)})"
    rows.append(("AIC", total(likelihood.akaike(state))))
    rows.append(("Prediction error", f"{total(error.total)} ({error.method}, {loss}); {per_row}"))
    return Facts("", tuple(rows))
