"""Stretches of an index, or of a cycle, in which a curve has no rows."""

import numpy as np

from ...model.gaps import equivalent_bandwidths
from ...terms.quantiles import QuantileSummary, summarise_index
from ..record import Fitted
from .regions import Gap

# A gap is wider than this many usual steps of the index, so that whole numbers leave none.
STEPS = 4.0
# It is also wider than a window of the curve, or than this share of the range.
SHARE = 1 / 3
# Any skewed index has such steps in its tail: among this share of its rows, but within these
# limits on their number. There a gap must take this share of the range.
OUTLYING_SHARE, OUTLIERS, TAIL_SHARE = 0.1, (4.5, 9.5), 0.5
# Beside an edge, this share of a gap or of a window is as good as seen.
MARGIN = 0.1


def gaps(state: Fitted, number: int) -> tuple[Gap, ...]:
    """Return the gaps of a term's curves. A surface has a `Support` in their place."""
    if state.tables is not None:
        return state.tables.gaps[number]
    return state.once(("gaps", number), lambda: _find(state, number))


def _find(state: Fitted, number: int) -> tuple[Gap, ...]:
    term = state.problem.terms[number]
    if not term.is_plain_curve:
        return ()
    whole = term.summaries[0]
    found = _wide_steps(state, number, whole, -1)
    for column, level in enumerate(term.block.columns if term.by_level else ()):
        own = summarise_index(term.index[level != 0], whole.period)
        found += _wide_steps(state, number, own, column)
    return tuple(found)


def _wide_steps(state: Fitted, number: int, own: QuantileSummary, column: int) -> list[Gap]:
    whole = state.problem.terms[number].summaries[0]
    values, extent = own.closed[0], whole.period or whole.extent
    if whole.period is None:
        # One level's rows may stop short of the ends.
        values = np.r_[whole.ends[0], values, whole.ends[1]]
    steps = np.diff(values)
    usual = np.median(np.diff((own if len(own.values) > 2 else whole).closed[0]))
    wide = np.flatnonzero(steps > STEPS * usual)
    if not len(wide):
        return []
    window = 2 * equivalent_bandwidths(whole, state.curve_edfs(number)).min()
    tails = np.zeros(len(steps), dtype=bool)
    if whole.period is None:
        up_to = np.r_[0.0, whole.shares]
        below = up_to[whole.values.searchsorted(values[wide + 1])]
        above = 1 - up_to[whole.values.searchsorted(values[wide], "right")]
        outliers = np.clip(OUTLYING_SHARE, *np.divide(OUTLIERS, state.problem.count))
        tails[wide] = np.minimum(below, above) < outliers
    least = np.where(tails, TAIL_SHARE * extent, min(window, SHARE * extent))
    return [
        Gap(*_rounded(*values[n : n + 2]), MARGIN * min(steps[n], window), column, bool(tails[n]))
        for n in wide[(steps > least)[wide]]
    ]


def _rounded(low: float, high: float) -> tuple[float, float]:
    """Round the edges inward. A fit saved without its rows keeps them, so they are no row's."""
    unit = 10.0 ** np.floor(np.log10(high - low) - 2)
    return float(np.ceil(low / unit - 1e-6) * unit), float(np.floor(high / unit + 1e-6) * unit)
