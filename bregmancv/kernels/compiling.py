"""How loops are compiled. Importing this loads numba, so only the compiled modules do.

Threads are plain Python threads around a loop that releases the GIL. Unlike numba's own
thread pool, that is safe after a fork and from several callers at once.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """A cache whose failures cost only a compilation: the disk may be full, or a file cut."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        # Unpickling a damaged file can raise anything.
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function when it is first called, and keep the result on disk."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    options["fastmath"] = {"reassoc", "contract", "nsz", "nnan"}
    loop = numba.njit(**options)(function)
    # With nowhere to write a cache, every process compiles.
    with contextlib.suppress(RuntimeError, OSError):
        loop._cache = _ForgivingCache(function)
    return loop
