"""What a saved fit may hold, and how older formats are brought up to date.

A record is stored under its name in `RECORDS`, with its fields under their own names. So a class
may move or be renamed freely. Any change to its fields, or to their meaning, needs a higher
`FORMAT` and an entry in `MIGRATIONS`: see docs/saving.md.
"""

from collections.abc import Callable
from typing import Any

from ..state import FitState

KIND, FORMAT = "bregmancv fit", 1

# Strict JSON, and the arrays that it names.
Document = dict[str, Any]
Arrays = dict[str, Any]

RECORDS: dict[str, type[Any]] = {
    "state": FitState,
}

# Each takes the format of its key to the next, and leaves its arguments unchanged.
MIGRATIONS: dict[int, Callable[[Document, Arrays], tuple[Document, Arrays]]] = {}


def migrate(document: Document, arrays: Arrays) -> tuple[Document, Arrays]:
    """Bring a saved fit up to the current format."""
    for number in range(document["format"], FORMAT):
        document, arrays = MIGRATIONS[number](document, arrays)
    return document, arrays
