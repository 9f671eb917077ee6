"""Look for dependence in the frame's first rows.

The sample will not do. It has lost the table's order and its other columns, its rows have unequal
chances, and it draws equal rows together, which would look like noise that they share.
"""

from dataclasses import replace

import numpy as np

from ..dependence import rows_of
from ..dependence.rows import Rows
from ..formula import Design
from ..local.auxiliary import local_linear
from ..model.fit import Fit
from ..partitions.layout import Model
from ..partitions.sample import Draw


def leading_rows(model: Model, design: Design, draw: Draw, fit: Fit) -> Rows | None:
    """Describe them to the check, given the first formula's `design`. None if they cannot serve."""
    table = draw.leading
    if not len(table) or not len((rows := model.reader.rows(table)).weights):
        return None
    problem = model.with_family(fit.problem.family).on(rows)[0]
    steps = np.diff(problem.response)
    # The first rows of a table that is sorted by its response are chosen by their noise.
    if len(table) < draw.given and ((steps >= 0).all() or (steps <= 0).all()):
        return None
    made = design.recipe.apply(rows.for_recipe(), model.reader.context, local_linear)
    smooths = zip(design.smooths, made.indexes, made.columns, strict=True)
    design = replace(
        design,
        smooths=tuple(
            replace(s, indexes=indexes, columns=columns) for s, indexes, columns in smooths
        ),
        constants=made.constants,
        response=problem.response,
        positions=rows.positions,
        rows_given=len(table),
    )
    described = rows_of(replace(fit, problem=problem), design, table)
    return replace(described, takes_ar1=False, rows_in_partitions=draw.given)
