"""The result of a fit, its summary, its plots and its storage."""

from .quality.error import PredictionError
from .result import SmoothGLMResult
from .several import compare, table
from .storage import load

__all__ = ["PredictionError", "SmoothGLMResult", "compare", "load", "table"]
