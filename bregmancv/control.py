"""The numerical options of a fit."""

import os
from dataclasses import dataclass

from .errors import BregmanCVError, is_number, is_whole, one_of
from .model.settings import Settings


@dataclass(frozen=True)
class Control:
    """Numerical options for `smooth_glm`. The defaults suit nearly every fit.

    Parameters
    ----------
    solver : {"newton", "lower_bound", "one_step"}
        Newton's method with step halving; the paper's lower-bound iteration, for the binomial
        family with the logit link; or a single Newton step from fits at a few nearby points.
    evaluation : {"auto", "exact", "mesh"}
        A local fit at every distinct index value, or at nodes with interpolation between them.
        ``"auto"`` is exact unless that would be slow.
    design : {"random", "fixed"}
        Which constants the empirical degrees of freedom use, in ``"ecv"`` and ``"hybrid_ecv"``.
    tol : float
        Iteration stops when a step is shorter than this many standard errors. Left at its
        default, it is 1e-4 for a model on nodes, or 0.03 if that has thousands of rows.
    max_iter : int, optional
        The most iterations of each loop. By default 100 for Newton, 5,000 for the lower bound.
    resamples : int, optional
        The number of draws. By default 200 for covariance penalties and 999 for tests.
    n_jobs : int, optional
        joblib workers for resampling, and threads for large data. By default resampling follows
        joblib's configuration, and large data uses every core. No result depends on it.
    progress : bool, optional
        Whether to show progress bars. By default they appear after two seconds of work, in a
        terminal or notebook.
    """

    solver: str = "newton"
    evaluation: str = "auto"
    design: str = "random"
    tol: float = Settings.tol
    max_iter: int | None = None
    resamples: int | None = None
    n_jobs: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        one_of("solver", self.solver, ("newton", "lower_bound", "one_step"))
        one_of("evaluation", self.evaluation, ("auto", "exact", "mesh"))
        one_of("design", self.design, ("random", "fixed"))
        if not (is_number(self.tol) and 0 < self.tol < 1):
            raise BregmanCVError(
                f"tol={self.tol!r} must be a number between 0 and 1, such as 1e-8."
            )
        for name, least in (("max_iter", 1), ("resamples", 2)):
            value = getattr(self, name)
            if value is not None and not (is_whole(value) and value >= least):
                raise BregmanCVError(f"{name}={value!r} must be a whole number, {least} or more.")
        if self.n_jobs is not None and not (is_whole(self.n_jobs) and self.n_jobs != 0):
            raise BregmanCVError(
                f"n_jobs={self.n_jobs!r} must be a number of workers, or -1 for all."
            )
        if self.progress not in (None, True, False):
            raise BregmanCVError(f"progress={self.progress!r} must be True, False or None.")


def available_threads(n_jobs: int | None) -> int:
    """Turn joblib's way of counting workers into a number of threads."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    if n_jobs is not None:
        return int(n_jobs) if n_jobs > 0 else max(cores + 1 + int(n_jobs), 1)
    # joblib sets this in its workers, so that they do not each take every core.
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(min(cores, int(limit)), 1) if limit.isdigit() else cores


def settings_of(control: Control) -> Settings:
    """Extract what the engine needs."""
    max_iter = None if control.max_iter is None else int(control.max_iter)
    threads = available_threads(control.n_jobs)
    tol, given = float(control.tol), control.tol != Settings.tol
    return Settings(
        control.solver, control.evaluation, tol, max_iter, threads, control.progress, given
    )
