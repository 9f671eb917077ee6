"""A response that is a set of levels, coded 0, 1, ..."""

import ast

from ...errors import BregmanCVError
from ..tables.variables import KINDS, tidy
from .binding import Bound
from .evaluation import Memory, Sample, as_variable, evaluate
from .factors import Levelled, as_factor
from .r_functions import Categorical
from .response import Response, ResponseLevels

# These sort text by the alphabet, unless they are given its levels.
_SORTING = ("C", "factor", "ordered", "as_factor", "as_ordered")


def lists_levels(side: Bound) -> bool | None:
    """Tell whether a call such as `factor` is given its levels. Any other expression gives None."""
    tree = side.expression.tree
    if not (isinstance(tree, ast.Call) and ast.unparse(tree.func).replace(".", "_") in _SORTING):
        return None
    return len(tree.args) > 1 or any(one.arg == "levels" for one in tree.keywords)


def read_levels(sides: list[Bound], sample: Sample, memory: Memory | None = None) -> Response:
    """Evaluate the response, and code the levels that occur."""
    side, name = sides[0], sides[0].expression.label
    if len(sides) > 1:
        raise BregmanCVError(
            "cbind() gives successes and failures, which are for family='binomial'. For levels, "
            "give each its own row, and its count as weights=."
        )
    value = evaluate(side, sample, memory or {})
    variable = as_variable(value.values if isinstance(value, Categorical) else value, side, sample)
    if not (variable.has_levels or variable.is_numeric):
        raise BregmanCVError(
            f"The response {name!r} holds {KINDS[variable.kind]}. Cut it into levels first."
        )
    codes, levels = variable.coded()
    if isinstance(value, Categorical):
        factor = as_factor(value, side, sample)
        assert isinstance(factor, Levelled)
        codes, levels = factor.codes, list(factor.levels)
    declared = map(tidy, variable.levels) if variable.kind == "category" else ()
    unused = tuple(level for level in declared if level not in levels)
    ordered = variable.is_numeric or variable.ordered
    tree, inputs = side.expression.tree, [sample.variables[use] for use in side.inputs.values()]
    if isinstance(tree, ast.Call) and variable.kind == "category":
        ordered |= all(one.is_numeric for one in inputs)
    if (listed := lists_levels(side)) is not None:
        ordered = listed or all(one.is_numeric or one.ordered for one in inputs)
    return Response(
        name, codes.astype(float), levels=ResponseLevels(tuple(levels), ordered, unused)
    )
