"""Distributions with several parameters, each with a linear predictor. One file holds each."""

from .base import Density
from .catalogue import check_parameters, find_density, has_levels, needs_density, of_numbers

__all__ = [
    "Density",
    "check_parameters",
    "find_density",
    "has_levels",
    "needs_density",
    "of_numbers",
]
