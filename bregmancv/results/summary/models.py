"""Several fits side by side, as a paper's table has them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import BregmanCVError
from ...families.base import Parameter
from ...families.links import IDENTITY
from ...inference.hypotheses import EVERY_NULL
from ..predictions.logged import logged
from ..quality import likelihood
from ..quality.comparison import likelihood_score, same_deviance
from ..quality.error import honest_method, left_out_total
from ..record import Fitted
from ..terms import constants, randoms, tables
from .alignment import Alignment, alignments
from .numerals import aligned, bounded, number, stars, total
from .rendering import Row, SideBySide
from .terms import least_pvalue, telling_tests

# The blocks of the table, from the top.
MODEL, CONSTANTS, CURVES, VARIANCES, COUNTS, MEASURES = range(6)
ERROR = "Left-out error"
STARS = "*** p < 0.001, ** p < 0.01, * p < 0.05."


@dataclass(frozen=True)
class Entry:
    """What one fit says of one term: as lines of (label, cell), and as numbers."""

    block: int
    term: str
    lines: dict[str, str]
    numbers: dict[str, float]


class LeftOut(NamedTuple):
    """A fit's left-out error, and the line that it goes on."""

    line: str
    total: float
    by_likelihood: bool
    # Totals can be compared only if they share this, and their response.
    scale: str


@dataclass(frozen=True, eq=False, repr=False)
class ModelTable:
    """Fits side by side. It prints as text, and shows as HTML in a notebook."""

    _shown: SideBySide
    _frame: pd.DataFrame

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return the table as plain text."""
        return self._shown.text()

    def as_html(self) -> str:
        """Return the table as a fragment of HTML."""
        return self._shown.html()

    def as_latex(self) -> str:
        """Return the table and its notes as a fragment of LaTeX that needs no package."""
        return self._shown.latex()

    def as_frame(self) -> pd.DataFrame:
        """Return the numbers unrounded, with a column for each fit, by ``term`` and ``statistic``.

        A fit that lacks a term has NaN there.
        """
        return self._frame.copy()


def model_table(states: list[Fitted], names: list[str], exponentiate: bool) -> ModelTable:
    """Line up the fits' entries by term."""
    if not isinstance(exponentiate, bool | np.bool_):
        raise BregmanCVError(f"exponentiate must be True or False, not {exponentiate!r}.")
    errors = [_left_out_error(state, states) for state in states]
    columns = [
        {(one.block, one.term): one for one in _entries(state, alignment, error, exponentiate)}
        for state, alignment, error in zip(states, alignments(states), errors, strict=True)
    ]
    blocks: dict[int, list[Row]] = {}
    numbers = {}
    for key in sorted(dict.fromkeys(key for own in columns for key in own), key=lambda k: k[0]):
        each = [own.get(key, Entry(*key, {}, {})) for own in columns]
        for label in dict.fromkeys(label for one in each for label in one.lines):
            cells = (one.lines.get(label, "") for one in each)
            blocks.setdefault(key[0], []).append((label, *cells))
        for name in dict.fromkeys(name for one in each for name in one.numbers):
            numbers[key[1], name] = [one.numbers.get(name, np.nan) for one in each]
    index = pd.MultiIndex.from_tuples(numbers, names=["term", "statistic"])
    frame = pd.DataFrame(list(numbers.values()), index, names, dtype=float)
    footer = " ".join(_notes(states, names, errors, exponentiate))
    return ModelTable(SideBySide(("", *names), tuple(map(tuple, blocks.values())), footer), frame)


def _left_out_error(state: Fitted, states: list[Fitted]) -> LeftOut:
    """Put fits of one response on one scale, as `compare` does where their deviances differ."""
    family, rows = state.family, (state.response_name, state.count)
    if family.is_quantile:
        return LeftOut("Left-out pinball loss", left_out_total(state), False, family.label)
    alike = (other.family for other in states if (other.response_name, other.count) == rows)
    rivals = (rival for rival in alike if not rival.is_quantile)
    if all(same_deviance(family, rival) for rival in rivals):
        return LeftOut(ERROR, left_out_total(state), False, family.label)
    if state.has_rows and (kind := likelihood.kind(state)):
        return LeftOut(ERROR, likelihood_score(state, honest_method(state))[1], True, kind)
    # The deviance of a density is minus twice its log already.
    is_density = not (family.is_glm or family.has_baseline)
    line = ERROR if is_density else "Left-out deviance"
    return LeftOut(line, left_out_total(state), is_density, family.label)


