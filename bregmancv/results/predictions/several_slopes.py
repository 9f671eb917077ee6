"""The slopes of several columns, in one frame."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ...errors import BregmanCVError, warn
from ...formula.tables.variables import read_variable, tidy
from ..record import Fitted
from ..survival.model import cox_model
from .answers import Answer, stacked
from .columns import Column
from .populations import Population
from .slopes import NoSlope


def set_columns(by: Any, along: Any, at: Any) -> list[Any]:
    """Name the columns that some arguments set in every row."""
    return [by, along, *(at if isinstance(at, Mapping | pd.DataFrame) else ())]


def several_slopes(
    state: Fitted, over: Population, names: Any, of_one: Callable[[Any], Answer], held: list[Any]
) -> Answer:
    """Stack the slopes of some columns, or of every predictor that has one."""
    found = {}
    for name in _predictors(state, over, held) if names is None else names:
        try:
            answer = of_one(name)
        except NoSlope as error:
            if names is not None:
                raise
            warn(f"{name!r} was left out. {error}")
        else:
            found[name] = _with_contrast(answer, over.columns[name])
    if not found:
        raise BregmanCVError("There is no column to take a slope in. Name one, as in slopes('x').")
    return stacked(list(found.values()), [read_variable(pd.Series(list(found)), "variable")])


def _predictors(state: Fitted, over: Population, held: list[Any]) -> list[str]:
    """List the columns of fixed terms, less a survival model's time, and factors that are set."""
    fixed = {*state.constant_terms, *(term.label for term in state.terms)}
    time = cox_model(state).time_name if state.family.has_baseline else None
    return [
        name
        for name, column in over.columns.items()
        if column.readers & fixed and name != time and not (column.is_factor and name in held)
        if not any(label.startswith("strata(") for label in column.readers)
    ]


def _with_contrast(answer: Answer, column: Column) -> Answer:
    """Say in one column what each row is: a slope, or a level less the first."""
    table, words = answer.table, pd.Series("slope", answer.table.index)
    if column.is_factor:
        first = tidy(column.distinct().series().iloc[0])
        words = pd.Series([f"{tidy(level)} - {first}" for level in table[column.name]])
        table = table.drop(columns=column.name)
    varied = tuple(one for one in answer.varied if one.name in table)
    return replace(
        answer, table=pd.concat([words.rename("contrast"), table], axis=1), varied=varied
    )
