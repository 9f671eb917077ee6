"""The figures of a fit. Importing this imports matplotlib."""

from .curves import plot_curves
from .diagnostics import plot_diagnostics
from .scores import plot_scores

__all__ = ["plot_curves", "plot_diagnostics", "plot_scores"]
