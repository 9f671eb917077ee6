"""Adjusted means and contrasts, in the data's own columns."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import BregmanCVError, one_of
from ...formula.tables.sources import vector_length
from ..record import Fitted
from .answers import Answer, Options, by_level, tabulate
from .asked import Asked, asked
from .columns import column_named
from .logged import logged
from .new_rows import BAND_COLUMNS
from .over_rows import OverRows
from .populations import Population
from .scenarios import (
    Scenarios,
    Settings,
    check_single,
    default_grid,
    held_at,
    read_at,
    read_settings,
    read_values,
)
from .slopes import slopes_from


def effect(
    state: Fitted, over: Population, along: Any, by: Any, at: Any, options: Options
) -> Answer:
    """Average the predictions at each value of `along`, for each level of `by`."""
    on_link = one_of("type", options.type, ("response", "link")) == "link"
    each, columns = asked(state, options.parameter, on_link), over.columns
    column_named(columns, along, "along")
    varied, settings = read_settings(state, columns, by, along, at)
    others = {name: values for name, values in settings.items() if name not in (along, by)}
    check_single(others, "at", "Only along and by take several")
    scenarios = Scenarios(over, columns, varied, [settings], chosen=at is not None)
    answer = _averaged(state, each, scenarios, options)
    return replace(answer, label=f"adjusted {each[0].label}")


def contrast(
    state: Fitted,
    over: Population,
    change: Any,
    reference: Any,
    along: Any,
    at: Any,
    options: Options,
) -> Answer:
    """Average the difference between the predictions under two settings."""
    scale = one_of("type", options.type, ("link", "response", "ratio"))
    each = asked(state, options.parameter, scale != "response")
    link = each[0].link
    response = (
        logged(state.response_name)
        if link == "identity" and (each[0].is_mean or state.family.is_quantile)
        else None
    )
    if scale == "ratio" and link not in ("log", "logit") and response is None:
        raise BregmanCVError(
            f"type='ratio' needs the log or logit link, or a response such as log(y), and this fit "
            f"has the {link} link. Use type='response' for a difference of means."
        )
    scenarios = _two_sides(state, over, change, reference, along, at)
    answer = _averaged(state, each, scenarios, options)
    label = _contrast_label(state, each[0], scale)
    if scale == "ratio":
        logs = answer.table[BAND_COLUMNS] * (response.unit if response else 1.0)
        with np.errstate(over="ignore"):
            answer.table[BAND_COLUMNS] = np.exp(logs)
        answer.table["se"] = answer.table["estimate"] * logs["se"]
        if response:
            label = answer.table.attrs["estimate"] = response.ratio(state.family.is_quantile)
    return replace(answer, label=label)


def _averaged(state: Fitted, each: list[Asked], scenarios: Scenarios, options: Options) -> Answer:
    """Average each quantity over the rows, under the scenarios."""
    return by_level(
        state, each, lambda one: tabulate(state, scenarios, OverRows(one.quantity), options)
    )


def _two_sides(
    state: Fitted, over: Population, change: Any, reference: Any, along: Any, at: Any
) -> Scenarios:
    columns = over.columns
    first, second = (
        read_values(columns, change, "change"),
        read_values(columns, reference, "reference"),
    )
    if not first:
        raise BregmanCVError("change must set a column, as in contrast({'x': 1}, {'x': 0}).")
    check_single(second, "reference", "Put a sequence in change")
    varied = {name: first[name] for name in first if vector_length(change[name]) is not None}
    shared: Settings = {}
    if along is not None:
        shared = read_at(columns, along, at)
        if twice := [name for name in (along, *shared) if name in first or name in second]:
            raise BregmanCVError(
                f"{twice[0]!r} is set by along or at, and by change or reference too. To compare "
                "its values with one of them, put a sequence in change and leave out along."
            )
        varied[along] = (
            shared.pop(along) if along in shared else default_grid(state, columns[along])
        )
        check_single(shared, "at", "Only along takes several")
        shared[along] = varied[along]
    elif at is not None:
        shared = held_at(columns, at, {*first, *second})
        varied |= {name: one for name, one in shared.items() if len(one.values) > 1}
    sides = [{**first, **shared}, {**second, **shared}]
    return Scenarios(over, columns, varied, sides, chosen=at is not None)


def _contrast_label(state: Fitted, one: Asked, scale: str) -> str:
    if one.what == "time":
        return "time ratio" if scale == "ratio" else "log time ratio"
    if not state.family.is_glm:
        ratio = "odds ratio" if one.link == "logit" else "ratio"
        return f"{ratio}: {one.what}" if scale == "ratio" else f"difference in {one.label}"
    if scale == "ratio":
        return "odds ratio" if one.link == "logit" else state.model.glm.ratio_name
    if scale == "link" and one.link != "identity":
        return f"difference ({one.link} scale)"
    return f"difference in {'probability' if state.model.glm.means[1] == 1 else 'mean'}"


def slopes(
    state: Fitted, over: Population, variable: Any, by: Any, along: Any, at: Any, options: Options
) -> Answer:
    """Average the predictions' derivative in a column, for each level of `by`, `along` another."""
    on_link = one_of("type", options.type, ("response", "link")) == "link"
    each, columns = asked(state, options.parameter, on_link), over.columns
    varied, shared = read_settings(state, columns, by, along, at)

    def differ(change: dict[str, Any], reference: dict[str, Any], steps: Any) -> Answer:
        first, second = (read_values(columns, side, "variable") for side in (change, reference))
        scenarios = Scenarios(
            over, columns, first | varied, [first | shared, second | shared], steps, at is not None
        )
        return _averaged(state, each, scenarios, options)

    return replace(
        slopes_from(differ, state, over, variable, shared), label=f"change in {each[0].label}"
    )
