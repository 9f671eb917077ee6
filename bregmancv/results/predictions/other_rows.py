"""The rows of another table that a sum or an average can use. Those left out are counted."""

import re
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, Ints, ones
from ...errors import BregmanCVError, warn
from ...formula.recipes.new_weights import new_trials, new_weights
from ...formula.tables.sources import Table
from ...formula.tables.variables import read_variable
from ...model.joint import JointProblem
from ...model.patterns import numbered
from ...model.problem import Problem
from ...survival.problem import FollowUp, SurvivalProblem
from ..record import Fitted
from ..survival.model import baselines_of, cox_model
from ..terms.support import warn_beyond_data
from .estimable import inestimable_rows
from .new_rows import replay


@dataclass(frozen=True, eq=False)
class OtherRows:
    """The model on some rows of a table, with their weights. It has no response yet."""

    table: Table
    places: Ints
    problem: Problem


def at_any_time(state: Fitted, table: Table) -> Table:
    """Give every row of a Cox model's table one time, whatever its own."""
    if not state.family.has_baseline:
        return table
    model, mark = cox_model(state), object()
    any_time = model.axis.from_numbers(np.full(len(table), baselines_of(state)[0].time.centres[0]))
    return replace(
        table,
        keys={**table.keys, model.time_name: [mark]},
        fetch=lambda key: any_time if key is mark else table.fetch(key),
    )


def terms_alone(new: Problem, strata: Ints | None = None) -> Problem:
    """Return the model on some rows, less what only fitted rows have."""
    new = replace(new, groups=None, serial=None)
    if isinstance(new, JointProblem):
        new = replace(new, location_leverage=None)
    if new.family.is_censored:
        return replace(new, response=np.tile([1.0, 1.0, -np.inf], (new.count, 1)))
    if not new.family.has_baseline:
        return new
    follow_up = FollowUp(None, ones(new.count), ones(new.count), strata)
    return replace(cast(SurvivalProblem, new), follow_up=follow_up)


def read_rows(state: Fitted, table: Table, responded: Flags | None = None) -> OtherRows:
    """Keep the rows that can be predicted and have a weight, and perhaps a response."""
    if state.family.has_baseline and cox_model(state).time_name not in table.keys:
        table = at_any_time(state, table)
    new, rows = replay(state, table)
    weights, estimable = _weights(state, table), np.ones(len(table), dtype=bool)
    if rows.complete.any():
        estimable[inestimable_rows(state, rows, table, True)] = False
    needs = {"a predictor": rows.complete, "a weight": ~np.isnan(weights)}
    needs = needs if responded is None else {"the response": responded, **needs}
    usable = np.logical_and.reduce([*needs.values(), estimable, weights != 0])
    lacking = [f"{(~has).sum():,} lack {what}" for what, has in needs.items() if not has.all()]
    if not usable.any():
        raise BregmanCVError(
            f"None of the {len(table):,} rows of data can be used: "
            f"{', and '.join(lacking) or 'none has a weight, and can be predicted'}. Pass others."
        )
    if lacking:
        warn(f"{usable.sum():,} of the {len(table):,} rows were used: {', and '.join(lacking)}.")
    new = replace(
        terms_alone(new, rows.strata), weights=weights[rows.complete], weights_count=False
    )
    new = new.take(np.flatnonzero(usable[rows.complete]))
    for number, term in enumerate(new.terms):
        if not state.in_time(number):
            warn_beyond_data(state, number, term.indexes, term.block.columns)
    return OtherRows(table, np.flatnonzero(usable), new)


def _weights(state: Fitted, table: Table) -> Floats:
    """Return the prior weights times the trials, as far as the table has their columns."""
    name = state.recipe.weights_column
    prior = new_weights(name, table)
    if prior is None and name is not None:
        warn(f"The fit is weighted by {name!r}, which data lacks, so its rows count equally.")
    trials = new_trials(state.formula, table) if state.has_trials else None
    weights = ones(len(table)) * (1.0 if prior is None else prior)
    weights = weights * (1.0 if trials is None else trials)
    if (wrong := (weights < 0) | np.isinf(weights)).any():
        raise BregmanCVError(
            f"Row {table.labels[wrong][0]!r} of data has the weight {weights[wrong][0]:g}. Weights "
            "and trials must be finite, and not negative."
        )
    return weights


def levels_of(table: Table, grouping: str) -> Ints:
    """Number the levels of a grouping such as ``a:b``. Without its columns, each row is its own."""
    names = [name for name in re.findall(r"[\w.]+", grouping) if name in table.keys]
    names = [grouping] if grouping in table.keys else names
    if not names:
        return np.arange(len(table))
    values = [read_variable(table.column(name), name, as_labels=True).values for name in names]
    return numbered([pd.factorize(one)[0] for one in values], len(table))
