"""From any quantity's average and its covariance to a table, with limits and tests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError, one_of
from ...formula.tables.variables import Variable, read_variable
from ...inference.averages import Averages
from ...inference.bands import BANDS, MANY, joint_quantile, quantile
from ...inference.tails import tukey_quantile, tukey_tail
from ..record import Fitted
from ..terms.tables import check_level
from .asked import Asked
from .columns import Column
from .new_rows import BAND_COLUMNS
from .scenarios import Scenarios, combinations_of


class Quantity(Protocol):
    """What is averaged over the rows: a mean, a parameter, a probability or a survival curve."""

    def average(self, state: Fitted, scenarios: Scenarios, band: str) -> Averages:
        """Return the average of one side, or the difference of two. It is NaN if inestimable."""

    def limits(self, scenarios: Scenarios, estimate: Floats, margin: Floats) -> Floats:
        """Return lower and upper limits for the average of one side, within its range."""


@dataclass(frozen=True)
class Options:
    """The arguments that effects, contrasts and slopes share, as the user gave them."""

    type: str
    level: float
    band: str
    parameter: str | None
    within: Any = None
    data: Any = None
    # If differences are pairs among so many levels, and Tukey's method is to hold them all.
    tukey: int = 0


@dataclass(frozen=True)
class Answer:
    """A table of averages, and the columns that vary down it: the fastest last."""

    table: pd.DataFrame
    varied: tuple[Column, ...]
    # What a figure calls the estimates, and the range that its axis need not leave.
    label: str = ""
    bounds: tuple[float, float] = (-np.inf, np.inf)


def tabulate(state: Fitted, scenarios: Scenarios, quantity: Quantity, options: Options) -> Answer:
    """Average a quantity under each scenario. A difference is tested against zero."""
    from scipy.special import stdtr

    level, band = check_level(options.level), one_of("band", options.band, BANDS)
    _check_lag(scenarios)
    averages, varied = quantity.average(state, scenarios, band), scenarios.varied
    estimate, dof = averages.estimate, averages.dof
    se = np.where(np.isnan(estimate), np.nan, np.sqrt(averages.covariance.diagonal().clip(0.0)))
    critical = tukey_quantile(level, options.tukey, dof) if options.tukey else quantile(level, dof)
    if band == "simultaneous" and varied:
        run = len([*varied.values()][-1].values)
        for rows in (slice(start, start + run) for start in range(0, len(dof), run)):
            critical[rows] = joint_quantile(level, averages.covariance[rows, rows], dof[rows])
    margin = critical * se
    if len(scenarios.sides) == 1:
        values = [estimate, se, *quantity.limits(scenarios, estimate, margin)]
    else:
        ratios = np.abs(estimate) / np.maximum(se, 1e-150)
        pvalue = 2 * stdtr(np.minimum(dof, MANY), -ratios)
        pvalue = tukey_tail(ratios, options.tukey, dof) if options.tukey else pvalue
        values = [estimate, se, estimate - margin, estimate + margin, pvalue]
    numbers = dict(zip([*BAND_COLUMNS, "pvalue"], values, strict=False))
    if clash := [name for name in varied if name in numbers]:
        raise _clash(clash[0])
    places = combinations_of(varied)
    where = {name: varied[name].take(places[name]).series() for name in reversed(varied)}
    return Answer(pd.DataFrame(where | numbers), tuple(scenarios.columns[name] for name in varied))


def _check_lag(scenarios: Scenarios) -> None:
    """Refuse a lag at which nothing is set."""
    columns = scenarios.columns
    named = {
        name for side in (*scenarios.sides, *scenarios.steps) for name in side
    } & columns.keys()
    lagged = [name for name, one in columns.items() if any(use.history for use in one.matrices)]
    if any(columns[name].is_lag for name in named) and not named.intersection(lagged):
        raise BregmanCVError(
            f"'lag' says at which lag a column is set, so {lagged[0]!r} must be set too, as in "
            f"contrast({{{lagged[0]!r}: a}}, {{{lagged[0]!r}: b}}, along='lag')."
        )


def by_level(state: Fitted, each: list[Asked], answer: Callable[[Asked], Answer]) -> Answer:
    """Answer for one quantity, or put those of a response's levels one under another."""
    answers = list(map(answer, each))
    if each[0].level is None:
        return answers[0]
    levels = read_variable(pd.Series([one.level for one in each]), state.family.output_name)
    return stacked(answers, [levels], len(answers[0].varied))


def stacked(answers: list[Answer], labels: Sequence[Variable], place: int = 0) -> Answer:
    """Put answers one under another, with a column for each of some `labels` of them."""
    table = pd.concat([one.table for one in answers], ignore_index=True)
    owners = np.repeat(np.arange(len(answers)), [len(one.table) for one in answers])
    for number, label in enumerate(labels):
        if label.name in table:
            raise _clash(label.name)
        table.insert(place + number, label.name, label.take(owners).series())
    columns = (Column(label, True, frozenset(), None) for label in labels)
    return replace(answers[0], table=table, varied=(*columns, *answers[0].varied))


def _clash(name: str) -> BregmanCVError:
    return BregmanCVError(f"The table has its own column {name!r}. Rename yours, and refit.")
