"""The rows that a prediction is asked for, and the frame that answers for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats
from ...assembly.new_rows import on_new_rows
from ...errors import caller_namespace, warn
from ...formula.records import NewRows
from ...local.auxiliary import local_linear
from ...model.problem import Problem
from ..record import Fitted
from ..terms.support import warn_beyond_data
from .estimable import inestimable_rows
from .exclusion import with_stand_ins, without_terms

BAND_COLUMNS = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class Target:
    """A table to predict, or None for the rows that were fitted."""

    data: Any
    # The labels of the terms to leave out.
    excluded: frozenset[str] = frozenset()
    # Whether a row that cannot be estimated gets NaN. If not, a dropped column counts for nothing.
    blank: bool = True


@dataclass(frozen=True, eq=False)
class Evaluated:
    """The model on the complete rows of a target, with their linear predictors."""

    problem: Problem
    predictors: list[Floats]
    complete: Flags


def replay(state: Fitted, data: Any) -> tuple[Problem, NewRows]:
    """Run the formula on `data`. The problem holds its complete rows, and no response."""
    rows = state.recipe.apply(data, caller_namespace(), local_linear)
    labels = [term.label for term in state.randoms]
    return on_new_rows(state.model, state.recipe, labels, state.sources, rows), rows


def on_rows(
    state: Fitted, target: Target, names: list[Any], compute: Callable[[Evaluated], Any]
) -> pd.DataFrame:
    """Compute some columns on the complete rows of a target, and leave the others NaN."""
    data, excluded = target.data, target.excluded
    if data is None:
        new, labels, complete = state.problem, state.all_rows().labels, np.ones(state.count, bool)
    else:
        new, rows = replay(state, data := with_stand_ins(state, data, excluded))
        labels, complete = rows.labels, rows.complete
        for number, term in enumerate(new.terms):
            if state.terms[number].label not in excluded:
                warn_beyond_data(state, number, term.indexes, term.block.columns)
    table = np.full((len(names), len(complete)), np.nan)
    if complete.any():
        new = without_terms(state, new, excluded)
        as_fitted = data is None and not excluded
        predictors = state.fit.predictors if as_fitted else state.equation.predict_each(new)
        for column, values in zip(
            table, compute(Evaluated(new, predictors, complete)), strict=True
        ):
            column[complete] = values
        if data is not None:
            lost = inestimable_rows(state, rows, data, target.blank)
            table[:, lost if target.blank else []] = np.nan
    return pd.DataFrame(table.T, index=labels.copy(), columns=names)


def warn_beyond_bounds(state: Fitted, least: float, greatest: float) -> None:
    """Warn if linear predictors reach means that the family cannot have."""
    family, (low, high) = state.family, state.family.range_of(0).bounds
    if least < low or greatest > high:
        warn(
            f"The {family.link.name} link predicts some means that the {family.name} family "
            "cannot have. They were moved to the edge of its range; type='link' shows them."
        )
