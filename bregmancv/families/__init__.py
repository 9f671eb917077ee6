"""Bregman losses, links, and the families made from them."""

from .catalogue import resolve_family, resolve_loss, with_shape
from .family import Family, ModelFamily
from .losses import Loss
from .quantile import Quantile

__all__ = [
    "Family",
    "Loss",
    "ModelFamily",
    "Quantile",
    "resolve_family",
    "resolve_loss",
    "with_shape",
]
