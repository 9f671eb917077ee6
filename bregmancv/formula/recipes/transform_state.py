"""What a right-hand side learnt from the rows, in a form that can be saved without them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from itertools import accumulate
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError, is_whole
from ..columns.decorrelation import Tabulated, tabulate
from ..columns.evaluation import Sample
from ..columns.parts import Part
from ..columns.predictors import RightSide
from ..records import Columns
from ..tables.axis import Axis
from ..tables.variables import Variable
from ..text.versions import R_MODEL_FRAME
from .literals import decode_value, encode_value, is_plain
from .states import decode_levels, encode_levels, require, texts


@dataclass(frozen=True, eq=False)
class TransformState:
    """Strict JSON, and the tables of `decorrelate` that it names."""

    meta: Mapping[str, Any]
    tables: Mapping[str, Floats]


def record_state(right: RightSide, fitted: Sample) -> TransformState:
    """Write down what `right` learnt from the rows `fitted`."""
    tables: dict[str, Floats] = {}
    meta = {
        "axes": [list(map(_describe_axis, axes)) for axes in right.axes],
        "parts": [
            _describe_part(part, heading, tables)
            for part, heading in zip(right.parts, right.headings, strict=True)
        ],
        "cells": [encode_levels(cells) for cells in right.cells],
        "effects": [_describe_levels(part) for part in right.effects],
        "strata": encode_levels(right.strata),
        "drift": right.drifting(fitted),
    }
    return TransformState(meta, tables)


def _describe_part(part: Part, heading: Columns, tables: dict[str, Floats]) -> dict[str, Any]:
    states, fits = {}, {}
    for call, state in part.memory.items():
        if "fit" in state and "range" in state:
            table, name = tabulate(call, state["fit"], *state["range"]), f"table{len(tables)}"
            fits[call] = [table.low, table.high, len(table.values), name]
            tables[name] = table.values
        elif is_plain(state):
            states[call] = encode_value(state)
        else:
            raise BregmanCVError(
                f"What {call} learnt is not plain values, so it cannot be kept without the data. "
                "Save the data too, or compute it as a column."
            )
    return {
        "names": list(heading.names),
        "terms": list(heading.terms),
        "levels": _describe_levels(part),
        "states": states,
        "fits": fits,
        "calls": len(part.memory),
    }


def _describe_levels(part: Part) -> list[Any]:
    levels = [part.levels.get(expression) for expression in part.summed.expressions]
    return [None if own is None else encode_levels(own) for own in levels]


def restore_state(right: RightSide, state: TransformState, periods: list[list[Any]]) -> None:
    """Do for `right` what `learn` would. Call it inside `reading_saved`."""
    meta, parsed = state.meta, right.parsed
    right.axes = [tuple(map(_restore_axis, axes)) for axes in meta["axes"]]
    require(right.periods() == periods, "axes")
    if parsed.version < R_MODEL_FRAME and "effects" not in meta:
        meta = _with_random_terms(meta, right)
    right.cells = [decode_levels(cells) for cells in meta["cells"]]
    for term, cells in zip(parsed.randoms, right.cells, strict=True):
        widths = _widths(cells)
        require(len(cells) > 1 and widths == {len(term.grouping)}, f"levels of {term.variable}")
    for part, levels in zip(right.effects, meta["effects"], strict=True):
        _restore_levels(part, levels)
    right.strata = decode_levels(meta["strata"])
    crossed = {len(parsed.strata.factors)} if parsed.strata else set()
    require(_widths(right.strata) == crossed, "strata")
    right.headings = [
        _restore_part(part, saved, state.tables)
        for part, saved in zip(right.parts, meta["parts"], strict=True)
    ]
    right.drift = list(texts(meta["drift"]))


def _with_random_terms(meta: Mapping[str, Any], right: RightSide) -> dict[str, Any]:
    """Before version 3, each component had its own copy of the levels, and no factor."""
    firsts = [0, *accumulate(len(term.slopes) for term in right.parsed.randoms)]
    require(firsts.pop() == len(meta["cells"]), "random terms")
    effects = [[None] * len(part.summed.expressions) for part in right.effects]
    return {**meta, "cells": [meta["cells"][i] for i in firsts], "effects": effects, "strata": []}


def _widths(cells: list[Any]) -> set[int]:
    return {len(cell) if isinstance(cell, tuple) else 0 for cell in cells}


def _describe_axis(axis: Axis) -> dict[str, Any]:
    described = {name: value for name, value in vars(axis).items() if name != "levels"}
    return described | ({"levels": list(axis.levels)} if axis.levels else {})


def _restore_axis(saved: Mapping[str, Any]) -> Axis:
    saved = {**saved, "levels": tuple(saved.get("levels", ()))}
    require(set(saved) == {field.name for field in fields(Axis)}, "axes")
    axis = Axis(**saved)
    require(axis.kind in ("number", "datetime", "timedelta") and is_whole(axis.origin), "axes")
    require(axis.cycle is None or axis.period is not None, "axes")
    # This fails on a unit, zone or cycle that does not exist.
    axis.from_numbers(np.zeros(1))
    return axis


def _restore_levels(part: Part, saved: list[Any]) -> None:
    for expression, levels in zip(part.summed.expressions, saved, strict=True):
        if levels is not None:
            part.levels[expression] = decode_levels(levels)
            require(len(levels) > 1, f"levels of {expression.label}")


def _restore_part(part: Part, saved: Mapping[str, Any], tables: Mapping[str, Floats]) -> Columns:
    _restore_levels(part, saved["levels"])
    for call, state in saved["states"].items():
        part.memory[call] = dict(decode_value(state))
    for call, (low, high, length, name) in saved["fits"].items():
        values = np.asarray(tables[name], dtype=float)
        whole = values.shape == (length,) and length > 1 and np.isfinite(values).all()
        require(whole and -np.inf < low < high < np.inf, f"table of {call}")
        part.memory[call] = {"fit": Tabulated(low, high, values)}
    names, terms = texts(saved["names"]), texts(saved["terms"])
    require(len(names) == len(terms) and len(part.memory) == saved["calls"], "columns")
    return Columns(names, (np.empty(0),) * len(names), terms)


def emptied(right: RightSide, fitted: Sample) -> Sample:
    """Keep the columns' kinds with no rows, and only the labels that the model has as levels."""
    learnt = {level for cells in (*right.cells, right.strata) for cell in cells for level in cell}
    learnt.update(level for axes in right.axes for axis in axes for level in axis.levels)
    for part in (*right.parts, *right.effects):
        learnt.update(level for levels in part.levels.values() for level in levels)
        for state in part.memory.values():
            learnt.update(state["levels"] if isinstance(state.get("levels"), list) else ())
    computed = right.inputs(e for e, bound in right.bound.items() if bound.code is not None)
    variables = {}
    for use, variable in fitted.variables.items():
        # Code may depend on a category's place among all the others.
        whole = variable.kind == "category" and use in computed
        levels = tuple(level for level in variable.levels if whole or level in learnt)
        variables[use] = replace(variable.take(np.arange(0)), levels=levels)
    lags = {text: Variable(text, "number", np.empty(0)) for text in fitted.lags}
    return Sample(0, variables, lags)
