"""Notice dependent rows in a fit's residuals, and say which `groups` would allow for them."""

from .fitted import rows_of
from .search import dependence_warning

__all__ = ["dependence_warning", "rows_of"]
