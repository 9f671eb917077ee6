"""How many of the models in mgcv's help pages run here, with their formulas pasted as they are.

help_pages.R runs the examples of the installed mgcv, and its fits are kept in the cache.
"""

import argparse
import json
import re
import shutil
import signal
import subprocess
import time
import traceback
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import bregmancv as bcv

from .common import print_row
from .mgcv_calls import (
    TRANSLATED,
    Columns,
    Model,
    NoTranslationError,
    as_data,
    fit_model,
    read_array,
    read_columns,
)
from .peers import cache_folder

PAGE_SECONDS, MODEL_SECONDS = 600, 120
# Their linear predictors have no level of their own.
CENTRED = ("ocat", "cox.ph")
STATUSES = ("ran", "refused by a verb", "refused", "crashed")


class OutOfTime(BaseException):
    """A model took too long. No handler of ordinary errors may swallow this."""


@dataclass
class Outcome:
    """What became of a model. `gap` is the distance from mgcv's fit, in its standard errors."""

    page: str
    number: int
    formula: str
    family: str
    left_out: list[str]
    status: str = "ran"
    message: str = ""
    seconds: float = 0.0
    gap: float = np.nan
    warned: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"{self.page} {self.number}"


def _run_r(*arguments: Any, **options: Any) -> None:
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), *arguments], check=True, **options)


def _folder() -> Path:
    folder = cache_folder() / "help_pages"
    folder.mkdir(exist_ok=True)
    return folder


def pages() -> dict[str, int]:
    """Return the number of models in each page that has any."""
    path = _folder() / "pages.json"
    if not path.exists():
        _run_r(_folder())
    return json.loads(path.read_text())


def models(page: str) -> Iterator[tuple[int, Model | None]]:
    """Yield a page's models by number, with None for one that R did not fit."""
    folder = _folder() / page
    if not (folder / "log").exists():
        _run_page(folder)
    for number in range(1, pages()[page] + 1):
        path = folder / f"{number}.json"
        yield number, json.loads(path.read_text()) if path.exists() else None


def _run_page(folder: Path) -> None:
    """Run a page in R. The models that it fits within the time limit are kept."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    partial = folder / "log.partial"
    with partial.open("w") as log, suppress(subprocess.TimeoutExpired):
        _run_r(folder.parent, folder.name, stdout=log, stderr=log, timeout=PAGE_SECONDS)
    partial.rename(folder / "log")


def _gap(model: Model, fit: bcv.SmoothGLMResult, columns: Columns) -> float:
    """Return the RMS difference of the linear predictors, over mgcv's RMS standard error."""
    # gamm's predictions leave out the effects of `random=`, and mgcv's leave out `offset=`.
    shared = {name: values for name, values in columns.items() if name not in model["random"]}
    ours = np.asarray(fit.predict(as_data(shared), type="link"), float)
    ours = ours.reshape(len(ours), -1) - np.reshape(columns.get("mgcv_offset", 0), (-1, 1))
    ours = np.delete(ours, model["dropped"], axis=0)
    theirs, se = (read_array(model[key]).reshape(len(ours), -1) for key in ("eta", "se"))
    compared = slice(None) if model["family"]["name"] == "multinom" else slice(1)
    difference = ours[:, compared] - theirs[:, compared]
    if model["family"]["name"] in CENTRED:
        difference -= difference.mean()
    return float(np.sqrt(np.mean(difference**2) / np.mean(se[:, compared] ** 2)))


@contextmanager
def _time_limit(seconds: int) -> Iterator[None]:
    def stop(*_: Any) -> None:
        raise OutOfTime(f"over {seconds} s")

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


def _last_line(error: BaseException) -> str:
    """Show an error with the place where it last passed through the package."""
    frames = traceback.extract_tb(error.__traceback__)
    package = Path(bcv.__file__).parent
    inside = [frame for frame in frames if package in Path(frame.filename).parents]
    place = (inside or frames)[-1]
    return f"{type(error).__name__}: {error} ({Path(place.filename).name}:{place.lineno})"


def _attempt(model: Model, outcome: Outcome) -> None:
    """Fit a model and use it, and note how far that gets."""
    columns, step = read_columns(model), "gam"
    try:
        with _time_limit(MODEL_SECONDS):
            fit = fit_model(model, columns)
            step = "summary"
            str(fit.summary())
            step = "predict"
            fit.predict(as_data(columns))
            outcome.gap = _gap(model, fit, columns)
            step = "plot"
            fit.plot().canvas.draw()
    except (bcv.BregmanCVError, NoTranslationError) as error:
        outcome.status = "refused" if step == "gam" else "refused by a verb"
        outcome.message = str(error) if step == "gam" else f"{step}: {error}"
    except (Exception, OutOfTime) as error:
        outcome.status, outcome.message = "crashed", f"{step}: {_last_line(error)}"
    plt.close("all")


