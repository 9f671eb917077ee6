"""Build the design of a model: the layer's stages, in order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, ones
from ..errors import BregmanCVError, one_of
from .columns.binding import Bound, Input, Scope
from .columns.evaluation import Sample, evaluate
from .columns.missing import Needs, needs_of
from .columns.predictors import Predictors, RightSide
from .columns.response import Response, read_response
from .columns.roles import settle_roles
from .columns.settings import read_settings
from .extensions import (
    check_extended,
    clusters_of,
    events_of,
    refuse_extended,
    refuse_factor_slopes,
    serial_of,
    survival_of,
)
from .recipes.recipe import Recipe
from .records import Columns, RandomDesign, SerialDesign, SmoothDesign, Smoother, SurvivalDesign
from .tables.coercion import around_gaps, interpret
from .tables.rows import (
    complete_rows,
    group_codes,
    no_complete_rows,
    positions_of,
    prior_weights,
    read_argument,
)
from .tables.sources import Table, open_table
from .tables.variables import Variable, read_variable
from .text.expressions import Expression
from .text.parser import ParsedFormula, own_functions, parse


@dataclass(frozen=True, eq=False)
class Design:
    """A model's data as plain arrays, on the rows used."""

    formula: str
    response: Floats
    response_name: str
    # The level coded as 1, when the response was not numeric.
    positive_level: str | None
    trials: Floats | None
    # Prior weights times trials.
    weights: Floats
    offset: Floats | None
    groups: Ints | None
    constants: Columns
    smooths: tuple[SmoothDesign, ...]
    randoms: tuple[RandomDesign, ...]
    # The formula said `- 1` or `0 +`. A smooth term may bring an intercept all the same.
    intercept_removed: bool
    labels: pd.Index
    # Where the rows used are in the data; None when all are used.
    positions: Ints | None
    rows_given: int
    rows_missing: int
    rows_zero_weight: int
    notes: tuple[str, ...]
    recipe: Recipe
    serial: SerialDesign | None = None
    # With it, `response` is 1 for an event and 0 for a censored row.
    survival: SurvivalDesign | None = None


def build_design(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    groups: Any = None,
    na_action: str = "drop",
    context: Mapping[str, Any],
    smoother: Smoother,
    extended: bool = False,
) -> Design:
    """Evaluate `formula` on `data`. Names that are not columns are looked up in `context`.

    Unless `extended`, the terms that only `gam` can fit are refused.
    """
    if not isinstance(formula, str):
        kind = type(formula).__name__
        raise BregmanCVError(f"The formula must be text such as 'y ~ s(x)', not {kind}.")
    one_of("na_action", na_action, ("drop", "raise"))
    parsed, table = parse(formula, own_functions(context)), open_table(data)
    if not extended:
        refuse_extended(parsed)
    check_extended(parsed, groups is not None)
    parsed = settle_roles(parsed, lambda expression: _on_all_rows(expression, table, context))
    # Two scopes, because the recipe keeps only what the right-hand side uses.
    left_scope, scope = (
        Scope(table.keys, context, table.no_such_column, len(table)) for _ in range(2)
    )
    left = {expression: left_scope.bind(expression) for expression in parsed.fitting_only()}
    right = {expression: scope.bind(expression) for expression in parsed.predictors()}
    options = [read_settings(term, context) for term in parsed.smooths]

    left_inputs = _read_inputs(list(left.values()), table, context)
    right_inputs = _read_inputs(list(right.values()), table, context)
    prior, grouping = (
        read_argument(weights, "weights", table),
        read_argument(groups, "groups", table),
    )
    arguments = list(filter(None, (prior, grouping)))
    columns = [*left_inputs.values(), *right_inputs.values(), *arguments]
    dropping = not all(column.surely_complete() for column in columns) or _has_zeros(prior)
    dropping |= len(parsed.response) == 2 and parsed.survival is None
    left_needs = _needs(left, left_inputs, dropping)
    right_needs = _needs(right, right_inputs, dropping)
    used = [*left_needs.present, *right_needs.present, *arguments]
    complete = complete_rows(used, table, na_action)
    if not complete.any():
        raise no_complete_rows(used, table)

    rows = positions_of(complete)
    rows_complete = len(table if rows is None else rows)
    row_weights = ones(rows_complete) if prior is None else prior_weights(prior, rows)
    if prior is not None:
        rows, row_weights = _without_zeros(rows, row_weights)
    left_sample = _sample(left_inputs, left_needs, rows, len(row_weights))
    if parsed.survival is None:
        response = read_response([left[side] for side in parsed.response], left_sample)
    else:
        response = events_of(parsed.survival, left, left_sample, left_inputs, _labels(table, rows))
    response, rows, row_weights = _with_trials(response, rows, row_weights)
    if len(row_weights) < left_sample.length:
        left_sample = _sample(left_inputs, left_needs, rows, len(row_weights))

    sample = _sample(right_inputs, right_needs, rows, len(row_weights))
    right_side = RightSide(parsed, right, extended)
    codes = None if grouping is None else group_codes(grouping, rows)
    periods, labels = [periods for _, periods in options], _labels(table, rows)
    made, randoms = right_side.learn(sample, row_weights, periods, smoother)
    if not extended:
        refuse_factor_slopes(right_side)
    strata, surv = (made.strata, right_side.strata), parsed.survival
    notes = _notes(left_inputs, left_sample, table) + _notes(right_inputs, sample, table)
    notes += _basis_notes(parsed)
    return Design(
        formula=formula,
        response=response.values,
        response_name=response.name,
        positive_level=response.positive_level,
        trials=response.trials,
        weights=row_weights,
        offset=made.offset,
        groups=clusters_of(parsed.cluster, left, left_sample) if parsed.cluster else codes,
        constants=made.constants,
        smooths=_smooths(right_side, made, [settings for settings, _ in options]),
        randoms=randoms,
        intercept_removed=not parsed.constant.intercept,
        labels=labels,
        positions=rows,
        rows_given=len(table),
        rows_missing=len(table) - rows_complete,
        rows_zero_weight=rows_complete - sample.length,
        notes=tuple(dict.fromkeys(notes)),
        recipe=Recipe.of(right_side, sample, row_weights, scope.captured),
        serial=serial_of(parsed.serial, left, left_sample, labels) if parsed.serial else None,
        survival=survival_of(surv, left, left_sample, strata, labels) if surv else None,
    )