def _entries(
    state: Fitted, alignment: Alignment, error: LeftOut, exponentiate: bool
) -> Iterator[Entry]:
    family = state.family
    lines = {"Response": state.response_name, "Family": family.label.partition(" (")[0]}
    if not family.has_baseline:
        lines["Link"] = family.link_of(0).name
    if not (family.is_glm or family.has_baseline or family.levels or family.is_quantile):
        lines["Parameters"] = ", ".join(parameter.name for parameter in family.parameters)
    yield Entry(MODEL, "", lines, {})
    yield from _constants(state, alignment, exponentiate)
    yield from _curves(state, alignment)
    yield from _variances(state)
    yield from _measures(state, error)


def _constants(state: Fitted, alignment: Alignment, exponentiate: bool) -> Iterator[Entry]:
    inference = state.inference
    if not state.readout.names:
        return
    estimates, limits = constants.estimates(inference), constants.intervals(inference, 0.95)
    errors, pvalues = constants.standard_errors(inference), constants.pvalues(inference)
    for place, name in enumerate(estimates.index):
        estimate, se, pvalue = (float(one.iloc[place]) for one in (estimates, errors, pvalues))
        lower, upper = limits.iloc[place]
        (shown,), (below,) = aligned(np.array([estimate]), np.array([se]), 2)
        below, parameter = f"({below})", constants.parameter_of(state.family, name)
        # Zero is no hypothesis for a threshold, or for the log of the degrees of freedom.
        marks = stars(pvalue).strip(".") * parameter.takes_terms
        if exponentiate and _is_ratio(state, parameter):
            unit = _unit(state, name)
            estimate, lower, upper = np.exp(
                np.clip(unit * np.r_[estimate, lower, upper], -700, 700)
            )
            se *= unit * estimate
            shown, *ends = _ratios(estimate, lower, upper)
            below = f"[{', '.join(ends)}]"
        name = alignment.name(name, state.readout.names)
        lines = {name: shown + marks, "": below}
        numbers = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "pvalue": pvalue}
        yield Entry(CONSTANTS, name, lines, numbers)


def _is_ratio(state: Fitted, parameter: Parameter) -> bool:
    """Tell whether its constants are exponentiated. A threshold or a skew is no log of anything."""
    is_location = parameter is state.family.parameters[0]
    is_log_odds = bool(state.family.levels) and parameter.takes_terms
    return is_location or is_log_odds or parameter.has_units or parameter.link is not IDENTITY


def _unit(state: Fitted, name: str) -> float:
    """Return the log of the base: e, unless the constant is part of the mean of, say, log10(y)."""
    response = logged(state.response_name)
    is_additive = _adds_to_mean(state, name) or state.family.is_quantile
    return response.unit if response and is_additive else 1.0


def _adds_to_mean(state: Fitted, name: str) -> bool:
    """Tell whether a constant is in the units of the response's mean."""
    first = state.family.parameters[0]
    return (
        state.family.located_at_mean
        and first.link is IDENTITY
        and constants.parameter_of(state.family, name) is first
    )


def _ratios(estimate: float, lower: float, upper: float) -> list[str]:
    """Show a ratio and its limits, with enough digits to tell them apart."""
    width = max((upper - lower) / estimate, 1e-7) if np.isfinite(upper - lower) else 1.0
    digits = max(3, 2 - int(np.floor(np.log10(width))))
    return [number(value, digits) for value in (estimate, lower, upper)]


