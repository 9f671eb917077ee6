"""Array types, and the helpers that keep temporaries small."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]
Part = TypeVar("Part")
Result = TypeVar("Result")

# Temporaries of this many floats stay in the processor's cache.
CHUNK = 16384


def chunks(length: int, size: int = CHUNK) -> Iterator[slice]:
    """Cut `range(length)` into consecutive slices of at most `size`."""
    size = max(size, 1)
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


def thinned(length: int, most: int = 20_000) -> slice:
    """Return evenly spaced rows: enough to estimate a share or a mean, and at most `most`."""
    return slice(None, None, length // most + 1)


def in_threads(job: Callable[[Part], Result], parts: Iterable[Part], threads: int) -> list[Result]:
    """Run a job that releases the GIL on each part. Ctrl-C cancels the parts not yet begun."""
    parts = list(parts)
    if threads == 1 or len(parts) < 2:
        return list(map(job, parts))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(job, parts))
    finally:
        pool.shutdown(cancel_futures=True)


def ones(length: int) -> Floats:
    """Return a read-only vector of ones that takes no memory."""
    return np.broadcast_to(1.0, (length,))


def is_uniform(values: Floats) -> bool:
    """Tell whether `values` is one number repeated without memory, as from `ones`."""
    return values.strides == (0,)


def take(values: Floats, rows: Ints) -> Floats:
    """Gather `rows` of a vector, keeping a memoryless vector memoryless."""
    return np.broadcast_to(values[0], rows.shape) if is_uniform(values) else values.take(rows)


def dense(matrix: Any) -> Floats:
    """Return a NumPy or a sparse matrix as a NumPy one."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def invert(matrices: Floats) -> Floats:
    """Invert a stack of matrices. A singular one gets a huge inverse, not an exception."""
    padded = np.array(matrices, dtype=float)
    diagonal = np.einsum("...ii->...i", padded)
    diagonal += 4e-15 * np.abs(diagonal) + 1e-100
    try:
        return np.linalg.inv(padded)
    except np.linalg.LinAlgError:
        diagonal += 1e-12 * np.abs(padded).max(axis=(-1, -2))[..., None]
        return np.linalg.inv(padded)


def cholesky_inverse(matrix: Floats) -> tuple[Floats, float] | None:
    """Return a symmetric matrix's inverse and log determinant, or None if it is not positive."""
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(matrix, lower=1) if matrix.size else (matrix, 1)
    if failed:
        return None
    log_determinant = 2 * float(np.log(root.diagonal()).sum())
    lower = lapack.dpotri(root, lower=1, overwrite_c=1)[0]
    inverse = np.add(lower, lower.T, order="C")
    inverse.flat[:: len(inverse) + 1] /= 2
    return inverse, log_determinant


def invert_symmetric(matrix: Floats) -> Floats:
    """Invert one symmetric matrix. If it is positive, that takes a third of `invert`'s work."""
    padded = np.array(matrix, dtype=float, order="F")
    padded.flat[:: len(padded) + 1] *= 1 + 4e-15
    found = cholesky_inverse(padded)
    return invert(matrix) if found is None else found[0]


# A direction with less than this share of the largest variance, in each one's own units, has none.
NO_VARIANCE = 1e-11


def root_of(covariance: Floats, sizes: Floats | None = None) -> Floats:
    """Return a factor L of a covariance ``L L'``, with no more columns than its rank.

    Its entries are judged beside the variances `sizes`, by default its own.
    """
    units = np.sqrt((covariance.diagonal() if sizes is None else sizes).clip(1e-300))
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    kept = values > NO_VARIANCE * values.max(initial=0.0)
    return units[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def per_row(index: Floats) -> Floats:
    """Return an index, or for a (rows, columns) matrix the mean of each row."""
    return index if index.ndim == 1 else index.mean(axis=1)


def vectors_of(indexes: Iterable[Floats]) -> list[Floats]:
    """List some indexes, with each column of a matrix as one."""
    return [column for index in indexes for column in (index.T if index.ndim == 2 else [index])]


def predictors_at(predictors: Sequence[Floats], rows: slice | Ints) -> list[Floats]:
    """Take some rows of each predictor, but for those that have one value."""
    return [values[rows] if len(values) > 1 else values for values in predictors]
