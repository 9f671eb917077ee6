"""Rows in bins, and the share of events in each."""

import numpy as np

from ...arrays import Flags, Floats, Ints

# There are at most this many bins, of at least this many rows.
MOST_BINS, BIN_ROWS = 10, 20


def bins_of(values: Floats, count: int) -> Ints:
    """Cut rows into bins of about equal size. Ties stay together, so there may be fewer."""
    edges = np.quantile(values, np.linspace(0, 1, count + 1)[1:-1])
    return np.unique(edges.searchsorted(values), return_inverse=True)[1]


def shares_with_limits(bins: Ints, events: Floats | Flags, weights: Floats) -> Floats:
    """Return each bin's share, and Wilson's lower and upper 95% limits."""
    totals = np.bincount(bins, weights)
    seen = np.bincount(bins, weights * events) / totals
    pull = 1.96**2 * np.bincount(bins, weights**2) / totals**2
    centre = (seen + pull / 2) / (1 + pull)
    margin = np.sqrt(pull * seen * (1 - seen) + pull**2 / 4) / (1 + pull)
    return np.array([seen, centre - margin, centre + margin])
