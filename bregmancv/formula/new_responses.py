"""The response of new rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Flags, Floats, Ints
from ..errors import BregmanCVError
from .columns.levels import read_levels
from .columns.response import read_response
from .sides import read_side
from .tables.coercion import unseen_level
from .tables.rows import complete_rows
from .tables.sources import open_table
from .text.parser import own_functions, parse


def new_responses(
    formula: str, data: Any, context: Mapping[str, Any], levels: Sequence[Any], positive: str | None
) -> tuple[Floats, Flags]:
    """Code each row's response as the fit did, by its `levels` or its `positive` one.

    Also flag the rows that have one. The others have NaN.
    """
    table, sides = open_table(data), parse(formula, own_functions(context)).response
    left = read_side(sides, table, context)
    needs, bound = left.needs(True), [left.bound[side] for side in sides]
    present, found = complete_rows(needs.present, table, "drop"), np.full(len(table), np.nan)

    def coded(rows: Ints) -> Floats:
        sample = left.sample(needs, rows, len(rows))
        if not levels and positive in (None, "True"):
            return read_response(bound, sample).values
        response = read_levels(bound, sample)
        assert response.levels is not None
        own = response.levels.values
        if not levels:
            return np.array([str(one) == positive for one in own], float)[
                response.values.astype(int)
            ]
        places = pd.Index(levels, dtype=object).get_indexer(pd.Index(own, dtype=object))
        if places.min() < 0:
            raise unseen_level(response.name, own[int(places.argmin())], list(levels))
        return places[response.values.astype(int)].astype(float)

    if len(rows := np.flatnonzero(present)):
        found[rows], half = coded(rows), rows[: (len(rows) + 1) // 2]
        learns = any(side.calls(name) for side in sides for name in ("scale", "center", "rank"))
        if learns or not np.allclose(coded(half), found[half]):
            raise BregmanCVError(
                f"The response {sides[0].label} depends on the other rows, so on new data it is "
                "not what was fitted. Make it a column of the data, and fit again."
            )
    return found, present
