"""The result of a fit, its summary, its plots and its storage."""

from .quality.error import PredictionError
from .result import SmoothGLMResult
from .several import anova, compare, table
from .storage import load

__all__ = ["PredictionError", "SmoothGLMResult", "anova", "compare", "load", "table"]
