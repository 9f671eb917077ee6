"""Translate a call of mgcv, as help_pages.R records it, into one of `gam`.

The family and the arguments follow docs/from-r.md. mgcv's tuning is left out.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import bregmancv as bcv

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
TRANSLATED = {"weights", "offset", "subset", "gamma", "random", "correlation", "rho", "AR.start"}
# One call of mgcv, as `describe` in help_pages.R writes it.
Model = dict[str, Any]
Columns = dict[str, Any]


class NoTranslationError(Exception):
    """The call has a family or an argument with no counterpart here."""


def read_array(coded: dict[str, Any]) -> Any:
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
    values = read_array(coded)
    if values.ndim > 1:
        return values
    return values.tolist() if len(values) != 1 else values.tolist()[0]


def read_columns(model: Model) -> Columns:
    """Return the variables, and the arguments with a value for each row, as in `mgcv_weights`."""
    columns = {name: read_array(coded) for name, coded in model["variables"].items()}
    given = {name: read_array(coded) for name, coded in dict(model["by_row"]).items()}
    subset = given.pop("subset", None)
    columns |= {f"mgcv_{name.replace('.', '_')}": values for name, values in given.items()}
    if subset is None:
        return columns
    rows = subset if subset.dtype == bool else subset - 1
    return {name: values[rows] for name, values in columns.items()}


def as_data(columns: Columns) -> pd.DataFrame | Columns:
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
    options["data"] = as_data(columns)
    if "mgcv_weights" in columns and model["family"]["name"] != "cox.ph":
        options["weights"] = "mgcv_weights"
    if model["gamma"]:
        options["penalty_factor"] = model["gamma"]
    names = {name: _object(coded) for name, coded in dict(model["objects"]).items()}
    return eval("_gam(**_options)", {**names, "_gam": bcv.gam, "_options": options})
