"""What the benchmarks share: the command line, workers, clocks and printing."""

import argparse
import inspect
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import ArrayLike

import bregmancv as bcv

PRESETS = ("accurate", "classic")
METHODS = ("gam", "classic")
# Set by --jobs. It is kept out of joblib's configuration, which the timed fits would follow.
_OPTIONS = {"jobs": -1}


def run_parts(*parts: Callable[..., None]) -> None:
    """Run the parts that the command line names, or all. Their parameters are its options."""
    known = {part.__name__: part for part in parts}
    options = {name: inspect.signature(part).parameters for name, part in known.items()}
    kinds = {key: type(value.default) for some in options.values() for key, value in some.items()}
    parser = argparse.ArgumentParser(description=inspect.getmodule(parts[0]).__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; by default, all")
    parser.add_argument("--jobs", type=int, default=-1, help="processes for whatever is not timed")
    for key, kind in kinds.items():
        defaults = [f"{name}: {some[key].default}" for name, some in options.items() if key in some]
        parser.add_argument(f"--{key}", type=kind, help=", ".join(defaults))
    given = parser.parse_args()
    if unknown := set(given.parts) - known.keys():
        parser.error(f"no part is called {', '.join(unknown)}; choose from {', '.join(known)}")
    _OPTIONS["jobs"] = given.jobs
    # Held-out rows lie beyond the fitted range, and hard designs are meant to raise doubts.
    warnings.simplefilter("ignore", bcv.BregmanCVWarning)
    for name in given.parts or known:
        values = {key: value for key in options[name] if (value := vars(given)[key]) is not None}
        print(f"\n{known[name].__doc__}\n", flush=True)
        known[name](**values)


def workers() -> int:
    """Return the number of processes for work that is not timed."""
    return effective_n_jobs(_OPTIONS["jobs"])


def _quietly(job: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        return job(*arguments)


def in_parallel(job: Callable[..., Any], samples: int, *arguments: Any) -> list[Any]:
    """Call ``job(*arguments, number)`` for each numbered sample."""
    calls = (delayed(_quietly)(job, *arguments, number) for number in range(samples))
    return Parallel(workers())(calls)


def fit_by(
    method: str, formula: str, frame: Any, family: Any, **options: Any
) -> bcv.SmoothGLMResult:
    """Fit by "gam", or by "classic", which is `smooth_glm` with its defaults."""
    if method == "classic":
        return bcv.smooth_glm(formula, frame, family, **options)
    if method != "gam":
        raise SystemExit(f"no method is called {method}; choose gam or classic")
    return bcv.gam(formula, frame, family, **options)


def timed(job: Callable[[], Any], samples: int = 1) -> tuple[float, Any]:
    """Return the least time that a job takes in `samples` runs, and its result."""
    least = np.inf
    for _ in range(samples):
        result, start = None, time.perf_counter()
        result = job()
        least = min(least, time.perf_counter() - start)
    return least, result


def timed_fit(
    formula: str, frame: Any, family: Any, samples: int, method: str = "classic", **options: Any
) -> tuple[float, bcv.SmoothGLMResult]:
    """Time a call from the frame to its fitted values. From two `samples`, it is a warm one."""

    def job() -> bcv.SmoothGLMResult:
        fit = fit_by(method, formula, frame, family, **options)
        _ = fit.fittedvalues
        return fit

    return timed(job, samples)


def against(ours: float, theirs: float) -> str:
    """Show our time, and how many times as fast as the peer that is."""
    return f"{ours:.3g} s, {theirs / ours:.3g}x"


def geometric_mean(values: ArrayLike) -> float:
    """Average ratios."""
    return float(np.exp(np.mean(np.log(values))))


def with_error(values: ArrayLike, digits: int = 1) -> str:
    """Show the mean of independent values, with its Monte Carlo error."""
    values = np.asarray(values, float)
    if len(values) < 2:
        return f"{values[0]:.{digits}f}" if len(values) else ""
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / len(values) ** 0.5:.{digits}f}"


def percent(hits: Iterable[ArrayLike]) -> str:
    """Show a rate in percent, from each sample's hits."""
    return with_error([100 * np.mean(some) for some in hits])


def ratio_of_means(ours: ArrayLike, theirs: ArrayLike) -> str:
    """Show the ratio of two means of paired samples, with its Monte Carlo error."""
    ratio = np.mean(ours) / np.mean(theirs)
    return with_error(ratio + (np.asarray(ours) - ratio * np.asarray(theirs)) / np.mean(theirs), 2)


def mean_ratio(ratios: Sequence[float]) -> str:
    """Show the geometric mean of independent ratios, with its Monte Carlo error."""
    if not len(ratios):
        return ""
    logs = np.log(ratios)
    return with_error(geometric_mean(ratios) * (1 + logs - logs.mean()), 2)


def covers(band: Any, truth: ArrayLike) -> np.ndarray:
    """Tell which of a frame's intervals hold the truth."""
    return ((band["lower"] <= truth) & (truth <= band["upper"])).to_numpy()


def print_row(*cells: object, header: bool = False) -> None:
    """Print a row of a Markdown table, at once."""
    print("| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
