"""Bregman losses, links, and the families made from them."""

from .catalogue import resolve_family, resolve_loss, with_shape
from .family import Family, ModelFamily
from .losses import Loss

__all__ = ["Family", "Loss", "ModelFamily", "resolve_family", "resolve_loss", "with_shape"]
