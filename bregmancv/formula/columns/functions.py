"""The names that every formula may use without an import."""

import builtins
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...errors import suggestion
from . import r_functions as r
from .splines import bs, cardinal, ns

_CARDINAL = ("cr", "cc", "cs")
_STATEFUL = ("center", "scale", "standardize", "poly")
_CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
_PYTHON = ("abs", "round", "min", "max", "len", "range", "list", "bool", "int", "float", "str")
_NUMPY = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tan", "floor")


def _identity(values: Any) -> Any:
    return values


BUILT_IN: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in (*_STATEFUL, *_CONTRASTS)},
    **{name: cardinal(name) for name in _CARDINAL},
    **{name: getattr(np, name) for name in _NUMPY},
    **{name: getattr(builtins, name) for name in _PYTHON},
    "bs": bs,
    "C": r.Categorical,
    "I": _identity,
    "np": np,
    "pd": pd,
    "inf": np.inf,
    "pi": np.pi,
    "Inf": np.inf,
    "TRUE": True,
    "FALSE": False,
    "NULL": None,
}
# These take a column as labels, even if they look like numbers.
R_FACTORS: dict[str, Any] = {
    "factor": r.factor,
    "as.factor": r.factor,
    "ordered": r.ordered,
    "relevel": r.relevel,
    "interaction": r.interaction,
}
# Known only when called: otherwise `c` or `cut` is more likely a column that is missing.
R_FUNCTIONS: dict[str, Any] = {
    **R_FACTORS,
    "as.numeric": r.as_numeric,
    "c": r.combine,
    "cut": r.cut,
    "ifelse": r.ifelse,
    "is.na": pd.isna,
    "ns": ns,
    "pmin": r.pmin,
    "pmax": r.pmax,
}
# Known only as a named argument, as in raw=T, for the same reason.
R_FLAGS = {"T": True, "F": False}

# What recipes of the first version meant by these names. Their coefficients depend on it.
FIRST_MEANINGS = {name: TRANSFORMS[name] for name in ("bs", *_CARDINAL)}
# These return as many columns as their arguments ask for.
BASES = (TRANSFORMS["poly"], bs, ns, *(BUILT_IN[name] for name in _CARDINAL))

# What else people who come from R reach for.
ADVICE = {
    **dict.fromkeys(("lo", "lp"), " The smooth terms are s(x), te(a, b) and vc(u, x)."),
    **dict.fromkeys(("mean", "sd"), " Write center(x) or scale(x), which remember the fit."),
    "te": " A surface is a term of its own: y ~ te(a, b).",
    **dict.fromkeys(("ar1", "strata", "cluster"), " It is a term of its own: add it with '+'."),
    "Surv": " It can only be the whole response: Surv(time, event) ~ ...",
    "frailty": " Write (1 | g) for a frailty.",
    "tt": " Write vc(time, x) for an effect that changes with time.",
    "pspline": " Write s(x).",
    **dict.fromkeys(("ti", "t2", "lags"), " It is a term of its own: add it with '+'."),
    "as.integer": " Write as.numeric(x), or np.trunc(x) to drop the fractions.",
    "as.character": " Write factor(g) for labels, or g.astype(float) for a factor's numbers.",
    "as.ordered": " Write ordered(g).",
    "as.logical": " Write I(x != 0).",
    "as.Date": " Write pd.to_datetime(t).",
    "ceiling": " Write np.ceil(x).",
    "seq": " Write np.linspace(first, last, count), or c(1, 2, 3).",
    "rcs": " Write ns(x, df=4) for a natural spline.",
    "paste": " Write interaction(a, b).",
    "NA": " A formula cannot make missing values; for no period, write None.",
}
# For a function that exists, but fails on what R's would take.
MISUSE = {
    "min": " Row by row, write pmin(a, b).",
    "max": " Row by row, write pmax(a, b).",
    "poly": " poly() takes one column; for two, write poly(a, 2) * poly(b, 2).",
}


def advice_on_function(name: str) -> str:
    """Say what to write in place of a function that does not exist."""
    if name in ADVICE:
        return ADVICE[name]
    if callable(vars(np).get(name)):
        return f" Write np.{name}()."
    terms = ("s", "te", "ti", "lags", "vc", "offset", "cbind")
    known = [*BUILT_IN, *R_FUNCTIONS, *terms, "decorrelate"]
    return suggestion(name, known) or " Define or import it first."
