"""The two fitting functions. Each checks its options, and then calls the stages in order."""

from .local import smooth_glm
from .penalised import gam

__all__ = ["gam", "smooth_glm"]
