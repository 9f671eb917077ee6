"""Find expressions such as `x - x.mean()`, whose value in a row depends on the other rows.

On new data they would use the new data's mean, and so quietly change the model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Ints
from .binding import Bound
from .evaluation import Memory, Sample, evaluate
from .factors import Levelled, as_factor

_PROBE_ROWS = 64


def depends_on_other_rows(
    bound: Bound, sample: Sample, memory: Memory, probed: int = _PROBE_ROWS
) -> bool:
    """Tell whether some fitted rows get other values when they are evaluated in two halves."""
    rows = np.unique(np.linspace(0, sample.length - 1, probed).astype(int))
    if bound.code is None or len(rows) < 4 or bound.expression.calls("decorrelate"):
        return False
    if any(text in bound.expression.label for text in sample.lags):
        return True

    def on(chosen: Ints) -> Any:
        part = Sample(
            len(chosen), {u: sample.variables[u].take(chosen) for u in bound.inputs.values()}
        )
        factor = as_factor(evaluate(bound, part, memory), bound, part)
        if isinstance(factor, Levelled):
            return np.array([str(level) for level in factor.levels])[factor.codes]
        return np.column_stack(factor.values)

    return _halves_differ(on, rows)


def _halves_differ(on: Callable[[Ints], Any], rows: Ints) -> bool:
    try:
        whole = on(rows)
        halves = np.concatenate([on(half) for half in np.array_split(rows, 2)])
    except ValueError:
        # No verdict: dates and constants are not factors, and some code needs many rows.
        return False
    if whole.dtype.kind == "U" or whole.shape != halves.shape:
        return not np.array_equal(whole, halves)
    with np.errstate(all="ignore"):
        return not np.allclose(whole, halves, rtol=1e-9, atol=1e-9 * np.abs(whole).max())
