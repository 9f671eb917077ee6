"""Smooth and varying-coefficient GLMs, tuned by cross-validation under any Bregman loss."""

from .errors import BregmanCVError, BregmanCVWarning
from .families import Family, Loss

__version__ = "0.1.0"

__all__ = ["BregmanCVError", "BregmanCVWarning", "Family", "Loss"]
