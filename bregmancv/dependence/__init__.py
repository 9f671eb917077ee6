"""Notice dependent rows in a fit's residuals, and say which `groups` would allow for them."""

from .rows import Index, Rows
from .search import dependence_warning

__all__ = ["Index", "Rows", "dependence_warning"]
