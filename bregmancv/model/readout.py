"""How whitened coefficients become the raw ones that are reported."""

from dataclasses import dataclass

from ..arrays import Floats


@dataclass(frozen=True)
class Readout:
    """Which of the fitted constants are reported as such, and which are the levels of curves."""

    names: tuple[str, ...]
    # Takes the fitted constants to the named ones.
    constants: Floats
    # For each term: takes the fitted constants to what they add to each of its curves.
    levels: tuple[Floats, ...]
    # For each term: which curves have no level of their own, and so average to zero.
    centred: tuple[tuple[bool, ...], ...]
