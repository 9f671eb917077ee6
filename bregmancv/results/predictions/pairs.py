"""Every pair of a column's levels, with limits and p-values that allow for their number."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError, one_of
from ..terms.tables import check_level
from .answers import Answer, Options, stacked
from .columns import FEW_VALUES, column_named
from .populations import Population

MOST_LEVELS = 100

# (change, reference, options) -> their contrast.
Differ = Callable[[dict[str, Any], dict[str, Any], Options], Answer]


def all_pairs(differ: Differ, over: Population, name: Any, adjust: Any, options: Options) -> Answer:
    """Set each level against each earlier one. A family of pairs shares every other column."""
    adjust, column = (
        one_of("adjust", adjust, ("tukey", "holm", "none")),
        column_named(over.columns, name, "column"),
    )
    levels = column.distinct()
    count, values = len(levels.values), levels.series()
    if not 1 < count <= (MOST_LEVELS if column.is_factor else FEW_VALUES):
        raise BregmanCVError(
            f"pairwise compares the levels of a factor, from 2 to {MOST_LEVELS} of them, or up to "
            f"{FEW_VALUES} numbers, and {name!r} has {count:,} values. Compare some of them with "
            "contrast()."
        )
    firsts, seconds = np.triu_indices(count, 1)
    if adjust == "tukey":
        options = replace(options, tukey=count)
    elif adjust == "holm":
        # Holm's steps give no intervals, so those are Bonferroni's.
        options = replace(options, level=1 - (1 - check_level(options.level)) / len(firsts))
    answers = []
    for first in range(count - 1):
        found = differ({name: values[first + 1 :]}, {name: values[first]}, options)
        varied = tuple(one for one in found.varied if one.name != name)
        for second in range(first + 1, count):
            rows = found.table[found.table[name] == values[second]].drop(columns=name)
            answers.append(replace(found, table=rows, varied=varied))
    sides = {"change": seconds, "reference": firsts}
    answer = stacked(answers, [replace(levels.take(at), name=side) for side, at in sides.items()])
    if adjust == "holm":
        by_pair = answer.table["pvalue"].to_numpy().reshape(len(firsts), -1)
        answer.table["pvalue"] = np.apply_along_axis(_holm, 0, by_pair).ravel()
    return answer


def _holm(pvalues: Floats) -> Floats:
    """Adjust one family. A pair that cannot be estimated is no part of it."""
    ordered = pd.Series(pvalues).dropna().sort_values()
    adjusted = (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1.0)
    return adjusted.reindex(range(len(pvalues))).to_numpy()
