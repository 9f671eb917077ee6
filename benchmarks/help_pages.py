"""How many of the models in mgcv's help pages run here, with their formulas pasted as they are.

help_pages.R runs the examples of the installed mgcv, and its fits are kept in the cache. The
family and the arguments are translated as docs/from-r.md says; mgcv's tuning is left out.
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
import pandas as pd
from statsmodels.genmod import families

import bregmancv as bcv

from .common import print_row
from .peers import cache_folder

PAGE_SECONDS, MODEL_SECONDS = 600, 120
FAMILIES = {
    "gaussian": "gaussian",
    "binomial": "binomial",
    "poisson": "poisson",
    "quasibinomial": "quasibinomial",
    "quasipoisson": "quasipoisson",
    "Gamma": "gamma",
    "inverse.gaussian": "inverse_gaussian",
    "nb": "negative_binomial",
    "tw": "tweedie",
    "scat": "student_t",
    "betar": "beta",
    "gaulss": "gaussian",
    "cnorm": "gaussian",
    "cpois": "poisson",
}
# mgcv calls the link of these "identity", whatever their linear predictor means.
OWN_LINKS = {"gammals": "gamma", "ocat": "ordinal", "multinom": "multinomial", "cox.ph": None}
OWN_LINKS |= {"clog": "loglogistic", "ziplss": "poisson"}
# What takes the limits of a censored response to ours, which are open below and closed above.
LIMITS = {"cnorm": np.positive, "clog": np.exp, "cpois": np.floor}
# Their linear predictors have no level of their own.
CENTRED = ("ocat", "cox.ph")
TRANSLATED = {"weights", "offset", "subset", "gamma", "random", "correlation", "rho", "AR.start"}
STATUSES = ("ran", "refused by a verb", "refused", "crashed")

# One call of mgcv, as `describe` in help_pages.R writes it.
Model = dict[str, Any]
Columns = dict[str, Any]


class NoTranslationError(Exception):
    """The call has a family or an argument with no counterpart here."""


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


def _array(coded: dict[str, Any]) -> Any:
    """Read a factor, a vector or a matrix."""
    values = coded["values"]
    if coded["kind"] == "factor":
        return pd.Categorical.from_codes(values, coded["levels"], ordered=coded["ordered"])
    if coded["kind"] == "numeric":
        values = [np.nan if x == "NA" else float(x) if isinstance(x, str) else x for x in values]
    return np.reshape(values, coded["shape"], order="F")


def _object(coded: dict[str, Any]) -> Any:
    """Read an object that a formula names, as someone would write it in Python."""
    if coded["kind"] == "none":
        return None
    if coded["kind"] == "list":
        items = [_object(item) for item in coded["values"]]
        return dict(zip(coded["names"], items, strict=True)) if coded["names"] else items
    values = _array(coded)
    if values.ndim > 1:
        return values
    return values.tolist() if len(values) != 1 else values.tolist()[0]


def _columns(model: Model) -> Columns:
    """Return the variables, and the arguments with a value for each row, as in `mgcv_weights`."""
    columns = {name: _array(coded) for name, coded in model["variables"].items()}
    given = {name: _array(coded) for name, coded in dict(model["by_row"]).items()}
    subset = given.pop("subset", None)
    columns |= {f"mgcv_{name.replace('.', '_')}": values for name, values in given.items()}
    if subset is None:
        return columns
    rows = subset if subset.dtype == bool else subset - 1
    return {name: values[rows] for name, values in columns.items()}


def _data(columns: Columns) -> pd.DataFrame | Columns:
    return columns if any(x.ndim > 1 for x in columns.values()) else pd.DataFrame(columns)


def _family(name: str, link: str, shape: float | None) -> dict[str, Any]:
    """Return the arguments of `gam` that stand for an R family."""
    if name in OWN_LINKS:
        return {"family": OWN_LINKS[name]}
    if name in FAMILIES and link == "1/mu^2":
        return {"family": families.InverseGaussian()}
    if name in FAMILIES:
        return {"family": FAMILIES[name], "link": link}
    if name == "negbin":
        return {"family": families.NegativeBinomial(_link(link), alpha=1 / shape)}
    if name == "Tweedie":
        return {"family": families.Tweedie(_link(link), var_power=shape)}
    raise NoTranslationError(f"{name!r} is a family with no counterpart here.")


def _link(name: str) -> families.links.Link:
    if name.startswith("mu^"):
        return families.links.Power(float(name.removeprefix("mu^")))
    return getattr(families.links, {"inverse": "InversePower"}.get(name, name.title()))()


def _cox_formula(formula: str, columns: Columns) -> str:
    """Move the events from the weights to the response, and any strata to the terms."""
    response, terms = formula.split(" ~ ")
    if stratified := re.fullmatch(r"cbind\((.+), (.+)\)", response):
        response, terms = stratified[1], f"{terms} + strata({stratified[2]})"
    events = ", mgcv_weights" if "mgcv_weights" in columns else ""
    return f"Surv({response}{events}) ~ {terms}"


def _censored_formula(formula: str, columns: Columns, family: str) -> str:
    """Put two columns of limits in place of a response's matrix. A missing limit is an open end."""
    response, terms = formula.split(" ~ ")
    if columns[response].ndim == 1:
        return formula
    ends = np.sort(columns.pop(response), axis=1)
    columns["low"], columns["high"] = np.where(np.isinf(ends), np.nan, LIMITS[family](ends)).T
    return f"Surv(low, high, type='interval2') ~ {terms}"


