"""Distributions with several parameters, each with a linear predictor. One file holds each."""

from .base import Density, Distribution, Pairs, Parameter
from .catalogue import (
    DensityFamily,
    check_parameters,
    family_of,
    find_density,
    has_levels,
    needs_density,
)

__all__ = [
    "Density",
    "DensityFamily",
    "Distribution",
    "Pairs",
    "Parameter",
    "check_parameters",
    "family_of",
    "find_density",
    "has_levels",
    "needs_density",
]
