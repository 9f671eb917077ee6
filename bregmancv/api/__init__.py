"""The two fitting functions. Each checks its options, and then calls the stages in order."""

from .local import smooth_glm
from .penalised import gam
from .survey import Survey

__all__ = ["Survey", "gam", "smooth_glm"]
