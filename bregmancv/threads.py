"""Keep BLAS to one thread during a search.

Its matrices are small, and NumPy and SciPy each have a pool of threads that spin between calls. On
two cores those made a search up to twice as slow.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# Held by the one search that set the limit.
_LIMITING = threading.Lock()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 (the controller sees only the libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit the threads of linear algebra, and restore them afterwards.

    The limit is the whole process's, and threadpoolctl lets only the thread that set it lift it.
    So of several searches at once, the first sets and lifts it, and the others leave it alone.
    """
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()
