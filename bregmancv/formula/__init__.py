"""Text and a frame in, a design of plain arrays out. Only this layer knows formulaic.

`text` reads the formula and `tables` the data; `columns` runs the one on the other; `recipes`
repeats that on new data. Each imports only those before it, and `design` calls them in order,
with the help of `sides` and `extensions`.
"""

from .design import Design, build_design
from .recipes.labels import decode_index, encode_index
from .recipes.literals import decode_value, encode_value
from .recipes.recipe import Recipe
from .records import (
    INTERCEPT,
    Columns,
    NewRows,
    RandomDesign,
    SerialDesign,
    SmoothDesign,
    Smoother,
    SurvivalDesign,
)
from .tables.axis import Axis
from .tables.sources import as_series, open_table

__all__ = [
    "INTERCEPT",
    "Axis",
    "Columns",
    "Design",
    "NewRows",
    "RandomDesign",
    "Recipe",
    "SerialDesign",
    "SmoothDesign",
    "Smoother",
    "SurvivalDesign",
    "as_series",
    "build_design",
    "decode_index",
    "decode_value",
    "encode_index",
    "encode_value",
    "open_table",
]
