"""Build the design of a model: the layer's stages, in order."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, ones
from ..errors import BregmanCVError, one_of
from .columns.evaluation import Memory, Sample
from .columns.kinds import kind_for, settle_sums
from .columns.levels import read_levels
from .columns.predictors import Predictors, RightSide
from .columns.response import Response, ResponseLevels, read_response
from .columns.roles import settle_roles
from .columns.settings import TermSettings, read_settings
from .columns.survival import no_events
from .extensions import (
    check_extended,
    clusters_of,
    refuse_extended,
    refuse_factor_slopes,
    refuse_products,
    serial_of,
)
from .recipes.new_weights import weights_column
from .recipes.recipe import Recipe
from .records import Columns, RandomDesign, SerialDesign, SmoothDesign, Smoother, SurvivalDesign
from .sides import Side, on_all_rows, read_side
from .surv import events_of, survival_of
from .tables.rows import (
    complete_rows,
    group_codes,
    no_complete_rows,
    positions_of,
    prior_weights,
    read_argument,
)
from .tables.sources import Table, open_table
from .tables.variables import Variable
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
    # With it, `response` is 0 for a censored row, and else 1, or the cause's place in `levels`.
    survival: SurvivalDesign | None = None
    # With them, `response` is each row's place among them.
    levels: ResponseLevels | None = None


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
    levels: bool = False,
    learnt: Memory | None = None,
    signed: bool = False,
) -> Design:
    """Evaluate `formula` on `data`. Names that are not columns are looked up in `context`.

    Unless `extended`, the terms that only `gam` can fit are refused. With `levels`, the
    response is read as a factor. `learnt` is what some transforms know already, from other rows.
    With `signed`, the values in `Surv` may be negative.
    """
    parsed = _parsed(formula, context, extended, groups is not None)
    one_of("na_action", na_action, ("drop", "raise"))
    table = open_table(data)
    parsed = settle_roles(parsed, lambda expression: on_all_rows(expression, table, context))
    # Two sides, because the recipe keeps only what a prediction reads.
    left = read_side(parsed.fitting_only(), table, context)
    right = read_side(parsed.predictors(), table, context)
    options = [read_settings(term, context) for term in parsed.smooths]
    parsed = settle_sums(
        parsed, lambda e: [right.columns[use] for use in right.bound[e].inputs.values()]
    )
    if not extended:
        refuse_products(parsed, options)
    prior = read_argument(weights, "weights", table)
    grouping = read_argument(groups, "groups", table)

    arguments = list(filter(None, (prior, grouping)))
    columns = [*left.columns.values(), *right.columns.values(), *arguments]
    dropping = _may_drop_rows(parsed, columns, prior)
    open_ended = parsed.survival.open_ended if parsed.survival else ()
    left_needs, right_needs = left.needs(dropping, open_ended), right.needs(dropping)
    used = [*left_needs.present, *right_needs.present, *arguments]
    complete = complete_rows(used, table, na_action)
    if not complete.any():
        raise no_complete_rows(used, table)

    rows = positions_of(complete)
    rows_complete = len(table if rows is None else rows)
    row_weights = ones(rows_complete) if prior is None else prior_weights(prior, rows)
    if prior is not None:
        rows, row_weights = _without_zeros(rows, row_weights)
    left_sample = left.sample(left_needs, rows, len(row_weights))
    response = _response(parsed, left, left_sample, rows, levels)
    response, rows, row_weights = _with_trials(response, rows, row_weights)
    if len(row_weights) < left_sample.length:
        left_sample = left.sample(left_needs, rows, len(row_weights))

    sample = right.sample(right_needs, rows, len(row_weights))
    right_side = RightSide(parsed, right.bound, extended)
    for part in right_side.parts if learnt else ():
        part.memory.update(deepcopy(learnt or {}))
    codes = None if grouping is None else group_codes(grouping, rows)
    if parsed.cluster is not None:
        codes = clusters_of(parsed.cluster, left.bound, left_sample)
    periods, labels = [own.periods for own in options], _labels(table, rows)
    made, randoms = right_side.learn(sample, row_weights, periods, smoother)
    if not extended:
        refuse_factor_slopes(right_side)
    strata, surv, serial = (made.strata, right_side.strata), parsed.survival, parsed.serial
    of_surv = response.values, strata, labels, signed
    notes = left.notes(left_sample) + right.notes(sample) + _basis_notes(parsed)
    recipe = Recipe.of(right_side, sample, row_weights, right.captured)
    return Design(
        formula=formula,
        response=response.values,
        response_name=response.name,
        positive_level=response.positive_level,
        trials=response.trials,
        weights=row_weights,
        offset=made.offset,
        groups=codes,
        constants=made.constants,
        smooths=_smooths(right_side, made, options),
        randoms=randoms,
        intercept_removed=not parsed.constant.intercept,
        labels=labels,
        positions=rows,
        rows_given=len(table),
        rows_missing=len(table) - rows_complete,
        rows_zero_weight=rows_complete - sample.length,
        notes=tuple(dict.fromkeys(notes)),
        recipe=replace(
            recipe,
            weights_column=weights_column(weights, table),
            groups_column=parsed.cluster.factors[0].label
            if parsed.cluster
            else weights_column(groups, table),
        ),
        serial=serial_of(serial, left.bound, left_sample, labels) if serial else None,
        survival=survival_of(surv, left.bound, left_sample, *of_surv) if surv else None,
        levels=response.levels,
    )


def _labels(table: Table, rows: Ints | None) -> pd.Index:
    return table.labels if rows is None else table.labels.take(rows)


def _parsed(
    formula: Any, context: Mapping[str, Any], extended: bool, has_groups: bool
) -> ParsedFormula:
    if not isinstance(formula, str):
        kind = type(formula).__name__
        cure = " A list of formulas is for gam()." * (isinstance(formula, list) and not extended)
        raise BregmanCVError(f"The formula must be text such as 'y ~ s(x)', not {kind}.{cure}")
    parsed = parse(formula, own_functions(context))
    if not extended:
        refuse_extended(parsed)
    check_extended(parsed, has_groups)
    return parsed


def _may_drop_rows(
    parsed: ParsedFormula, columns: list[Variable], weights: Variable | None
) -> bool:
    """Tell whether a row may lack a value, a weight, or the trials of `cbind`."""
    has_trials = len(parsed.response) == 2 and parsed.survival is None
    has_zeros = weights is not None and not (weights.is_numeric and weights.values.all())
    return has_trials or has_zeros or not all(column.surely_complete() for column in columns)


def _response(
    parsed: ParsedFormula, left: Side, sample: Sample, rows: Ints | None, levels: bool
) -> Response:
    if parsed.survival is None:
        read = read_levels if levels else read_response
        return read([left.bound[side] for side in parsed.response], sample)
    events = events_of(parsed.survival, left, sample, _labels(left.table, rows))
    if not events.values.any():
        raise no_events(parsed.response[-1].label)
    return events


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
    right: RightSide, made: Predictors, options: list[TermSettings]
) -> tuple[SmoothDesign, ...]:
    return tuple(
        SmoothDesign(
            label=term.label,
            variables=tuple(index.label for index in term.indexes),
            indexes=made.indexes[number],
            axes=right.axes[number],
            columns=made.columns[number],
            settings=options[number].smoothing,
            centred=term.by in right.varying[number].levels,
            kind=kind_for(term, options[number], right.axes[number], made.indexes[number]),
        )
        for number, term in enumerate(right.parsed.smooths)
    )


def _basis_notes(parsed: ParsedFormula) -> list[str]:
    terms: list[Any] = [*parsed.smooths, *parsed.randoms]
    names = dict.fromkeys(f"{name}=" for term in terms for name in term.unneeded)
    note = f"Not needed, since bases and penalties are chosen from the data: {', '.join(names)}."
    return [note] if names else []
