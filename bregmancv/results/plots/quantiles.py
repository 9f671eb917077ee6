"""A centile chart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...arrays import Flags, Ints
from ...errors import BregmanCVError
from ...families.quantile import Quantiles
from ...formula.tables.variables import Variable
from ..predictions.columns import Column, column_named, data_columns
from ..predictions.quantiles import check_probabilities, quantile_codes
from ..quality.likelihood import check_distribution
from ..record import Fitted
from .effects import positions_along, shown
from .panels import INK, label, panels, some_rows

# A column with no more values than this sorts the rows into groups, as a factor does.
FEW_VALUES = 12
# The height of a line of small text, as a share of the panel's.
LINE = 0.03
# Asks for a grid on which any usual chart looks smooth.
GRID_EDF = 50.0


# Those of a growth chart.
CENTILES: tuple[float, ...] = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)


def plot_quantiles(state: Fitted, along: Any, probabilities: Any, at: Any, ax: Any) -> Figure:
    """Draw quantiles along one column, with the others held."""
    if isinstance(state.family, Quantiles):
        usual = state.family.probabilities
    else:
        check_distribution(state.model)
        usual = CENTILES
    response, probabilities = (
        state.problem.values,
        usual if probabilities is None else probabilities,
    )
    chances = sorted(check_probabilities(probabilities))
    columns = {name: one for name, one in data_columns(state).items() if not one.is_lag}
    column = column_named(columns, along, "along")
    if column.is_factor:
        raise BregmanCVError(
            f"{along!r} is a factor, and a chart runs along numbers or dates. Use quantiles(), or "
            f"draw a chart for each level with at={{{along!r}: ...}}."
        )
    given = {} if at is None else at if isinstance(at, Mapping) else {along: at}
    held = {name: column_named(columns, name, "at").read(given[name]) for name in given}
    grid = (held.pop(along) if along in held else column.grid(GRID_EDF)).series()
    held, alike = _held(state, columns, along, held)
    table: dict[str, Any] = {
        name: one.take(np.zeros(len(grid), dtype=int)).series() for name, one in held.items()
    }
    table[along] = grid
    for name in list(table):
        for use, matrix in columns[name].matrices.items():
            table[use.key] = np.tile(np.asarray(table[name])[:, None], matrix.values.shape[1])
    curves = quantile_codes(state, chances, table)

    figure, (panel,) = panels(ax, 1, "all quantiles share it")
    rows = np.flatnonzero(alike)[some_rows(int(alike.sum()))]
    both = pd.concat([column.variable.take(rows).series(), grid], ignore_index=True)
    across, name = positions_along(panel, column, both)
    dots: Any = {
        "s": 5 if len(rows) > 1000 else 10,
        "color": "0.5",
        "alpha": 0.55,
        "linewidths": 0,
    }
    for marker, own in _markers(state, rows).items():
        panel.scatter(across[: len(rows)][own], response[rows][own], marker=marker, **dots)
    order = np.argsort(across[len(rows) :])
    _draw_curves(panel, across[len(rows) :][order], curves.iloc[order])
    if levels := state.family.levels:
        panel.set_yticks(range(len(levels)), list(map(str, levels)), parse_math=False)
    where = ", ".join(f"{name} = {shown(one.series().iloc[0])}" for name, one in held.items())
    label(panel, f"Centiles at {where}" if where else "Centiles", name, state.response_name)
    return figure


def _markers(state: Fitted, rows: Ints) -> dict[str, Flags]:
    """Draw a row that is censored at its limit, as a triangle that points to where it lies."""
    if not state.family.is_censored:
        return {"o": np.full(len(rows), True)}
    below, above = np.isinf(state.problem.response[rows, :2].T)
    return {"o": ~(below | above), "v": below, "^": above}


def _held(
    state: Fitted, columns: dict[str, Column], along: str, given: dict[str, Variable]
) -> tuple[dict[str, Variable], Flags]:
    """Give every other column one value, and flag the rows that are at the same levels."""
    held, alike = {}, np.ones(state.count, dtype=bool)
    randoms = {term.label for term in state.randoms}
    for name, column in columns.items():
        if name == along or (name not in given and column.is_factor and column.readers <= randoms):
            continue
        values, counts = np.unique(column.present, return_counts=True)
        grouping = column.is_factor or len(values) <= FEW_VALUES
        usual = counts.argmax() if grouping else counts.cumsum().searchsorted(counts.sum() / 2)
        held[name] = given.get(name, column.holding(values[[usual]]))
        if len(held[name].values) > 1:
            raise BregmanCVError(f"at must give {name!r} one value. Only along takes several.")
        if grouping and not column.matrices:
            alike &= column.variable.values == held[name].values[0]
    return held, alike


def _draw_curves(panel: Any, across: Any, curves: pd.DataFrame) -> None:
    """Name each curve at its end, or all that end at one value together."""
    names: dict[float, list[str]] = {}
    for chance, values in curves.items():
        width = 1.9 if chance == 0.5 else 1.0
        panel.plot(across, values.to_numpy(), color=INK, linewidth=width)
        names.setdefault(values.iloc[-1], []).append(f"{100 * chance:g}")
    # Names that would overlap are moved apart, about the middle of them all.
    ends, steps = np.array(list(names)), LINE * np.ptp(panel.get_ylim()) * np.arange(len(names))
    raised = np.maximum.accumulate(ends - steps) + steps
    for end, own in zip(raised - (raised - ends).mean(), names.values(), strict=True):
        text = (own[0] if len(own) == 1 else f"{own[0]}\N{EN DASH}{own[-1]}") + "%"
        place = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        panel.annotate(text, (across[-1], end), color=INK, fontsize="x-small", **place)
