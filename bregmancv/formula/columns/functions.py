"""The names that every formula may use without an import."""

import builtins
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

# These return as many columns as their arguments ask for.
BASES = ("poly", "bs", "cr", "cc", "cs")

_STATEFUL = ("center", "scale", "standardize", *BASES)
_CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
_PYTHON = ("abs", "round", "min", "max", "len", "range", "list", "bool", "int", "float", "str")
_NUMPY = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tan", "floor")


@dataclass(frozen=True, eq=False)
class Categorical:
    """What `C()` returns: values marked as a factor, and how to code them."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def _identity(values: Any) -> Any:
    return values


BUILT_IN: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in (*_STATEFUL, *_CONTRASTS)},
    **{name: getattr(np, name) for name in _NUMPY},
    **{name: getattr(builtins, name) for name in _PYTHON},
    "C": Categorical,
    "I": _identity,
    "np": np,
    "pd": pd,
    "inf": np.inf,
    "pi": np.pi,
}

# What people who come from R reach for.
ADVICE = {
    "factor": " Write C(g) for a factor.",
    "as": " Write C(g) for a factor.",
    "c": " Write a list as [1, 2, 3].",
    "ifelse": " Write np.where(condition, a, b).",
    "ns": " Write cr(x, df=4) for a natural spline.",
    **dict.fromkeys(("lo", "lp"), " The smooth terms are s(x), te(a, b) and vc(u, x)."),
    "te": " A surface is a term of its own: y ~ te(a, b).",
    "ti": " Write s(a) + s(b) + te(a, b) for a surface beside its margins.",
    "t2": " Write te(a, b) for a surface.",
}
