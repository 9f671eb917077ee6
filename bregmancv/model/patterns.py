"""Which rows have the same covariates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, vectors_of
from .problem import Problem


def numbered(columns: Sequence[Floats], count: int) -> Ints:
    """Number the distinct rows of some columns, by one random mix of them."""
    mix, total = np.random.default_rng(0).uniform(1, 2, len(columns)), np.zeros(count)
    for share, column in zip(mix, columns, strict=True):
        if (extent := float(column.max()) - float(column.min())) > 0:
            total += share / extent * (column - float(column[0]))
    return pd.factorize(total)[0]


def covariate_patterns(problem: Problem) -> Ints:
    """Number each row's pattern. A time at risk is an outcome, and no covariate."""
    columns = [*problem.constants.columns, *(term.codes for term in problem.randoms)]
    for term in problem.terms:
        columns += term.block.columns
        columns += vectors_of(x for n, x in enumerate(term.indexes) if n != problem.time_axis(term))
    return numbered(columns, problem.count)
