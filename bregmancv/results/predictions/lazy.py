"""Predictions for a Dask frame: each partition is predicted when it is computed."""

import sys
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...errors import RELAY
from ..saving import from_document, to_document
from ..user_code import own_losses


@dataclass(frozen=True)
class _Prediction:
    """One of a result's ways to predict."""

    result: Any
    verb: str
    options: dict[str, Any]

    def __call__(self, rows: pd.DataFrame) -> Any:
        return getattr(self.result, self.verb)(rows, **self.options)

    def __reduce__(self) -> tuple[Any, ...]:
        # A result's own pickle leaves behind the functions that have no importable name, such as a
        # notebook's. Dask can send those too.
        state = self.result._state
        saved = *to_document(state), dict(state.recipe.functions), own_losses(state)
        return _on_worker, (type(self.result), saved, self.verb, self.options)


def _on_worker(kind: type, saved: Any, verb: str, options: dict[str, Any]) -> _Prediction:
    return _Prediction(kind(from_document(*saved)), verb, options)


def lazily(result: Any, data: Any, verb: str, **options: Any) -> Any:
    """Map one of a result's ways to predict over the partitions."""
    from dask.delayed import delayed

    job = _Prediction(result, verb, options)
    # With no rows, this checks the options and the columns, and shows what a partition gives.
    empty = job(data._meta)
    # As one node of the graph, the fit is sent to a worker once.
    shared = delayed([job], traverse=False)
    return data.map_partitions(_on_partition, shared, meta=empty, enforce_metadata=False)


def _on_partition(rows: pd.DataFrame, shared: list[_Prediction]) -> Any:
    # On a cluster's worker, `distributed.warn` also warns the client. Elsewhere it is Python's.
    token = RELAY.set(getattr(sys.modules.get("distributed"), "warn", None))
    try:
        return shared[0](rows)
    finally:
        RELAY.reset(token)
