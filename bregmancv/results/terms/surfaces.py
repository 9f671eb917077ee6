"""The values of terms that are no curves: those with several indexes, and maps of areas."""

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError, suggestion
from ...inference.bands import curve_band
from ..record import Fitted
from .support import lattice, support, warn_beyond_data
from .tables import band_frame, index_values

# The default points along each side, by the number of indexes of numbers.
SIDES = {0: 1, 1: 40, 2: 40, 3: 15, 4: 8}


def _chosen(state: Fitted, term: Any) -> list[tuple[int, int]]:
    """Return the term and column of each surface that `term` names."""
    every = [
        (number, column, name)
        for number, label in enumerate(state.terms)
        for column, name in enumerate(state.model.terms[number].block.names)
        if label.is_surface
    ]
    if not every:
        raise BregmanCVError(
            f"{state.formula!r} has no surface, such as te(a, b). See curves() or params."
        )
    labels = list(dict.fromkeys(state.terms[number].label for number, _, _ in every))
    if term is not None:
        known = list(dict.fromkeys([*labels, *(name for _, _, name in every)]))
        wanted = "".join(str(term).split())
        every = [
            (number, column, name)
            for number, column, name in every
            if wanted in ("".join(text.split()) for text in (name, state.terms[number].label))
        ]
        if not every:
            raise BregmanCVError(
                f"term={term!r} is not a surface of this model: {known}."
                f"{suggestion(str(term), known)}"
            )
    if len({state.terms[number].variables for number, _, _ in every}) > 1:
        raise BregmanCVError(
            f"The surfaces {labels} lie over different columns. Name one, as in "
            f"surface({labels[0]!r})."
        )
    return [(number, column) for number, column, _ in every]


def _points(state: Fitted, number: int, at: Any) -> tuple[Floats, ...]:
    label = state.terms[number]
    if at is None:
        points = lattice(state, number, SIDES[sum(not axis.levels for axis in label.axes)])
        near = support(state, number).holds(points)
        return tuple(axis[near] for axis in points)
    names = list(at.columns if hasattr(at, "columns") else _keys(at))
    if absent := [name for name in label.variables if name not in names]:
        raise BregmanCVError(
            f"at must be a frame or dict with the columns {list(label.variables)}, and has no "
            f"{absent[0]!r}."
        )
    given = {
        name: index_values(axis, at[name], name)
        for axis, name in zip(label.axes, label.variables, strict=True)
    }
    if len({len(values) for values in given.values()} - {1}) > 1:
        counts = " and ".join(f"{len(values)} values of {name!r}" for name, values in given.items())
        raise BregmanCVError(
            f"at has {counts}. Give a value of each for each point; for a grid, use "
            "pd.MultiIndex.from_product(...).to_frame()."
        )
    points = tuple(np.array(axis) for axis in np.broadcast_arrays(*given.values()))
    warn_beyond_data(state, number, points)
    return points


def _keys(at: Any) -> Any:
    return at.keys() if hasattr(at, "keys") else ()


def surface_table(state: Fitted, term: Any, at: Any, level: float) -> pd.DataFrame:
    """Stack the estimates and pointwise bands of the surfaces that `term` names."""
    chosen, frames = _chosen(state, term), []
    for number in dict(chosen):
        label, points = state.terms[number], _points(state, number, at)
        found = curve_band(state.inference, number, points, 0, level, "pointwise")
        where = {
            name: axis.from_numbers(values)
            for name, axis, values in zip(label.variables, label.axes, points, strict=True)
        }
        for column, name in enumerate(state.model.terms[number].block.names):
            if (number, column) in chosen:
                parts = [pd.DataFrame(where), band_frame(found, column, term=name)]
                frames.append(pd.concat(parts, axis=1))
    return pd.concat(frames, ignore_index=True)
