"""Where nodes lie along an index."""

import numpy as np

from ..arrays import Floats
from .quantiles import QuantileSummary, Summaries

# An index with no more distinct values than this has a node at each: alone, and as one of two.
DISCRETE = {1: 32, 2: 12}
# An interval that holds rows is at most about this many times as long as its neighbours.
STEEPEST_GRADE = 3.0
# The density of the rows is blurred over this share of the nodes.
RANK_BLUR = 0.08
# An index is too skewed for evenly spaced nodes if most rows lie in this share of its range.
SKEWED = 1 / 3


def spaced_nodes(summary: QuantileSummary, steps: Floats, count: int) -> Floats:
    """Place nodes evenly in the running sum of `steps`, or at the values if those are as few."""
    if summary.complete and len(summary.values) <= count:
        return summary.values
    return nodes_along(summary, steps, count)


def nodes_along(summary: QuantileSummary, steps: Floats, count: int) -> Floats:
    """Place nodes evenly in the running sum of the `steps` between an index's values."""
    values, along = summary.closed[0], np.append(0.0, np.cumsum(steps))
    # A cycle's ends fall inside an interval, so that value and slope meet there exactly.
    marks = (
        np.arange(count) / (count - 1)
        if summary.period is None
        else (np.arange(count) + 0.5) / count
    )
    return np.unique(np.interp(marks * along[-1], along, values))


def graded(nodes: Floats, values: Floats | None) -> Floats:
    """Split an interval far longer than the one beside it: at `values` deep inside, or anywhere.

    The cubic there leans on distant nodes with large weights of both signs. It swings across a
    gap, and a row there could take more information from a window than its own rows give it.
    """
    while len(nodes) > 2:
        lengths = nodes[1:] - nodes[:-1]
        beside = np.minimum(np.append(np.inf, lengths[:-1]), np.append(lengths[1:], np.inf))
        # An end's cubic has all its other nodes on one side, and swings far more.
        beside[[0, -1]] /= 2
        long = np.flatnonzero(lengths > STEEPEST_GRADE * beside)
        middles = nodes[long] + lengths[long] / 2
        if values is not None:
            around = values[(values.searchsorted(middles) - [[1], [0]]).clip(0, len(values) - 1)]
            nearest = around[np.abs(around - middles).argmin(axis=0), np.arange(len(long))]
            middles = nearest[lengths[long] / 2 - np.abs(nearest - middles) > beside[long]]
        if not len(middles):
            break
        nodes = np.union1d(nodes, middles)
    return nodes


def blended_steps(summary: QuantileSummary, count: int) -> Floats:
    """Measure the steps between values half by distance and half by rank, for `count` nodes."""
    by_rank = np.minimum(np.diff(summary.closed[1]), 1 / count)
    return summary.steps / summary.length + by_rank / by_rank.sum()


def blended_nodes(summary: QuantileSummary, count: int) -> Floats:
    """Space nodes half by distance and half by rank, which suits any bandwidth."""
    return spaced_nodes(summary, blended_steps(summary, count), count)


def even_nodes(summaries: Summaries, counts: tuple[int, ...]) -> tuple[Floats, ...]:
    """Lay about `counts` blended nodes along each index, or one at each value of a discrete one."""
    few, sides = DISCRETE[len(counts)], []
    for summary, count in zip(summaries, counts, strict=True):
        nodes = blended_nodes(summary, max(count, few) if len(summary.values) <= few else count)
        at_values = summary.complete and len(nodes) == len(summary.values)
        sides.append(graded(nodes, summary.values if at_values else None))
    return tuple(sides)


def with_nodes_in_gaps(
    nodes: Floats, summary: QuantileSummary, count: int, widest: float
) -> Floats:
    """Split the intervals that are over `widest` times the mean spacing of `count` nodes."""
    closed = nodes if summary.period is None else np.append(nodes, nodes[0] + summary.period)
    spacing = (summary.period or summary.length) / count
    lengths = np.minimum(np.diff(closed), summary.period or summary.bulk)
    parts = np.ceil(lengths / (widest * spacing)).clip(1, count // 3)
    if parts.max() <= 1:
        return nodes
    steps = np.concatenate([[0], parts.cumsum()])
    return np.interp(np.arange(steps[-1] + (summary.period is None)), steps, closed)


def regular_nodes(summary: QuantileSummary, count: int) -> Floats:
    """Space nodes evenly, or for a skewed index in a smooth coordinate near its ranks."""
    if summary.bulk < SKEWED * summary.length:
        from scipy.interpolate import PchipInterpolator

        points = blended_nodes(summary, 40)
        along, gaps = distances(summary, points)
        along = toward_ranks(along, np.interp(points, summary.values, summary.ranks)) + gaps
        nodes = PchipInterpolator(along, points)(np.linspace(0, along[-1], count))
    else:
        along = np.add(*distances(summary, summary.values))
        nodes = np.interp(np.linspace(0, along[-1], count), along, summary.values)
    nodes[[0, -1]] = summary.ends
    return nodes


def blurred(values: Floats, count: int, reach: float) -> Floats:
    """Smooth `values` onto `count` places with the same middle, over so many steps."""
    away = np.arange(count)[:, None] - np.arange(len(values)) - (count - len(values)) / 2
    near = np.exp(-0.5 * np.minimum((away / reach) ** 2, 100.0))
    return near @ values / near.sum(axis=1)


def running(steps: Floats) -> Floats:
    """Return the positions that some steps reach, from 0."""
    return np.concatenate([[0.0], steps.cumsum()])


def toward_ranks(along: Floats, ranks: Floats) -> Floats:
    """Return a coordinate near the ranks, without their jitter, which a curve would inherit."""
    steps = np.diff(along) + 1e-12
    pace = np.log(0.25 + 0.75 * np.diff(ranks) / steps)
    steps *= np.exp(blurred(pace, len(steps), RANK_BLUR * len(steps)))
    return running(steps) / steps.sum()


def distances(summary: QuantileSummary, points: Floats) -> tuple[Floats, Floats]:
    """Place points on an open index: from 0 to 1 with its gaps closed, and what the gaps add.

    A gap counts in full up to the range of most of the rows, so that no outlier rules.
    """
    closed = summary.steps
    gaps = np.maximum(np.minimum(np.diff(summary.values), summary.bulk) - closed, 0.0)
    along, added = (np.interp(points, summary.values, running(s)) for s in (closed, gaps))
    return along / summary.length, added / summary.length
