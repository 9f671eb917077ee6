"""From a formula's design to an engine's problem: drop what is redundant, and whiten the rest."""

from .constants import CONSTANT
from .problem import Assembly, assemble

__all__ = ["CONSTANT", "Assembly", "assemble"]
