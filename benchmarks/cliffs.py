"""Where does a fit, or a verb, take far more time or memory than its size would suggest?

Each cell of the conformance test is a family with a feature. It is fitted to simulated rows, and
every verb is asked of it. Then one thing at a time is made ten times as large. A step that passes
`--limit` seconds is interrupted as Ctrl-C would. Each step runs in a forked process, so that none
gains from what another has worked out. It needs Linux.
"""

import importlib
import os
import pickle
import re
import signal
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bregmancv as bcv
from tests.conformance.models import FAMILIES, FEATURES, IDS, WAYS, simulated

from .common import in_parallel, print_row, run_parts
from .memory import resident

# Times are compared only above this many seconds, since a fork's first steps are slow.
NOTICED = 0.1
# The features whose size is set by the levels of `id`, or by those of `g`.
WITH_LEVELS = ("random", "curves", "areas", "groups", "survey", "varying", "interaction")
WITH_CLASSES = ("ordinal", "multinomial", "competing")


def _save(fit: bcv.SmoothGLMResult, data: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit"), data=data)
        bcv.load(Path(folder, "fit"))


# Verbs that share all their work are asked once. The first two have a target of their own.
VERBS: dict[str, Callable[[bcv.SmoothGLMResult, pd.DataFrame], object]] = {
    "summary": lambda fit, _: str(fit.summary()),
    "predict_frame": lambda fit, data: fit.predict_frame(data),
    "prediction_error": lambda fit, _: fit.prediction_error(),
    "prediction interval": lambda fit, data: fit.predict_frame(data, interval="prediction"),
    "survival": lambda fit, data: fit.predict_frame(data, "survival", times=[0.2, 0.6]),
    "curves": lambda fit, _: fit.curves(band="simultaneous"),
    "effect": lambda fit, _: fit.effect("x"),
    "contrast": lambda fit, _: fit.contrast({"z": 1}, {"z": 0}, type="response"),
    "slopes": lambda fit, _: fit.slopes("z"),
    "rmst": lambda fit, _: fit.effect("time", at=[0.6], type="rmst"),
    "anova": lambda fit, _: fit.anova(),
    "concurvity": lambda fit, _: fit.concurvity(),
    "validate": lambda fit, _: fit.validate(),
    "quantiles": lambda fit, data: fit.quantiles(0.7, data),
    "zscores": lambda fit, data: fit.zscores(data),
    "draws": lambda fit, data: fit.draws(100, data),
    "simulate": lambda fit, data: fit.simulate(10, data),
    "plot": lambda fit, _: plt.close(fit.plot()),
    "plot_diagnostics": lambda fit, _: plt.close(fit.plot_diagnostics()),
    "save": lambda fit, _: _save(fit, True),
    "save without rows": lambda fit, _: _save(fit, False),
}


@dataclass(frozen=True)
class Cell:
    """A family with a feature, at some size."""

    family: str
    feature: str
    rows: int
    # Those of `id`. The factor `g` has a tenth as many.
    levels: int = IDS
    # Curves beside the feature's own terms.
    terms: int = 0
    classes: int = 0
    strata: int = 0

    def __str__(self) -> str:
        return f"{self.family} with {self.feature}"

    def frame(self) -> pd.DataFrame:
        """Simulate its rows."""
        data = simulated(FEATURES[self.feature].truth, self.rows, self.levels)
        random = np.random.default_rng(5)
        data = data.assign(
            **{f"x{n}": random.random(self.rows) for n in range(self.terms)},
            g=[f"g{n}" for n in random.integers(self.levels // 10, size=self.rows)],
            stratum=data["id"] % max(self.strata, 2),
        )
        if self.classes:
            names, codes = ["censored", *map(str, range(self.classes))], data["seen"].astype(int)
            causes = codes * random.integers(1, self.classes + 1, self.rows)
            data["cause"] = pd.Categorical.from_codes(causes, names)
            data["grade"] = pd.qcut(data["real"] + random.normal(size=self.rows), self.classes)
            data["grade"] = data["grade"].cat.codes
        return data

    def call(self, data: pd.DataFrame) -> Callable[[], bcv.SmoothGLMResult]:
        """Return the call that fits it."""
        feature, (_, response, family, *further) = FEATURES[self.feature], FAMILIES[self.family]
        terms = feature.terms + "".join(f" + s(x{n})" for n in range(self.terms))
        options = feature.options
        if self.feature == "survey":
            options = {"survey": bcv.Survey("w", "id", "stratum")}
        elif self.strata:
            terms += " + strata(stratum)"
        if self.feature == "dask":
            import dask.dataframe

            with dask.config.set({"dataframe.convert-string": False}):
                data = dask.dataframe.from_pandas(data, 2)
        formulas = [f"{response} ~ {terms}", *further]
        return partial(_fit, formulas, data, family, self.levels, options)

    def grown(self) -> Iterator[tuple[str, "Cell", "Cell"]]:
        """Name each thing that can grow, with the cell before and after."""
        yield "rows", self, replace(self, rows=10 * self.rows)
        # Larger models have more rows, so that the data can bear them.
        large = replace(self, rows=4 * self.rows)
        if self.feature == "curve":
            yield "terms", replace(large, terms=1), replace(large, terms=19)
        if self.feature in WITH_LEVELS and self.family in (*WAYS, "gaussian", "binomial"):
            yield "levels", replace(large, levels=40), replace(large, levels=400)
        if self.family in WITH_CLASSES and self.feature in ("curve", "random"):
            yield "classes", replace(large, classes=3), replace(large, classes=30)
        stratified = FAMILIES[self.family][0] == "Cox" and self.feature in ("curve", "groups")
        if stratified or self.feature == "survey":
            large = replace(large, levels=400)
            yield "strata", replace(large, strata=10), replace(large, strata=100)


def _fit(
    formulas: list[str], data: Any, family: Any, levels: int, options: dict
) -> bcv.SmoothGLMResult:
    # The formula finds its map here.
    RING = {n: [(n - 1) % levels, (n + 1) % levels] for n in range(levels)}  # noqa: F841
    return bcv.gam(formulas, data, family, **options)


@dataclass(frozen=True)
class Cost:
    """What a step took. One that was stopped has the `late` seconds that it took to stop."""

    seconds: float
    megabytes: float
    late: float | None = None
    error: str = ""

    def __str__(self) -> str:
        over = "over " * (self.late is not None)
        return self.error or f"{over}{self.seconds:.3g} s, {self.megabytes:.0f} MB"

    @property
    def stands_out(self) -> bool:
        """Whether it is worth reporting as the benchmark runs."""
        return self.seconds > 1 or self.megabytes > 200 or bool(self.error)


Costs = dict[str, Cost]


def _measured(job: Callable[[], Any], limit: float) -> tuple[Cost | None, Any]:
    """Run a job under the clock. One that is refused has no cost."""
    Path("/proc/self/clear_refs").write_text("5")
    before, start, result, late, error = resident("VmRSS"), time.perf_counter(), None, None, ""
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        result = job()
    except bcv.BregmanCVError:
        return None, None
    except KeyboardInterrupt:
        late = time.perf_counter() - start - limit
    except Exception as raised:
        error = repr(raised)[:80]
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    seconds = min(time.perf_counter() - start, limit)
    return Cost(seconds, 1e3 * (resident("VmHWM") - before), late, error), result


def _forked(job: Callable[[], Any]) -> Any:
    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            with open(writer, "wb") as pipe:
                pickle.dump(job(), pipe)
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        answer = pipe.read()
    os.waitpid(child, 0)
    return pickle.loads(answer)


def _costs(cell: Cell, limit: float) -> Costs:
    """Measure the fit, and each verb that it has."""
    data = cell.frame()
    cost, fit = _measured(cell.call(data), limit)
    costs = {"fit": cost}

    def of_verb(name: str) -> Cost | None:
        if name == "summary":
            # Its target leaves out the refits, which the prediction error has to itself.
            _measured(fit.prediction_error, limit)
        return _measured(partial(VERBS[name], fit, data), limit)[0]

    for name in VERBS if fit is not None else ():
        costs[name] = _forked(partial(of_verb, name))
    return {name: cost for name, cost in costs.items() if cost is not None}


@cache
def _warm_up() -> None:
    """Import and compile what a first call would."""
    warnings.filterwarnings("ignore", ".*fork")
    for family, feature, rows in [
        ("poisson", "random", 300),
        ("cox", "surface", 300),
        ("gaussian, scale", "ar1", 300),
        ("quantile", "areas", 300),
        ("binomial", "curve", 300_000),
    ]:
        data = (cell := Cell(family, feature, rows)).frame()
        fit = cell.call(data)()
        for verb in VERBS.values():
            _measured(partial(verb, fit, data[:300]), 60)
    import dask.dataframe

    # A fork would inherit a pool with no threads in it.
    dask.config.set(scheduler="synchronous")


def _cells(rows: int, only: str, every: int) -> list[Cell]:
    cells = [Cell(family, name, rows) for name in FEATURES for family in FEATURES[name].families]
    return [cell for cell in cells if re.search(only, f"{cell.family} with {cell.feature}")][
        ::every
    ]


def _worst(title: str, found: list[tuple], most: float, shown: int) -> None:
    """List the steps whose figure, which comes first, is largest."""
    over = sum(figure > most for figure, *_ in found)
    print(f"\n{title}: {over} of {len(found)} are over {most:g}.\n")
    print_row("figure", "model", "size", "step", "took", header=True)
    for figure, *about in sorted(found, key=lambda one: -one[0])[:shown]:
        print_row(f"{figure:.3g}", *about)


def _grow(cells: list[Cell], limit: float, number: int) -> list[tuple[str, Cell, Costs, Costs]]:
    """Measure one cell before and after each thing grows."""
    _warm_up()
    found = []
    for what, *pair in cells[number].grown():
        before, after = (_forked(partial(_costs, one, limit)) for one in pair)
        slow = [f"{step} {cost}" for step, cost in after.items() if cost.stands_out]
        print(f"{cells[number]}, more {what}", *slow, sep="; ", file=sys.stderr)
        found.append((what, pair[1], before, after))
    return found


def cliffs(
    rows: int = 1000, limit: float = 20.0, only: str = "", every: int = 1, shown: int = 15
) -> None:
    """List the worst of the cells whose names, such as "beta with ar1", match `--only`."""
    cells = _cells(rows, only, every)
    growth, verbs, memory, times, stops, errors = defaultdict(list), [], [], [], [], []
    for what, cell, before, after in chain(*in_parallel(_grow, len(cells), cells, limit)):
        for step, cost in after.items():
            about = cell, f"{getattr(cell, what):,} {what}", step, cost
            if step in before:
                growth[what].append((cost.seconds / max(before[step].seconds, NOTICED), *about))
            if step in ("summary", "predict_frame"):
                verbs.append((cost.seconds / max(after["fit"].seconds, NOTICED), *about))
                memory.append((cost.megabytes, *about))
            times.append((cost.seconds, *about))
            stops += [(cost.late, *about)] * (cost.late is not None)
            errors += [(cost.megabytes, *about)] * bool(cost.error or cost.megabytes > 200)
    for what, found in growth.items():
        _worst(f"Time, over that with a tenth of the {what}", found, 15, shown)
    _worst("A summary, or predictions with errors: time over the fit's", verbs, 3, shown)
    _worst("Their further memory, in MB", memory, 200, shown)
    _worst("Any step: seconds", times, 2, shown)
    _worst("Any step that crashed, or took much memory: MB", errors, 200, shown)
    _worst("Seconds that an interrupt took to stop a step", stops, 1, shown)


if __name__ == "__main__":
    # Workers find the functions by this module's own name, and so warm up only once.
    run_parts(importlib.import_module(__spec__.name).cliffs)
