"""How loops are compiled. Importing this loads numba, so only the compiled modules do.

Threads are plain Python threads around a loop that releases the GIL. Unlike numba's own
thread pool, that is safe after a fork and from several callers at once.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def _jit(function: Callable[..., Any], cache: bool) -> Any:
    fastmath = {"reassoc", "contract", "nsz", "nnan"}
    return numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, cache=cache)(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled loops call. It is kept on disk as part of them."""
    return _jit(function, cache=False)


class _Loop:
    """A loop whose cache may fail at the cost of a compilation: a disk is full, or a file cut."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.dispatcher = self._uncached = _jit(function, cache=False)
        # With nowhere to write a cache, every process compiles.
        with suppress(RuntimeError, OSError):
            self.dispatcher = _jit(function, cache=True)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.dispatcher(*arguments)
        # Unpickling a damaged file can raise anything. The loop has not begun by then.
        except Exception:
            self.dispatcher = self._uncached
            # Recompiling what has no signatures just empties the cache, for the next process.
            with suppress(RuntimeError, OSError):
                _jit(self._function, cache=True).recompile()
            return self._uncached(*arguments)


def compiled(function: Callable[..., Any]) -> _Loop:
    """Compile a loop when Python first calls it, and keep the result on disk."""
    return _Loop(function)