def try_model(page: str, number: int, model: Model) -> Outcome:
    """Return what becomes of a model, with its time and warnings."""
    left_out = [name for name in model["arguments"] if name not in TRANSLATED]
    outcome = Outcome(page, number, ", ".join(model["formulas"]), model["family"]["name"], left_out)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        _attempt(model, outcome)
    outcome.seconds = time.perf_counter() - start
    outcome.warned = list(dict.fromkeys(str(warning.message) for warning in caught))
    return outcome


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _print_outcome(outcome: Outcome) -> None:
    gap = f", gap {outcome.gap:.2f}" if np.isfinite(outcome.gap) else ""
    head = f"{outcome.name}: {outcome.status}, {outcome.seconds:.1f} s{gap}"
    notes = [outcome.message, *(f"warning: {text}" for text in outcome.warned)]
    parts = [head, f"{outcome.formula} [{outcome.family}]", *filter(None, notes)]
    print(_one_line(" | ".join(parts)), flush=True)


def _print_totals(outcomes: list[Outcome], unfitted: list[str]) -> None:
    print(f"\n{len(outcomes)} models in {len({outcome.page for outcome in outcomes})} pages\n")
    counts = Counter(outcome.status for outcome in outcomes)
    print_row("outcome", "models", "share", header=True)
    for status in STATUSES:
        print_row(status, counts[status], f"{counts[status] / len(outcomes):.0%}")
    if unfitted:
        print(f"\nNot counted, since R did not fit them: {', '.join(unfitted)}.")


def _gist(message: str) -> str:
    """Drop what is particular to a model, so that refusals for one reason fall together."""
    return re.sub(r"^(\w+: )?'[^']*'|\d+", "", message.partition("\n")[0])


def _print_refusals(outcomes: list[Outcome], status: str) -> None:
    groups = defaultdict(list)
    for outcome in outcomes:
        if outcome.status == status:
            groups[_gist(outcome.message)].append(outcome)
    if not groups:
        return
    print(f"\n{status.capitalize()}\n")
    print_row("models", "message of the first", "its formula", "pages", header=True)
    for group in sorted(groups.values(), key=len, reverse=True):
        names = ", ".join(dict.fromkeys(outcome.page for outcome in group))
        print_row(len(group), group[0].message.partition("\n")[0], group[0].formula, names)


def _print_crashes(outcomes: list[Outcome]) -> None:
    if crashed := [outcome for outcome in outcomes if outcome.status == "crashed"]:
        print("\nCrashed\n")
        print_row("model", "formula", "error", header=True)
        for outcome in crashed:
            print_row(outcome.name, outcome.formula, _one_line(outcome.message))


def _print_gaps(outcomes: list[Outcome]) -> None:
    ran = [outcome for outcome in outcomes if outcome.status == "ran"]
    if not ran:
        return
    # A prediction that is NaN counts as the worst.
    gaps = np.nan_to_num([outcome.gap for outcome in ran], nan=np.inf, posinf=np.inf)
    print("\nWhere the fits part: the RMS difference of the linear predictors, in units of mgcv's")
    print(f"RMS standard error. The median is {np.median(gaps):.2f}.\n")
    print_row("model", "gap", "formula", "family", "arguments left out", header=True)
    for worst in (ran[place] for place in np.argsort(-gaps)[:10]):
        left_out = ", ".join(worst.left_out)
        print_row(worst.name, f"{worst.gap:.2f}", worst.formula, worst.family, left_out)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", nargs="+", metavar="NAME", help="by default, all")
    parser.add_argument("--formula", default="", metavar="TEXT", help="only formulas that hold it")
    parser.add_argument("--verbose", action="store_true", help="print a line for each model")
    given = parser.parse_args()
    if unknown := set(given.pages or ()) - pages().keys():
        parser.error(f"no page is called {', '.join(unknown)}; choose from {', '.join(pages())}")
    return given


def _holds(model: Model, text: str) -> bool:
    """Tell whether a model's formulas hold the text, whatever the spaces and kind of quote."""
    plain = str.maketrans("'", '"', " ")
    return any(text.translate(plain) in formula.translate(plain) for formula in model["formulas"])


def main() -> None:
    """Try the models that the command line selects, and report."""
    given, outcomes, unfitted = _options(), [], []
    plt.switch_backend("Agg")
    for page in given.pages or pages():
        for number, model in models(page):
            if model is None:
                unfitted.append(f"{page} {number}")
            elif _holds(model, given.formula):
                outcomes.append(try_model(page, number, model))
                if given.verbose:
                    _print_outcome(outcomes[-1])
    if not outcomes:
        raise SystemExit("no model is selected")
    _print_totals(outcomes, unfitted)
    _print_refusals(outcomes, "refused")
    _print_refusals(outcomes, "refused by a verb")
    _print_crashes(outcomes)
    _print_gaps(outcomes)


if __name__ == "__main__":
    main()
