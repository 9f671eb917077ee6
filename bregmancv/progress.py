"""Signs of progress that cost next to nothing, and import nothing, until work has proved slow."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

Item = TypeVar("Item")

PATIENCE_SECONDS, TICK_SECONDS = 2.0, 0.5
# Held by the outermost call that has a clock.
_CLOCK = threading.Lock()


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


@contextmanager
def clock(label: str, show: bool | None) -> Iterator[None]:
    """Show how long a slow call has run, so that steps with no bar of their own are not silent."""
    if show is False or (show is None and not _watched()) or not _CLOCK.acquire(blocking=False):
        yield
        return
    done = threading.Event()
    ticker = threading.Thread(target=_tick, args=(label, done), daemon=True)
    try:
        ticker.start()
        yield
    finally:
        done.set()
        _CLOCK.release()
        if ticker.is_alive():
            ticker.join()


def _tick(label: str, done: threading.Event) -> None:
    start = time.monotonic()
    if done.wait(PATIENCE_SECONDS):
        return
    from tqdm.auto import tqdm

    with tqdm(bar_format="{desc}", leave=False) as line:
        while not done.is_set():
            line.set_description_str(f"{label}: {time.monotonic() - start:.0f} s")
            done.wait(TICK_SECONDS)


def with_clocks(cls: type[Item]) -> type[Item]:
    """Put a `clock` on each public method and property of a class that has a result's `_state`."""

    def clocked(verb: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(verb)
        def call(self: Any, *arguments: Any, **options: Any) -> Any:
            with clock(verb.__name__, self._state.model.settings.progress):
                return verb(self, *arguments, **options)

        return call

    for name, member in [pair for pair in vars(cls).items() if not pair[0].startswith("_")]:
        if isinstance(member, property) and member.fget is not None:
            setattr(cls, name, member.getter(clocked(member.fget)))
        elif callable(member):
            setattr(cls, name, clocked(member))
    return cls
