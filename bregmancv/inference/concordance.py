"""Harrell's concordance, of which the area under the ROC curve is a case, in n log n steps."""

import numpy as np

from ..arrays import Floats, Ints


def _in_ranges(
    keys: Ints, ranks: Ints, weights: Floats, low: Ints, high: Ints, asked: Ints
) -> Floats:
    """Sum the weights of the points with ``low <= key < high``, for each of some ranges.

    Return two rows: those ranked below the rank `asked`, with ties counting half; and all. The
    points are parted by one bit of their ranks at a time, as in a wavelet matrix.
    """
    order = np.argsort(keys, kind="stable")
    ranks, weights, ends = ranks[order], weights[order], keys[order].searchsorted([low, high])

    def sums(values: Floats, ends: Ints) -> Floats:
        running = np.append(0, np.cumsum(values))
        return running[ends[1]] - running[ends[0]]

    total, below = sums(weights, ends), np.zeros(len(asked))
    for bit in reversed(range(int(max(ranks.max(initial=0), asked.max(initial=0))).bit_length())):
        is_zero, asks_one = (ranks >> bit) & 1 == 0, (asked >> bit) & 1 == 1
        below += asks_one * sums(weights * is_zero, ends)
        zeros = np.append(0, np.cumsum(is_zero))
        ends = np.where(asks_one, zeros[-1] + ends - zeros[ends], zeros[ends])
        order = np.concatenate([np.flatnonzero(is_zero), np.flatnonzero(~is_zero)])
        ranks, weights = ranks[order], weights[order]
    return np.array([below + sums(weights, ends) / 2, total])


def pair_counts(
    risks: Floats, start: Floats | None, stop: Floats, event: Floats, weights: Floats, strata: Ints
) -> Floats:
    """Return the weight of each row's concordant pairs, and of all its pairs, as two rows.

    A pair is a row with an event, and one of its stratum that is at risk then and has no event at
    that time. It is concordant if the first has the higher risk. Each is counted in both its rows.
    """
    ranks = np.unique(risks, return_inverse=True)[1]
    times = np.unique(stop if start is None else np.append(start, stop))
    first, died = strata.astype(np.int64) * 2 * len(times), np.flatnonzero(event)
    # A row that is censored at the time of an event outlasts it.
    leave = first + 2 * times.searchsorted(stop) + (event == 0)
    enter = first if start is None else first + 2 * times.searchsorted(start) + 1
    later = leave[died] + 1, first[died] + 2 * len(times), ranks[died]
    as_event = _in_ranges(leave, ranks, weights, *later)
    if start is not None:
        as_event -= _in_ranges(enter, ranks, weights, *later)
    counts = _in_ranges(leave[died], ranks[died], weights[died], enter, leave, ranks)
    counts[0] = counts[1] - counts[0]
    counts[:, died] += as_event
    return counts * weights


def concordance(counts: Floats) -> tuple[float, Floats]:
    """Return the share of pairs that are concordant, and each row's influence on it."""
    concordant, pairs = counts.sum(axis=1)
    share = float(np.clip(concordant / pairs, 0.0, 1.0))
    return share, 2 * (counts[0] - share * counts[1]) / pairs
