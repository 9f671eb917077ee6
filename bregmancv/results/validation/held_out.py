"""Responses beside predictions that were made without them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, ones
from ...errors import BregmanCVError
from ...families.densities.base import Density
from ...families.discrete import is_whole
from ...formula.tables.sources import open_table
from ...model.patterns import numbered
from ...model.problem import Problem
from ..predictions.other_rows import OtherRows, levels_of, read_rows
from ..predictions.responses import responses_of
from ..quality.error import deletion, honest_method, standard_error_of_mean
from ..record import Fitted

# With fewer groups than this among new rows, limits are for those very groups.
FEWEST_GROUPS = 5


@dataclass(frozen=True, eq=False)
class Units:
    """What is independent: any groups, or else the rows, or each of their copies."""

    groups: Ints | None
    copies: Floats

    @classmethod
    def of(cls, state: Fitted, rows: Problem, groups: Ints | None) -> "Units":
        """A weight counts copies where the family takes it so, and the errors trust that."""
        family, is_share = state.family, state.family.is_glm and state.model.glm.means[1] == 1
        whole = (
            is_share or not family.is_glm or is_whole(rows.response)
        ) and not family.is_quantile
        counts = whole and family.fixed_scale and state.cov_type == "model" and groups is None
        return cls(groups, rows.weights if counts and is_whole(rows.weights) else ones(rows.count))

    @property
    def dof(self) -> float:
        """One less than their number."""
        return float(self.copies.sum() - 1 if self.groups is None else self.groups.max())

    def error(self, influence: Floats) -> float:
        """Return the standard error of an estimate on which the rows have this influence."""
        return standard_error_of_mean(influence, self.groups, self.copies) * len(influence)

    def dof_and_skewness(self, influence: Floats) -> tuple[float, float]:
        """Return Satterthwaite's degrees of freedom for that error, and the estimate's skewness.

        With ``S_k`` the sum of the k-th powers of n units' centred influences, they are
        ``2 / (S_4 / S_2^2 - 1 / n)``, up to n - 1, and ``S_3 / S_2^1.5``.
        """
        counts, sums = self.copies, influence
        if self.groups is not None:
            sums = np.bincount(self.groups, influence).astype(float)
            counts = ones(len(sums))
        each = sums / counts - sums.sum() / counts.sum()
        if not each.any():
            return self.dof, 0.0
        each /= np.abs(each).max()
        second, third, fourth = (counts @ each**power for power in (2, 3, 4))
        relative_variance = max(fourth / second**2 - 1 / counts.sum(), 1e-300)
        return min(self.dof, 2 / relative_variance), third / second**1.5


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The model on some rows, with their responses, and their linear predictors."""

    rows: Problem
    labels: pd.Index
    predictors: list[Floats]
    units: Units
    # Rows that the whole fit cannot tell apart. Leaving one out ranks it against its own response.
    ties: Ints | None = None


def held_out(state: Fitted, data: Any) -> HeldOut:
    """Predict the rows of `data`, or else each fitted row without itself or its group."""
    if data is None:
        problem, labels = own_rows(state), state.all_rows().labels
        predictors = deletion(state, honest_method(state)).predictors
        units = Units.of(state, problem, problem.blocks)
        return HeldOut(problem, labels, predictors, units, ties_among(state.fit.predictors))
    response, present = responses_of(state, table := open_table(data))
    other = read_rows(state, table, present)
    _check_range(state, response := response[other.places])
    rows = replace(other.problem, response=response)
    predictors = state.equation.predict_each(rows)
    return HeldOut(rows, table.labels[other.places], predictors, new_units(state, other, rows))


def own_rows(state: Fitted) -> Problem:
    """Return the fitted rows, or say that others are needed."""
    if not state.has_rows:
        raise BregmanCVError(
            "This fit was saved without its rows, or made from a Dask frame, so it has no left-out "
            "predictions. Pass rows that it has not seen, as data=."
        )
    return state.problem


def ties_among(predictors: list[Floats]) -> Ints:
    """Number the distinct predictions of some rows."""
    rounded = [np.round(one / (np.abs(one).max() or 1.0), 12) for one in predictors]
    return numbered(np.broadcast_arrays(*rounded), max(map(len, predictors)))


def _check_range(state: Fitted, response: Floats) -> None:
    if state.family.is_censored:
        return None
    if isinstance(state.family, Density):
        return state.family.check_values(state.response_name, response)
    low, high = state.model.glm.means
    if (outside := (response < low) | (response > high)).any():
        raise BregmanCVError(
            f"The response {state.response_name!r} has the value {response[outside][0]:g}, which "
            f"the {state.family.name} family cannot have. Code it as it was in the fitted rows."
        )


def new_units(state: Fitted, other: OtherRows, rows: Problem) -> Units:
    """Group new rows by the fit's column of groups, or by the new levels of a random term."""
    candidates = []
    if (name := state.recipe.groups_column) is not None and name in other.table.keys:
        candidates.append(levels_of(other.table, name)[other.places])
    for label, term in zip(state.randoms, rows.randoms, strict=True):
        levels = levels_of(other.table, label.variable)[other.places]
        candidates.append(np.where(term.codes < 0, levels, -1 - np.arange(rows.count)))
    each = (numbered([levels], rows.count) for levels in candidates)
    grouped = [groups for groups in each if FEWEST_GROUPS <= groups.max() + 1 < rows.count]
    units = Units.of(state, rows, min(grouped, key=np.max, default=None))
    if units.dof < 1:
        raise BregmanCVError("One row cannot show how far its error is from the usual. Pass more.")
    return units