def _labels(table: Table, rows: Ints | None) -> pd.Index:
    return table.labels if rows is None else table.labels.take(rows)


def _read_inputs(
    expressions: list[Bound], table: Table, context: Mapping[str, Any]
) -> dict[Input, Variable]:
    def read(use: Input) -> Variable:
        name = use.name
        values = table.column(name) if name in table.keys else table.beside(context[name], name)
        return read_variable(values, name, as_labels=use.verbatim)

    uses = dict.fromkeys(use for bound in expressions for use in bound.inputs.values())
    return {use: read(use) for use in uses}


def _on_all_rows(expression: Expression, table: Table, context: Mapping[str, Any]) -> Any:
    bound = Scope(table.keys, context, table.no_such_column, len(table)).bind(expression)
    return evaluate(bound, Sample(len(table), _read_inputs([bound], table, context)), {})


def _has_zeros(weights: Variable | None) -> bool:
    return weights is not None and not (weights.is_numeric and weights.values.all())


def _needs(
    bound: Mapping[Expression, Bound], inputs: dict[Input, Variable], dropping: bool
) -> Needs:
    return needs_of(bound.values(), inputs, lambda use: _interpreted(use, inputs[use]), dropping)


def _interpreted(use: Input, variable: Variable) -> Variable:
    if use.verbatim or variable.kind != "text":
        return variable
    return around_gaps(interpret, variable, variable)


def _sample(inputs: dict[Input, Variable], needs: Needs, rows: Ints | None, length: int) -> Sample:
    variables = {use: _interpreted(use, variable.take(rows)) for use, variable in inputs.items()}
    # With every row there, a lag can be computed again.
    lags = {} if rows is None else {text: lag.take(rows) for text, lag in needs.lags.items()}
    return Sample(length, variables, lags)


def _without_zeros(rows: Ints | None, weights: Floats) -> tuple[Ints | None, Floats]:
    kept = positions_of(weights > 0)
    if kept is None:
        return rows, weights
    if not kept.size:
        raise BregmanCVError(
            "There are no rows left: each has a weight of zero, or no trials. Check those columns."
        )
    return (kept if rows is None else rows[kept]), weights[kept]


def _with_trials(
    response: Response, rows: Ints | None, weights: Floats
) -> tuple[Response, Ints | None, Floats]:
    """Multiply the weights by the numbers of trials, and drop the rows that have none."""
    if response.trials is None:
        return response, rows, weights
    with np.errstate(over="ignore"):
        weights = weights * response.trials
    if not np.isfinite(weights).all():
        raise BregmanCVError(f"The weighted counts of {response.name} overflow. Rescale them.")
    kept = weights > 0
    response = replace(response, values=response.values[kept], trials=response.trials[kept])
    return response, *_without_zeros(rows, weights)


def _smooths(
    right: RightSide, made: Predictors, settings: list[dict[str, Any]]
) -> tuple[SmoothDesign, ...]:
    return tuple(
        SmoothDesign(
            label=term.label,
            variables=tuple(index.label for index in term.indexes),
            indexes=made.indexes[number],
            axes=right.axes[number],
            columns=made.columns[number],
            settings=settings[number],
            isotropic=term.isotropic,
            centred=term.by in right.varying[number].levels,
        )
        for number, term in enumerate(right.parsed.smooths)
    )


def _basis_notes(parsed: ParsedFormula) -> list[str]:
    return [
        f"{term.label} is fitted as any other smooth term: bs= does not choose a basis here."
        for term in parsed.smooths
        if term.bases
    ]


def _notes(inputs: dict[Input, Variable], sample: Sample, table: Table) -> list[str]:
    notes = []
    for use, variable in inputs.items():
        if use.name not in table.keys:
            notes.append(f"{use.name!r} is not in the data; the variable of that name was used.")
        if variable.kind != sample.variables[use].kind:
            notes.append(f"{use.name!r} is text and was read as numbers.")
    return notes
