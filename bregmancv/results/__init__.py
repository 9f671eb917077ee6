"""The result of a fit, its summary, its plots and its storage."""

from .comparison import compare
from .error import PredictionError
from .result import SmoothGLMResult
from .storage import load

__all__ = ["PredictionError", "SmoothGLMResult", "compare", "load"]
