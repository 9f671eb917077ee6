"""The tables of a survival model's summary that show ratios of hazards, or of times."""

import numpy as np

from ...formula import INTERCEPT
from ...inference.bands import curve_band
from ..record import Fitted
from ..terms import constants, tables
from ..terms.levels import five_points
from .numerals import number, positions
from .rendering import Table


def _ratios(logs: object) -> list[str]:
    return [number(ratio, 3) for ratio in np.exp(np.clip(np.asarray(logs), -700.0, 700.0))]


def with_ratios(state: Fitted, usual: Table) -> Table:
    """Add to the usual table the hazard or time ratios and their limits, for the statistics."""
    inference = state.inference
    limits = constants.intervals(inference, 0.95)
    ratios = zip(*map(_ratios, (constants.estimates(inference), limits[0], limits[1])), strict=True)
    short, name = ("HR", "hazard") if state.family.has_baseline else ("TR", "time")
    # The statistic, its p-value and its stars come last.
    rows = tuple(
        (*row[:-3], *(own if _is_ratio(state, row[0]) else [""] * 3), *row[-2:])
        for row, own in zip(usual.rows, ratios, strict=True)
    )
    header = (*usual.header[:-3], short, "2.5%", "97.5%", *usual.header[-2:])
    return Table(f"{usual.title} ({short} is the {name} ratio)", header, rows, usual.footer)


def _is_ratio(state: Fitted, name: str) -> bool:
    family = state.family
    is_location = constants.parameter_of(family, name) is family.parameters[0]
    return family.has_baseline or (is_location and name != INTERCEPT)


def ratios_in_time(state: Fitted, term: int) -> Table:
    """Show the hazard ratios of a term along time, at a few times."""
    label, points = state.terms[term], five_points(state, term)
    found, rows = curve_band(state.inference, term, (points,), 0, 0.95, "pointwise"), []
    for column, name in enumerate(state.model.terms[term].block.names):
        band = tables.band_frame(found, column)
        rows.append((name, *_ratios(band["estimate"])))
        rows += [(f"  {side}", *_ratios(band[side])) for side in ("lower", "upper")]
    header = (f"at {label.variable} =", *positions(label.axis, points, float(np.ptp(points))))
    return Table(f"Hazard ratios of {label.label}, with 95% limits", header, tuple(rows))
