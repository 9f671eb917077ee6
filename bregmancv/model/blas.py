"""Decide from a problem's size whether its linear algebra gains from threads."""

from contextlib import AbstractContextManager, nullcontext

from ..terms.cubics import FIRST_NODES
from ..threads import one_blas_thread
from .problem import Problem

# From this many coefficients, or crossed levels, threads make the linear algebra quicker.
THREADED_SIZE, THREADED_LEVELS = 1000, 2000


def blas_threads(problem: Problem) -> AbstractContextManager[None]:
    """Keep linear algebra to one thread, unless the model's matrices are large enough to gain."""
    crossed = sorted(term.levels for term in problem.randoms if not term.joined)[:-1]
    size = FIRST_NODES[0] * sum(term.width for term in problem.terms) + len(problem.constants.names)
    is_large = size >= THREADED_SIZE or max(crossed, default=0) >= THREADED_LEVELS
    return nullcontext() if is_large and problem.settings.threads > 1 else one_blas_thread()