def _random_terms(model: Model) -> list[str]:
    """Write gamm's `random=`, in which each grouping is nested in those before it."""
    random = dict(model["random"])
    groups = [":".join(list(random)[: depth + 1]) for depth in range(len(random))]
    return [f"({terms} | {group})" for terms, group in zip(random.values(), groups, strict=True)]


def _serial_terms(model: Model, columns: Columns) -> list[str]:
    """Write `correlation=` or `rho=`. Where the order of the rows is the time, add that column."""
    if not model["correlation"] and not model["rho"]:
        return []
    correlation = model["correlation"] or {"name": "corAR1", "form": "1"}
    if correlation["name"] not in ("corAR1", "corCAR1"):
        raise NoTranslationError(f"{correlation['name']!r} is a correlation that no term here has.")
    index, _, series = correlation["form"].partition(" | ")
    groups = series.split("/") if series else list(model["random"])
    if "mgcv_AR_start" in columns:
        columns["series"], groups = np.cumsum(columns["mgcv_AR_start"]), ["series"]
    if index == "1":
        rows = pd.Series(range(len(next(iter(columns.values())))))
        if groups:
            rows = rows.groupby([columns[name] for name in groups], observed=True).cumcount()
        index, columns["place"] = "place", rows.to_numpy()
    return [f"ar1({index} | {':'.join(groups)})" if groups else f"ar1({index})"]


def _formula(model: Model, columns: Columns) -> str | list[str]:
    """Return mgcv's formula, with the terms that stand for its other arguments."""
    first, *further = model["formulas"]
    family = model["family"]["name"]
    if family == "cox.ph":
        first = _cox_formula(first, columns)
    if family in LIMITS:
        first = _censored_formula(first, columns, family)
    if family == "multinom":
        if {formula.partition("~")[2].strip() for formula in further} - {first.split(" ~ ")[1]}:
            raise NoTranslationError("The levels of a multinomial here share one formula.")
        further = []
    offset = ["offset(mgcv_offset)"] if "mgcv_offset" in columns else []
    first = " + ".join([first, *offset, *_random_terms(model), *_serial_terms(model, columns)])
    second = "hurdle" if family == "ziplss" else "scale"
    return [first, f"{second} ~ {further[0].partition('~')[2].strip()}"] if further else first


def fit_model(model: Model, columns: Columns) -> bcv.SmoothGLMResult:
    """Call `gam` from a frame whose variables are the objects that the formula names."""
    options = _family(**model["family"])
    options["formula"] = _formula(model, columns)
    options["data"] = _data(columns)
    if "mgcv_weights" in columns and model["family"]["name"] != "cox.ph":
        options["weights"] = "mgcv_weights"
    if model["gamma"]:
        options["penalty_factor"] = model["gamma"]
    names = {name: _object(coded) for name, coded in dict(model["objects"]).items()}
    return eval("_gam(**_options)", {**names, "_gam": bcv.gam, "_options": options})


def _gap(model: Model, fit: bcv.SmoothGLMResult, columns: Columns) -> float:
    """Return the RMS difference of the linear predictors, over mgcv's RMS standard error."""
    # gamm's predictions leave out the effects of `random=`, and mgcv's leave out `offset=`.
    shared = {name: values for name, values in columns.items() if name not in model["random"]}
    ours = np.asarray(fit.predict(_data(shared), type="link"), float)
    ours = ours.reshape(len(ours), -1) - np.reshape(columns.get("mgcv_offset", 0), (-1, 1))
    ours = np.delete(ours, model["dropped"], axis=0)
    theirs, se = (_array(model[key]).reshape(len(ours), -1) for key in ("eta", "se"))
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
    columns, step = _columns(model), "gam"
    try:
        with _time_limit(MODEL_SECONDS):
            fit = fit_model(model, columns)
            step = "summary"
            str(fit.summary())
            step = "predict"
            fit.predict(_data(columns))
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
