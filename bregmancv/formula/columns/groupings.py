"""The levels of random terms, strata and series. A grouping is coded, and never expanded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Ints
from ..tables.coercion import listing
from ..tables.variables import Cell, cross
from ..text.versions import R_MODEL_FRAME
from .arguments import merge_floats
from .binding import Bound
from .evaluation import Memory, Sample, as_variable, evaluate
from .r_functions import Categorical


def code_cells(factors: Sequence[Bound], sample: Sample, memory: Memory) -> tuple[Ints, list[Cell]]:
    """Code the rows by the combinations of some factors' levels."""

    def coded(bound: Bound) -> tuple[Ints, list[Any]]:
        value = evaluate(bound, sample, memory)
        value = value.values if isinstance(value, Categorical) else value
        variable = as_variable(value, bound, sample)
        if variable.kind == "number" and bound.expression.place.version >= R_MODEL_FRAME:
            state = memory.setdefault(f"the levels of {bound.expression.label}", {})
            variable = replace(variable, values=np.asarray(merge_floats(variable.values, state)))
        return variable.coded()

    return cross([coded(bound) for bound in factors])


def level_of(cell: Cell) -> Any:
    """Name a level: by its value, or as "a:b" for a combination."""
    return cell[0] if len(cell) == 1 else ":".join(map(str, cell))


def recode(codes: Ints, cells: list[Cell], fitted: list[Cell]) -> tuple[Ints, list[Cell]]:
    """Code rows by the fitted levels, with -1 for any other. Also return those others."""
    places = {cell: place for place, cell in enumerate(fitted)}
    mapping = np.array([places.get(cell, -1) for cell in cells], dtype=np.intp)
    return mapping[codes], [cell for cell in cells if cell not in places]


def unseen_message(unseen: dict[str, list[Cell]]) -> str:
    """Say which levels of each grouping are new."""
    found = "; ".join(
        f"{listing([level_of(cell) for cell in cells[:9]])} of {variable!r}"
        for variable, cells in unseen.items()
    )
    return (
        f"The fit did not see these levels: {found}. Their random effects were taken as zero, "
        "which gives the population's curve."
    )
