"""Times that differ only by rounding are one time: 0.1 + 0.2 is 0.3."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats

# Rounding is less than this share of the times' spread, which is R's figure. It is also less than
# the second share of a time itself, or else skewed times would lose their smallest.
OF_SPREAD, OF_TIME = 1.5e-8, 1e-6


def rounding(times: Floats, spread: float) -> Floats:
    """Return how far each time may be from one that it equals. Their origin does not matter."""
    return np.minimum(OF_SPREAD * spread, OF_TIME * times) + np.spacing(times)


def merge_ties(
    start: Floats | None,
    stop: Floats,
    event: Floats,
    tolerance: Callable[[Floats, float], Floats] = rounding,
) -> tuple[Floats | None, Floats]:
    """Give each run of all but equal times its least, among starts and stops together."""
    # A start at zero ties with nothing, and would add the stops' origin to their spread.
    times = np.unique(stop if start is None else np.append(stop, start[start > 0]))
    firsts = times[np.diff(times, prepend=-np.inf) > tolerance(times, times.std())]
    if len(firsts) == len(times):
        return start, stop
    firsts = np.append(0.0, firsts)
    stop = firsts[firsts.searchsorted(stop, "right") - 1]
    if start is None:
        return None, stop
    start = firsts[firsts.searchsorted(start, "right") - 1]
    # A row that is left with no time is at risk for its own event, and otherwise for none.
    empty = start == stop
    return (
        np.where(empty & (event > 0), np.nextafter(stop, 0.0), start),
        np.where(empty & (event == 0), np.nextafter(stop, np.inf), stop),
    )