def _curves(state: Fitted, alignment: Alignment) -> Iterator[Entry]:
    if not state.terms:
        return
    curves = [(n, c) for n, term in enumerate(state.model.terms) for c in range(term.width)]
    for (n, column), edf, tests in zip(
        curves, tables.curve_edfs(state), telling_tests(state), strict=True
    ):
        name, lone = state.terms[n].label, state.is_lone_curve(n)
        if not lone:
            columns = state.model.terms[n].block.names
            name = f"{alignment.name(columns[column], columns)} along {state.terms[n].variable}"
        # Whether a curve holds its own level differs from fit to fit. A row must mean one thing.
        if lone or state.readout.centred[n][column]:
            tests.setdefault("constant", tests.pop("zero"))
        tests = {null: tests[null] for null in EVERY_NULL if null in tests}
        lines, numbers = {f"{name}: edf": f"{edf:.2f}"}, {"edf": edf}
        for null, pvalue in tests.items():
            text = bounded(pvalue, least_pvalue(state))
            lines[f"  p, {null}"], numbers[f"pvalue: {null}"] = text, pvalue
        yield Entry(CURVES, name, lines, numbers)


def _variances(state: Fitted) -> Iterator[Entry]:
    found = [(term, "variance", value) for term, value in randoms.variances(state).items()]
    found += [(term, "correlation", value) for term, value in randoms.correlations(state).items()]
    if state.family.is_glm:
        family = state.model.glm
        found += [(name, "", value) for name, value in family.shapes.items()]
        if not state.model.known_scale:
            term = ("Residual", "variance") if family.constant_variance else ("Dispersion", "")
            found.append((*term, state.inference.scale))
    for term, what, value in found:
        label = f"{term}: {what}" if what else term
        yield Entry(VARIANCES, term, {label: number(value, 3)}, {what or "estimate": value})


def _measures(state: Fitted, error: LeftOut) -> Iterator[Entry]:
    aic, counts = likelihood.akaike(state), {"Rows": state.count}
    if state.family.has_baseline and state.has_rows:
        counts["Events"] = int(np.count_nonzero(state.problem.response))
    counts |= {f"Levels of {term.variable}": len(term.levels) for term in state.randoms}
    for name, count in counts.items():
        yield Entry(COUNTS, name, {name: f"{count:,}"}, {"value": count})
    found = [("edf", state.edf, f"{state.edf:.2f}")]
    found += [("AIC", aic, total(aic))] if np.isfinite(aic) else []
    found += [
        (error.line, error.total, total(error.total) if np.isfinite(error.total) else "not saved")
    ]
    for name, value, text in found:
        yield Entry(MEASURES, name, {name: text}, {"value": value})


def _notes(
    states: list[Fitted], names: list[str], errors: list[LeftOut], exponentiate: bool
) -> Iterator[str]:
    def for_fits(text: str, flags: list[bool]) -> str:
        chosen = ", ".join(name for name, flag in zip(names, flags, strict=True) if flag)
        return f"{text}." if all(flags) else f"{text} in {chosen}."

    if any(state.readout.names for state in states):
        exponentiated = "Constants are exponentiated, with 95% limits in brackets."
        yield exponentiated if exponentiate else "Standard errors are in parentheses."
        if exponentiate and not all(
            _is_ratio(s, one) for s in states for one in s.family.parameters
        ):
            yield "Those with a standard error in parentheses are not."
        yield STARS
    for kind in dict.fromkeys(state.cov_type for state in states if state.cov_type != "model"):
        yield for_fits(f"Errors are robust ({kind})", [one.cov_type == kind for one in states])
    geometric = [bool(logged(one.response_name)) and _adds_to_mean(one, "") for one in states]
    if exponentiate and any(geometric):
        yield for_fits("Ratios are of geometric means", geometric)
    if any(state.terms for state in states):
        yield "Under each curve, p tests the shape that is named."
    if any(lacking := [not tables.nulls_held(one, ("linear",)) for one in states]):
        yield for_fits("No test of linearity was saved", lacking)
    if not all(state.family.is_quantile for state in states):
        yield "The left-out error is the deviance with each row, or group, left out."
    if any(by_likelihood := [error.by_likelihood for error in errors]):
        yield for_fits(
            "As the families differ, minus twice the log-likelihood stands for it", by_likelihood
        )
    if len({(s.response_name, s.count, e.scale) for s, e in zip(states, errors, strict=True)}) > 1:
        yield "It cannot be compared between responses, families or sets of rows."
