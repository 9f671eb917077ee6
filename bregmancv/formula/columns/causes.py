"""An event that is a factor: its first level means censored, and each other is a cause."""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import BregmanCVError
from ..tables.coercion import listing, unseen_level
from ..tables.variables import Variable, tidy
from .binding import Bound
from .evaluation import Sample
from .levels import lists_levels
from .response import Response, ResponseLevels

# Levels that are hardly ever a cause.
_NO_EVENT = {"0", "alive", "cens", "censor", "censored", "no", "no event", "none"}


def _means_no_event(level: Any) -> bool:
    return str(level).strip().lower() in _NO_EVENT


def read_causes(name: str, event: Variable, bound: Bound, sample: Sample) -> Response:
    """Code censoring as 0, and the causes that occur as 1, 2, ..."""
    codes, found = event.coded()
    declared = list(map(tidy, event.levels))
    has_order = all(sample.variables[use].kind == "category" for use in bound.inputs.values())
    unstated = event.kind != "category" or (lists_levels(bound) is False and not has_order)
    if unstated and declared[0] != 0:
        raise _unstated(bound, declared, "does not say which level means censored")
    if not _means_no_event(declared[0]) and any(map(_means_no_event, declared)):
        raise _unstated(bound, declared, f"has {declared[0]!r} first, so that would mean censored")
    # astype("category") sorts the levels, which states nothing.
    is_sorted = declared == sorted(declared, key=lambda level: (isinstance(level, str), level))
    if is_sorted and not lists_levels(bound) and not _means_no_event(declared[0]):
        raise _unstated(bound, declared, "is in sorted order, which may not put censoring first")
    levels = (declared[0], *(level for level in found if level != declared[0]))
    unused = tuple(level for level in declared if level not in levels)
    values = np.array([levels.index(level) for level in found], dtype=float)[codes]
    return Response(name, values, levels=ResponseLevels(levels, False, unused))


def as_fitted_causes(name: str, event: Variable, levels: tuple[Any, ...]) -> Response:
    """Code new rows by the `levels` of a fit, whatever their own order."""
    codes, found = event.coded()
    places = pd.Index(levels, dtype=object).get_indexer(pd.Index(found, dtype=object))
    if places.min() < 0:
        raise unseen_level(event.name, found[int(places.argmin())], list(levels))
    return Response(name, places[codes].astype(float))


def _unstated(bound: Bound, levels: list[Any], why: str) -> BregmanCVError:
    column = next(iter(bound.inputs.values())).name
    ordered = sorted(levels, key=lambda level: not _means_no_event(level))
    example = ordered if _means_no_event(ordered[0]) else ["censored", *ordered]
    return BregmanCVError(
        f"The event {bound.expression.label!r} ({listing(levels)}) {why}. For competing risks, "
        f"list that level first, as in factor({column}, levels={example[:9]}). For one cause, "
        f"write a condition, such as {column} == {ordered[-1]!r}."
    )
