"""A panel for each curve, surface and random term."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...errors import BregmanCVError, suggestion
from ...formula.tables.coercion import listing
from ..joint_tests.labels import as_written, random_terms
from ..record import Fitted
from ..summary.numerals import brief
from ..terms import randoms, tables
from .curves import draw_curves
from .panels import GREY, INK, label, panels
from .surfaces import draw_surfaces

# Up to this many levels are named, and up to this many drawn.
NAMED_LEVELS, DRAWN_LEVELS = 20, 300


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
    figure, axes = panels(ax, len(chosen), what)
    for number, term in enumerate(state.terms):
        pairs = zip(chosen, axes, strict=True)
        own = {column: one for (n, column), one in pairs if n == number and column is not None}
        if own and term.is_surface:
            draw_surfaces(state, number, own)
        elif own:
            draw_curves(state, inference, number, own, deriv, level, band, residuals)
    for (number, column), panel in zip(chosen, axes, strict=True):
        if column is None:
            _draw_random(panel, state, number, level)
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
        names |= {(n, None): [written, state.randoms[n].label] for own in blocks for n in own}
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
    asked = {"deriv": deriv, "band": band != "pointwise", "residuals": residuals}
    if all(state.terms[number].is_surface for number in drawn) and any(asked.values()):
        raise BregmanCVError(
            f"{next(name for name in asked if asked[name])}= applies to curves along one index, "
            f"and this plot of {state.formula!r} has none. Leave it out."
        )


def _draw_random(ax: Axes, state: Fitted, number: int, level: float) -> None:
    """Draw the effects in order, against normal quantiles if they are too many to name."""
    from scipy.special import ndtri

    term, table = state.randoms[number], randoms.effects(state)
    table = table[table["term"] == term.label].sort_values("estimate", kind="stable")
    count, spread = len(table), float(np.sqrt(randoms.variances(state).iloc[number]))
    named = count <= NAMED_LEVELS
    across = np.arange(count) if named else ndtri((np.arange(count) + 0.5) / count)
    rows = np.unique(across.searchsorted(np.linspace(across[0], across[-1], DRAWN_LEVELS)))
    rows = np.arange(count) if count <= DRAWN_LEVELS else rows
    estimate, se = table[["estimate", "se"]].to_numpy()[rows].T
    margin = ndtri(0.5 + level / 2) * se
    ax.vlines(across[rows], estimate - margin, estimate + margin, INK, alpha=0.4, linewidth=0.9)
    ax.plot(across[rows], estimate, "o", color=INK, markersize=4 if named else 2.5)
    ax.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    if named:
        names = [str(name) for name in table["level"]]
        upright = sum(len(name) + 1 for name in names) > 36
        ax.set_xticks(across, names, rotation=90 * upright, fontsize="small", parse_math=False)
    title, up = f"{term.label}, sd {brief(spread, 3)}", f"effect\n{100 * level:g}% intervals"
    label(ax, title, term.variable if named else "normal quantile", up)
