"""One list of categories for a column, where each partition may list only some of them."""

import heapq
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import pandas as pd

# Each category after the one before it, or None, and whether their list is ordered. Unlike an
# order, these can be pooled a few partitions at a time and settle nothing too early.
Steps = set[tuple[Any, Any, bool]]


def steps_of(frame: pd.DataFrame) -> dict[Any, Steps]:
    """Describe the list of each categorical column."""
    return {
        key: {(*pair, bool(dtype.ordered)) for pair in pairwise([None, *dtype.categories])}
        for key, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype)
    }


def merged_steps(parts: list[dict[Any, Steps]]) -> dict[Any, Steps]:
    """Pool the lists of the columns that are categorical in every part."""
    keys = set.intersection(*map(set, parts))
    return {key: set().union(*(part[key] for part in parts)) for key in keys}


def retyped(frame: pd.DataFrame, types: Mapping[Any, pd.CategoricalDtype]) -> pd.DataFrame:
    """Give columns these lists. `astype` would ignore a mere change of order."""
    frame = frame.copy(deep=False)
    for key, dtype in types.items():
        frame[key] = (
            frame[key].astype("category").cat.set_categories(dtype.categories, dtype.ordered)
        )
    return frame


def agreed_type(steps: Steps) -> pd.CategoricalDtype:
    """Keep the order of every list, and sort what they leave open, or all if they disagree.

    The result is ordered only if all the lists are, and they settle the whole order.
    """
    levels = pd.Categorical(sorted({level for _, level, _ in steps}, key=str)).categories
    places = {level: place for place, level in enumerate(levels)}
    sorter = TopologicalSorter[int](dict.fromkeys(places.values(), ()))
    for before, level, _ in steps:
        if before is not None:
            sorter.add(places[level], places[before])
    try:
        sorter.prepare()
    except CycleError:
        return pd.CategoricalDtype(levels)
    ready: list[int] = []
    order, ordered = [], all(is_ordered for *_, is_ordered in steps)
    while sorter.is_active():
        for place in sorter.get_ready():
            heapq.heappush(ready, place)
        ordered &= len(ready) == 1
        order.append(heapq.heappop(ready))
        sorter.done(order[-1])
    return pd.CategoricalDtype(levels[order], ordered)
