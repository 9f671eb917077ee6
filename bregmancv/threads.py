"""Keep BLAS to one thread during a search.

Its matrices are small, and NumPy and SciPy each have a pool of threads that spin between calls. On
two cores those made a search up to twice as slow.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_LOCK = threading.Lock()
# The limit is the whole process's, so of several searches at once the last one out lifts it.
_LIMITS: list[Any] = []


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 (the controller sees only the libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit the threads of linear algebra, and restore them afterwards."""
    with _LOCK:
        _LIMITS.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()
