"""Read which areas of a map touch: from lists, pairs, spatial weights or mgcv's `xt`."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...errors import BregmanCVError
from ...terms.neighbours import Neighbours
from ..tables.axis import factor_axis
from ..tables.coercion import listing
from ..tables.sources import as_series, open_table

MOST_AREAS = 20_000
Lists = dict[Any, list[Any]]


def read_neighbours(given: Any, label: str) -> tuple[list[Any], Neighbours]:
    """Return the names of the areas, and their links."""
    lists = _lists(
        getattr(given, "neighbors", given) if not hasattr(given, "columns") else given, label
    )
    names = list(factor_axis(lists).levels)
    places = {str(name): place for place, name in enumerate(names)}
    if len(places) < len(names) or len(names) > MOST_AREAS:
        raise BregmanCVError(
            f"The neighbours of {label} list {len(names):,} areas under {len(places):,} names. "
            f"Each needs its own name, and the limit is {MOST_AREAS:,}: merge small areas."
        )
    links = set()
    for place, others in enumerate(lists.values()):
        are_texts = all(isinstance(other, str) for other in others)
        for other in others if are_texts else factor_axis(others).levels:
            if str(other) not in places:
                raise BregmanCVError(
                    f"The neighbours of {label} say that {names[place]!r} touches {other!r}, "
                    "which has no entry of its own. Add one, or correct the name."
                )
            links.add((place, places[str(other)]))
    if one_way := sorted(pair for pair in links if pair[::-1] not in links):
        first, second = (names[place] for place in one_way[0])
        raise BregmanCVError(
            f"The neighbours of {label} have links that go one way, {len(one_way):,} in all: "
            f"{first!r} lists {second!r}, which does not list {first!r}. Give each link in both "
            "directions."
        )
    if not (pairs := sorted(pair for pair in links if pair[0] < pair[1])):
        raise BregmanCVError(
            f"No two areas of {label} touch. For independent areas, write (1 | area)."
        )
    return names, Neighbours(len(names), np.array(pairs, dtype=np.intp))


def _lists(given: Any, label: str) -> Lists:
    if isinstance(given, Mapping):
        return {name: _listed(others) for name, others in given.items()}
    table = open_table(given) if hasattr(given, "columns") else None
    if table is None or len(table.keys) != 2:
        raise BregmanCVError(
            f"The neighbours of {label} must be a dict that gives each area a list of those it "
            "touches, a frame with two columns of areas that touch, or libpysal's weights."
        )
    first, second = (as_series(table.column(name)) for name in table.keys)
    lists: Lists = {name: [] for column in (first, second) for name in column.dropna()}
    # An area beside a missing value is an island.
    both = first.notna().to_numpy() & second.notna().to_numpy()
    for one, other in zip(first[both], second[both], strict=True):
        lists[one].append(other)
        lists[other].append(one)
    return lists


def _listed(others: Any) -> list[Any]:
    if others is None:
        return []
    return (
        list(others) if isinstance(others, Iterable) and not isinstance(others, str) else [others]
    )


def from_mgcv(xt: Any, label: str) -> Any:
    """Find the neighbours in mgcv's `xt`: its `nb`, or the areas whose `polys` share a point."""
    if not isinstance(xt, Mapping) or "penalty" in xt or not {"nb", "polys"} & xt.keys():
        found = listing(list(xt)) if isinstance(xt, Mapping) else type(xt).__name__
        raise BregmanCVError(
            f"In {label}, xt must hold nb or polys and no penalty, but is {found}. Write "
            "s(area, neighbours=nb), where nb gives each area a list of those it touches."
        )
    if "nb" not in xt:
        return _touching(xt["polys"])
    given = xt["nb"]
    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        return given
    names, lists = list(given), _lists(given, label)
    every = [other for others in lists.values() for other in others]
    if not all(isinstance(other, Real) and other in range(len(names) + 1) for other in every):
        return given
    # In R, numbers count the areas from 1, and 0 marks an island.
    return {name: [names[int(n) - 1] for n in others if n] for name, others in lists.items()}


def _touching(polygons: Mapping[Any, Any]) -> Lists:
    sharing: dict[tuple[float, ...], set[Any]] = {}
    for name, corners in polygons.items():
        points = np.asarray(corners, dtype=float)
        for point in points[~np.isnan(points).any(axis=1)].tolist():
            sharing.setdefault(tuple(point), set()).add(name)
    lists: Lists = {name: [] for name in polygons}
    for names in sharing.values():
        for name in names:
            lists[name] += names
    return lists
