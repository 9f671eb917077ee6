"""Smooth and varying-coefficient GLMs, tuned by cross-validation under any Bregman loss."""

import importlib
from types import ModuleType

from . import datasets, theory
from .api import Survey, gam, smooth_glm
from .control import Control
from .errors import BregmanCVError, BregmanCVWarning
from .families import Family, Loss, Quantile
from .results import SmoothGLMResult, anova, compare, load, table
from .version import __version__ as __version__

__all__ = [
    "BregmanCVError",
    "BregmanCVWarning",
    "Control",
    "Family",
    "Loss",
    "Quantile",
    "SmoothGLMResult",
    "Survey",
    "anova",
    "compare",
    "datasets",
    "gam",
    "load",
    "smooth_glm",
    "table",
    "theory",
]


def __getattr__(name: str) -> ModuleType:
    # scikit-learn is optional, and slow to import.
    if name == "sklearn":
        return importlib.import_module(".sklearn", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
