"""Where the mode of the random effects is a poor stand-in for their integral."""

from collections.abc import Sequence

import numpy as np

from ...formula import RandomDesign
from ...model.levels import LevelInverse

# An effect that its rows leave this uncertain, on a link with no units, pulls the constants toward
# zero by about 5%.
UNCERTAIN = 0.25


def biased_by_mode(inverse: LevelInverse, randoms: Sequence[RandomDesign], cure: str) -> list[str]:
    """Warn of the intercepts that few events leave uncertain. The dispersion must be 1."""
    return [
        f"The levels of {one.variable!r} have few rows or events. This fit takes their effects at "
        f"the joint mode, which then understates the variance of {one.label} and biases the "
        f"constants. {cure}"
        for one, at in zip(randoms, inverse.places, strict=True)
        if one.column is None and np.median(inverse.diagonal[at]) > UNCERTAIN
    ]
