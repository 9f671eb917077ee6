"""A response that the formula takes the logarithm of."""

import math
import re
from dataclasses import dataclass

_CALL = re.compile(r"(?:np\.|numpy\.)?log(2|10|1p)?\((.*)\)", re.DOTALL)


@dataclass(frozen=True)
class Logged:
    """What was logged, and the natural logarithm of the base."""

    inner: str
    unit: float

    def ratio(self, of_quantiles: bool) -> str:
        """Say what the base to the power of a difference in means, or in quantiles, is."""
        return f"ratio of {'quantiles' if of_quantiles else 'geometric means'} of {self.inner}"


def logged(response: str) -> Logged | None:
    """Read a response such as ``log(y)``. In ``log(a) - log(b)``, no one call holds it all."""
    if (call := _CALL.fullmatch(response)) is None:
        return None
    kind, inner, depth = call[1], call[2], 0
    for mark in inner:
        depth += (mark in "([") - (mark in ")]")
        if depth < 0 or (mark == "," and not depth):
            return None
    if kind == "1p":
        return Logged(f"1 + {inner}", 1.0)
    return Logged(inner, math.log(int(kind)) if kind else 1.0)
