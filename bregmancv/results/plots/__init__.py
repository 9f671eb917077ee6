"""The figures of a fit. Importing this imports matplotlib."""

from .diagnostics import plot_diagnostics
from .scores import plot_scores
from .terms import plot_terms

__all__ = ["plot_diagnostics", "plot_scores", "plot_terms"]
