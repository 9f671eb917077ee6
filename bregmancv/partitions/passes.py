"""One pass over a Dask frame: a job on each partition, and a tree that merges the results."""

from collections.abc import Callable, Generator
from dataclasses import fields, is_dataclass, replace
from itertools import count
from typing import Any, TypeVar, cast

import pandas as pd

from ..errors import BregmanCVError
from ..progress import track

Value = TypeVar("Value")

# How many results one task merges.
FAN_IN = 8


class Passes:
    """Runs passes on whichever scheduler Dask is set to use, and counts them."""

    def __init__(self, frame: Any, progress: bool | None) -> None:
        self.frame, self.partitions, self.count = frame, frame.to_delayed(), 0
        self._bar = cast(Generator[int], track(count(), None, "Passes over the rows", progress))

    def run(
        self,
        job: Callable[[pd.DataFrame], Value | None],
        merge: Callable[[list[Value]], Value],
        first_job: Callable[[pd.DataFrame], Value | None] | None = None,
    ) -> Value | None:
        """Merge a job's results. It gives None for a partition in which it finds no rows.

        Any `first_job` takes its place on the first `FAN_IN` partitions.
        """
        from dask.delayed import delayed

        next(self._bar)
        # Each is one node of the graph, so a worker is sent it once.
        shared, merging = (delayed([function], traverse=False) for function in (job, merge))
        first = shared if first_job is None else delayed([first_job], traverse=False)
        level = [
            delayed(_on_partition)(first if number < FAN_IN else shared, number, rows)
            for number, rows in enumerate(self.partitions)
        ]
        while len(level) > 1:
            starts = range(0, len(level), FAN_IN)
            level = [delayed(_merged)(merging, *level[at : at + FAN_IN]) for at in starts]
        merged = level[0].compute()
        self.count += 1
        return cast(Value | None, merged)

    def narrow(self, columns: list[Any]) -> None:
        """Read only some of the columns from now on."""
        if len(columns) < len(self.frame.columns):
            self.partitions = self.frame[columns].to_delayed()

    def close(self) -> None:
        """Take down the progress bar."""
        self._bar.close()


def _on_partition(job: list[Callable[[pd.DataFrame], Any]], number: int, rows: pd.DataFrame) -> Any:
    try:
        return job[0](rows) if len(rows) else None
    except BregmanCVError as error:
        raise BregmanCVError(f"In partition {number}: {error}") from None


def _merged(merge: list[Callable[[list[Any]], Any]], *parts: Any) -> Any:
    results = [part for part in parts if part is not None]
    return merge[0](results) if len(results) > 1 else next(iter(results), None)


def added(parts: list[Any]) -> Any:
    """Add up numbers, arrays, and records or lists of them."""
    first = parts[0]
    if is_dataclass(first) and not isinstance(first, type):
        names = (field.name for field in fields(first))
        return replace(first, **{n: added([getattr(part, n) for part in parts]) for n in names})
    if isinstance(first, list):
        return [added(list(items)) for items in zip(*parts, strict=True)]
    return None if first is None else sum(parts[1:], first)
