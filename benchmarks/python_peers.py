"""Time gamrs and superglm on a model that is written for mgcv, with the same sizes of basis.

Each chooses its smoothness by REML. Only the fit is timed, and not the fitted values.
"""

import importlib.util
import multiprocessing
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from multiprocessing.pool import Pool

import numpy as np
import pandas as pd
from scipy.special import logit

from .common import timed

PACKAGES = ("gamrs", "superglm")
FAMILIES = ("gaussian", "poisson", "binomial", "negative_binomial")
# A fit of so many rows, with so small a basis, first does the imports and any compiling.
WARM_ROWS, WARM_BASIS = 500, 5
_SMOOTH = re.compile(r"(?:s\((\w+)|te\((\w+), (\w+))(?:, by=(\w+))?(?:, bs='cr')?, k=(\d+)\)")


@dataclass(frozen=True)
class Smooth:
    """A curve or a tensor product, with `size` basis functions to each of its columns."""

    columns: tuple[str, ...]
    size: int
    by: str | None = None


@dataclass(frozen=True)
class Task:
    """A sum of smooths to fit. A discretised fit puts each index into `bins` bins."""

    response: str
    smooths: tuple[Smooth, ...]
    family: str
    frame: pd.DataFrame
    bins: int


# A fit returns the function that gives its linear predictor.
Fitter = Callable[[Task], Callable[[], np.ndarray]]


def read_task(formula: str, family: str, frame: pd.DataFrame, bins: int) -> Task | None:
    """Translate mgcv's formula, unless it has more than curves and tensor products."""
    response, terms = formula.split(" ~ ")
    matches = [_SMOOTH.fullmatch(term) for term in terms.split(" + ")]
    if family not in FAMILIES or not all(matches):
        return None
    smooths = []
    for index, first, second, by, size in (match.groups() for match in matches):
        columns = (index,) if index else (first, second)
        smooths.append(Smooth(columns, int(size), None if by == "NA" else by))
    return Task(response, tuple(smooths), family, frame, bins)


def _columns(task: Task) -> pd.DataFrame:
    names = (name for smooth in task.smooths for name in (*smooth.columns, smooth.by) if name)
    return task.frame[list(dict.fromkeys(names))]


def _gamrs(method: str, task: Task) -> Callable[[], np.ndarray]:
    from gamrs import CrTerm, Gam, TeTerm

    terms = [
        TeTerm(cols=smooth.columns, k=(smooth.size, smooth.size))
        if len(smooth.columns) == 2
        else CrTerm(smooth.columns[0], k=smooth.size, by=smooth.by)
        for smooth in task.smooths
    ]
    family, columns = task.family.replace("negative_binomial", "negbin"), _columns(task)
    fit = Gam(terms=terms, family=family, method=method).fit(columns, task.frame[task.response])
    return lambda: fit.predict(columns, scale="link")


def _superglm(discrete: bool, task: Task) -> Callable[[], np.ndarray]:
    from superglm import NegativeBinomial, Spline, SuperGLM

    # Its tensor product leaves out the main effects, which the two curves supply.
    model = SuperGLM(
        family=NegativeBinomial("auto") if task.family == "negative_binomial" else task.family,
        features={name: Spline("cr", k=s.size) for s in task.smooths for name in s.columns},
        interactions=[s.columns for s in task.smooths if len(s.columns) == 2],
        selection_penalty=0.0,
        discrete=discrete,
        n_bins=task.bins,
    )
    columns, y = _columns(task), task.frame[task.response].to_numpy(float)
    model.fit_reml(columns, y, runtime_validation="skip")
    link = {"gaussian": np.asarray, "binomial": logit}.get(task.family, np.log)
    return lambda: link(model.predict(columns))


def fitters(task: Task, many_rows: bool) -> dict[str, Fitter]:
    """Name the ways in which the installed packages can fit a task, as their manuals advise."""
    ways = {}
    # gamrs has fREML for these families alone, and advises it on many rows.
    has_freml = task.family in ("poisson", "binomial")
    if not (many_rows and has_freml):
        ways["gamrs REML"] = partial(_gamrs, "REML")
    if has_freml:
        ways["gamrs fREML"] = partial(_gamrs, "fREML")
    # superglm has no curve that multiplies a number.
    if not any(smooth.by for smooth in task.smooths):
        ways["superglm discrete"] = partial(_superglm, True)
        if not many_rows:
            ways["superglm exact"] = partial(_superglm, False)
    return {name: way for name, way in ways.items() if importlib.util.find_spec(name.split()[0])}


@cache
def _worker() -> Pool:
    """Start a process for the peers: compiled code can be stopped in no other way."""
    return multiprocessing.get_context("spawn").Pool(1, warnings.simplefilter, ("ignore",))


_LAST: list[Callable[[], np.ndarray]] = []


def _fit(fitter: Fitter, task: Task) -> float:
    _LAST.clear()
    seconds, predictor = timed(lambda: fitter(task))
    _LAST.append(predictor)
    return seconds


def _last_predictor() -> np.ndarray:
    return _LAST.pop()()


def time_peer(
    fitter: Fitter, task: Task, samples: int, limit: float
) -> tuple[float, np.ndarray] | None:
    """Return the least time and the linear predictor, or None if a fit runs past `limit`."""
    smooths = tuple(Smooth(smooth.columns, WARM_BASIS, smooth.by) for smooth in task.smooths)
    rows = task.frame.sample(min(WARM_ROWS, len(task.frame)), random_state=0)
    warm = partial(_fit, fitter, Task(task.response, smooths, task.family, rows, task.bins))
    seconds = _least_time(partial(_fit, fitter, task), warm, samples, limit)
    return None if seconds is None else (seconds, _worker().apply(_last_predictor))


def time_call(
    call: Callable[[], None], warm: Callable[[], None], samples: int, limit: float
) -> float | None:
    """Return the least time of any call, after a `warm` one; or None if it runs past `limit`."""
    return _least_time(partial(_seconds, call), warm, samples, limit)


def _seconds(call: Callable[[], None]) -> float:
    return timed(call)[0]


def _least_time(
    clocked: Callable[[], float], warm: Callable[[], object], samples: int, limit: float
) -> float | None:
    _worker().apply(warm)
    try:
        return min(_worker().apply_async(clocked).get(limit) for _ in range(samples))
    except multiprocessing.TimeoutError:
        _worker().terminate()
        _worker.cache_clear()
        return None
