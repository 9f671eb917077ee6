"""A progress bar that costs nothing, and imports nothing, until work has proved slow."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

PATIENCE_SECONDS = 2.0


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def track(
    items: Iterable[Item], total: int | None, label: str, show: bool | None
) -> Iterator[Item]:
    """Yield `items` under a bar: at once if `show`, and if it is None, when slow and watched."""
    if show is False or total == 1 or (show is None and not _watched()):
        yield from items
        return
    deadline = time.monotonic() + (0.0 if show else PATIENCE_SECONDS)
    remaining = iter(items)
    done = 0
    while time.monotonic() < deadline:
        try:
            item = next(remaining)
        except StopIteration:
            return
        yield item
        done += 1
    from tqdm.auto import tqdm

    yield from tqdm(remaining, desc=label, total=total, initial=done, leave=False)
