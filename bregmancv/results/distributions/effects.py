"""Effects and contrasts of a parameter, of the mean, or of each level's probability."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from ...errors import BregmanCVError, one_of
from ...formula.tables.variables import read_variable
from ..predictions import effects
from ..predictions.columns import Column
from ..predictions.effects import Answer, Reading
from ..predictions.slopes import slopes as plain_slopes
from .quantities import Asked, asked
from .state import JointState

LEVEL = "level"


def effect(
    state: JointState,
    parameter: Any,
    along: Any,
    by: Any,
    at: Any,
    scale: str,
    level: float,
    band: str,
) -> tuple[Answer, str]:
    """Return the averages, and say what they are of."""
    each = asked(state, parameter, one_of("type", scale, ("response", "link")) == "link")
    answer = _stacked(
        each, lambda one: effects.effect(state, along, by, at, scale, level, band, one)
    )
    return answer, each[0].what + _on_scale(each[0], scale)


def contrast(
    state: JointState,
    parameter: Any,
    change: Any,
    reference: Any,
    along: Any,
    at: Any,
    scale: str,
    level: float,
    band: str,
) -> tuple[Answer, str]:
    """Return the differences, and say what they are of."""
    each = asked(
        state, parameter, one_of("type", scale, ("link", "response", "ratio")) != "response"
    )
    question = change, reference, along, at, scale, level, band
    answer = _stacked(each, lambda one: effects.contrast(state, *question, one))
    if scale == "ratio":
        return answer, f"{'odds ratio' if each[0].link == 'logit' else 'ratio'}: {each[0].what}"
    return answer, f"difference in {each[0].what}{_on_scale(each[0], scale)}"


def slopes(
    state: JointState,
    parameter: Any,
    variable: Any,
    by: Any,
    along: Any,
    at: Any,
    scale: str,
    level: float,
) -> tuple[Answer, str]:
    """Return the average marginal effects, and say what they are on."""
    each = asked(state, parameter, one_of("type", scale, ("response", "link")) == "link")
    question = variable, by, along, at, scale, level
    answer = _stacked(each, lambda one: plain_slopes(state, *question, one))
    return answer, each[0].what + _on_scale(each[0], scale)


def _on_scale(one: Asked, scale: str) -> str:
    return f" ({one.link} scale)" if scale == "link" and one.link != "identity" else ""


def _stacked(each: list[Asked], answer: Callable[[Reading], Answer]) -> Answer:
    """Put the levels' answers one under another."""
    answers = [answer(one.reading) for one in each]
    if each[0].level is None:
        return answers[0]
    if LEVEL in answers[0].table:
        raise BregmanCVError(f"The table has its own column {LEVEL!r}. Rename yours, and refit.")
    table = pd.concat([one.table for one in answers], ignore_index=True)
    levels = pd.Series([one.level for one in each for _ in answers[0].table.index])
    table.insert(len(answers[0].varied), LEVEL, levels)
    column = Column(read_variable(levels, LEVEL), True, frozenset(), None)
    return Answer(table, (column, *answers[0].varied))
