"""What center() and scale() learn, from the means and variances of all the partitions."""

from dataclasses import dataclass

import numpy as np

from ..formula.columns.calls import calls_in
from ..formula.columns.evaluation import Memory, as_floats, evaluate
from ..formula.columns.lags import remembers
from .reading import Rows

# What each takes from the number of rows, in a variance. center() has none.
DDOF = {"center": None, "scale": 1, "standardize": 0}


@dataclass(frozen=True)
class Moments:
    """The number of some values, their mean, and their sum of squares about it."""

    function: str
    count: int
    mean: float
    squares: float


def moments_of(rows: Rows) -> dict[str, Moments]:
    """Measure the argument of each such call, by its text, unless it has options or learns too."""
    by_text = {}
    for bound in rows.side.bound.values():
        for call in calls_in(bound.tree, bound) if bound.tree else ():
            learns = getattr(call.function, "__is_stateful_transform__", False)
            if not (learns and call.name in DDOF and len(call.operands) == 1) or call.keywords:
                continue
            if not remembers(part := bound.part(call.operands[0])):
                sample = rows.sample([part])
                role = f"The argument of {call.name}()"
                values = as_floats(evaluate(part, sample, {}), part, sample, role)
                count = len(values)
                by_text[call.text] = Moments(call.name, count, values.mean(), count * values.var())
    return by_text


def merged_moments(parts: list[dict[str, Moments]]) -> dict[str, Moments]:
    """Pool the moments of several partitions."""
    by_text = {}
    for text, first in parts[0].items():
        each = [(part[text].count, part[text].mean, part[text].squares) for part in parts]
        counts, means, squares = np.transpose(each)
        mean = np.average(means, weights=counts)
        total = squares.sum() + counts @ (means - mean) ** 2
        by_text[text] = Moments(first.function, int(counts.sum()), mean, total)
    return by_text


def learnt_from(moments: dict[str, Moments]) -> Memory:
    """Return the states that these calls would have, had they seen all the rows."""
    memory: Memory = {}
    for text, of_call in moments.items():
        memory[text] = {"center": of_call.mean}
        if (ddof := DDOF[of_call.function]) is not None:
            memory[text]["scale"] = np.sqrt(of_call.squares / max(of_call.count - ddof, 1))
    return memory
