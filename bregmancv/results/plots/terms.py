"""A panel for each curve, surface and random term."""

from itertools import accumulate
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...errors import BregmanCVError, suggestion
from ...formula.tables.coercion import listing
from ..joint_tests.labels import as_written, random_terms
from ..record import Fitted
from ..terms import tables
from .curves import draw_curves
from .levels import draw_by_level, draw_random
from .panels import panels
from .slices import numeric_axes, slices
from .surfaces import draw_surfaces


def plot_terms(
    state: Fitted, ax: Any, deriv: Any, level: Any, band: Any, residuals: Any, terms: Any
) -> Figure:
    """Draw one panel for each varying coefficient, and then for each random term."""
    if not (state.terms or state.randoms):
        raise BregmanCVError(
            f"{state.formula!r} has no smooth term, so there is no curve to plot. See params or "
            "plot_diagnostics(), or add a term such as s(x)."
        )
    deriv, level = tables.check_deriv(state, deriv), tables.check_level(level)
    chosen = _chosen(state, terms)
    _check_options(state, [n for n, column in chosen if column is not None], deriv, band, residuals)
    inference = tables.inference_for(state, band)
    what = "one for each varying coefficient" + " and random term" * bool(state.randoms)
    counts = [1 if column is None else len(slices(state, n)) for n, column in chosen]
    figure, every = panels(ax, sum(counts), what + ", or for each slice" * (max(counts) > 1))
    axes = {
        at: every[stop - count : stop]
        for at, count, stop in zip(chosen, counts, accumulate(counts), strict=True)
    }
    for number, term in enumerate(state.terms):
        own = {
            column: one for (n, column), one in axes.items() if n == number and column is not None
        }
        if own and len(numeric_axes(state, number)) > 1:
            draw_surfaces(state, number, own)
        elif own and term.is_surface:
            draw_by_level(state, number, own, level)
        elif own:
            single = {column: one for column, (one,) in own.items()}
            draw_curves(state, inference, number, single, deriv, level, band, residuals)
    for (number, column), (panel, *_) in axes.items():
        if column is None:
            draw_random(panel, state, number, level)
    return figure


def _chosen(state: Fitted, terms: Any) -> list[tuple[int, int | None]]:
    """Return the term and the column of each panel. A random term has no column."""
    names: dict[tuple[int, int | None], list[str]] = {}
    full_names = iter(state.curve_names())
    for number, term in enumerate(state.terms):
        for column in range(state.model.terms[number].width):
            own = state.short_name(number, column), next(full_names)[1]
            names[number, column] = [term.label, as_written(state, term.label), *own]
    for written, blocks in random_terms(state).items():
        numbers = (n for own in blocks for n in (own[:1] if state.randoms[own[0]].curve else own))
        names |= {(n, None): [written, state.randoms[n].label] for n in numbers}
    if terms is None:
        return list(names)
    chosen, known = [], list(dict.fromkeys(own[0] for own in names.values()))
    for given in terms if isinstance(terms, list | tuple) and terms else [terms]:
        wanted = "".join(str(given).split())
        each = ((at, ["".join(name.split()) for name in own]) for at, own in names.items())
        ranked = {at: own.index(wanted) for at, own in each if wanted in own}
        if not ranked:
            raise BregmanCVError(
                f"terms names {given!r}, which is not a smooth or random term of this model: "
                f"{listing(known)}.{suggestion(str(given), known)} For another, use plot_effect()."
            )
        # The title of one curve may be the label of another term.
        chosen += [at for at, rank in ranked.items() if rank == min(ranked.values())]
    return list(dict.fromkeys(chosen))


def _check_options(state: Fitted, drawn: list[int], deriv: int, band: Any, residuals: Any) -> None:
    if not isinstance(residuals, bool | np.bool_):
        raise BregmanCVError(f"residuals={residuals!r} must be True or False.")
    if residuals and deriv:
        raise BregmanCVError("A derivative has no partial residuals. Leave out deriv or residuals.")
    if residuals and any(state.model.terms[number].kind.summed for number in drawn):
        raise BregmanCVError(
            "A sum over lags or over a matrix has no partial residuals. Name the other terms in "
            "terms=, or leave out residuals."
        )
    asked = {"deriv": deriv, "band": band != "pointwise", "residuals": residuals}
    if all(state.terms[number].is_surface for number in drawn) and any(asked.values()):
        raise BregmanCVError(
            f"{next(name for name in asked if asked[name])}= applies to curves along one index, "
            f"and this plot of {state.formula!r} has none. Leave it out."
        )
