"""Predictions for a Dask frame: each partition is predicted when it is computed."""

from functools import partial
from typing import Any

import pandas as pd


def lazily(result: Any, data: Any, verb: str, **options: Any) -> Any:
    """Map one of a result's ways to predict over the partitions."""
    from dask.delayed import delayed

    job = partial(_on_rows, result, verb, options)
    # With no rows, this checks the options and the columns, and shows what a partition gives.
    empty = job(data._meta)
    # As one node of the graph, the fit is sent to a worker once.
    shared = delayed([job], traverse=False)
    return data.map_partitions(_on_partition, shared, meta=empty, enforce_metadata=False)


def _on_rows(result: Any, verb: str, options: dict[str, Any], rows: pd.DataFrame) -> Any:
    return getattr(result, verb)(rows, **options)


def _on_partition(rows: pd.DataFrame, shared: list[Any]) -> Any:
    return shared[0](rows)
