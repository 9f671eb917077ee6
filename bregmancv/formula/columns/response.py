"""The left-hand side of a formula, as numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ..tables.coercion import listing
from ..tables.variables import KINDS, Variable
from .binding import Bound
from .evaluation import Sample, as_floats, as_variable, evaluate
from .r_functions import Categorical

_AFFIRMATIVE = ("yes", "y", "true", "t", "1", "1.0")


@dataclass(frozen=True)
class ResponseLevels:
    """The levels that occur, whether their order was stated, and those declared but not seen."""

    values: tuple[Any, ...]
    ordered: bool
    unused: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Response:
    name: str
    values: Floats
    positive_level: str | None = None
    trials: Floats | None = None
    levels: ResponseLevels | None = None


def read_response(sides: list[Bound], sample: Sample) -> Response:
    """Evaluate one response, or the two counts of `cbind(yes, no)`."""
    if len(sides) == 2:
        return _proportions(sides, sample)
    value = evaluate(sides[0], sample, {})
    is_factor = isinstance(value, Categorical)
    variable = as_variable(value.values if is_factor else value, sides[0], sample)
    name = sides[0].expression.label
    if is_factor or variable.has_levels:
        return _two_levels(variable, name)
    if not variable.is_numeric:
        raise BregmanCVError(
            f"The response {name!r} holds {KINDS[variable.kind]}. Convert it to numbers, "
            "for example by dividing a duration by pd.Timedelta('1D')."
        )
    return Response(name, variable.values, "True" if variable.kind == "boolean" else None)


def _two_levels(variable: Variable, name: str) -> Response:
    codes, levels = variable.coded()
    if len(levels) == 1:
        raise BregmanCVError(
            f"The response {name!r} is constant: every row used has {levels[0]!r}. "
            "Both outcomes must occur."
        )
    if len(levels) > 2:
        raise BregmanCVError(
            f"The response {name!r} has {len(levels):,} levels ({listing(levels)}), but text or "
            f"a factor must have two. Choose the outcome, as in I({name} == {levels[-1]!r}), "
            "convert it to numbers, or fit gam() with family='ordinal' or 'multinomial'."
        )
    positive = 0 if _is_affirmative(levels[0]) and not _is_affirmative(levels[1]) else 1
    return Response(name, (codes == positive).astype(float), str(levels[positive]))


def _is_affirmative(level: Any) -> bool:
    return str(level).strip().lower() in _AFFIRMATIVE


def _proportions(sides: list[Bound], sample: Sample) -> Response:
    name = f"cbind({', '.join(side.expression.written for side in sides)})"
    yes, no = (_counts(side, sample) for side in sides)
    with np.errstate(over="ignore"):
        trials = yes + no
    values = np.divide(yes, trials, out=np.zeros(len(yes)), where=trials > 0)
    return Response(name, values, trials=trials)


def _counts(side: Bound, sample: Sample) -> Floats:
    counts = as_floats(evaluate(side, sample, {}), side, sample, "A count in cbind()")
    if counts.min() < 0:
        raise BregmanCVError(
            f"{side.expression.label!r} has the negative count {counts.min():g}. "
            "cbind() takes the successes and the failures, each zero or more."
        )
    return counts
