"""Text and a frame in, a design of plain arrays out. Only this layer knows formulaic."""

from .axis import Axis
from .design import Design, build_design
from .labels import decode_index, encode_index
from .recipe import Recipe
from .records import Columns, NewRows, SmoothDesign, Smoother

__all__ = [
    "Axis",
    "Columns",
    "Design",
    "NewRows",
    "Recipe",
    "SmoothDesign",
    "Smoother",
    "build_design",
    "decode_index",
    "encode_index",
]
