"""The figures of a fit. Importing this imports matplotlib."""

from .diagnostics import plot_diagnostics
from .effects import plot_contrast, plot_effect, plot_slopes
from .scores import plot_scores
from .terms import plot_terms

__all__ = [
    "plot_contrast",
    "plot_diagnostics",
    "plot_effect",
    "plot_scores",
    "plot_slopes",
    "plot_terms",
]
