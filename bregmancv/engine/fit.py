"""The records that a fitted model is made of."""

from dataclasses import dataclass

from ..arrays import Floats
from .term import TermFit
from .windows import Smoothing


@dataclass(frozen=True)
class Adaptation:
    """How one coefficient's windows depart from their bandwidth at each node."""

    # Above 1 where the data say little about the coefficient.
    stretch: Floats
    # The distance to the nearer end of the index.
    to_end: Floats
    # Whether the degree may fall toward the ends.
    tapered: bool


@dataclass(frozen=True)
class Blend:
    """A weighted average of smoothers, for one coefficient."""

    smoothings: tuple[Smoothing, ...]
    weights: tuple[float, ...]
    adaptation: Adaptation | None = None


@dataclass(frozen=True)
class Blends:
    """A blend for each column of a term, and the nodes on which they act."""

    nodes: Floats
    columns: tuple[Blend, ...]

    @property
    def degree(self) -> int:
        """The highest degree in any of the blends."""
        return max(smoothing.degree for blend in self.columns for smoothing in blend.smoothings)


# How one term is smoothed.
Plan = Smoothing | Blends


@dataclass(frozen=True)
class Curves:
    """One term's centred curves, as (nodes, powers, columns) Taylor coefficients."""

    nodes: Floats
    taylor: Floats


@dataclass(frozen=True)
class ModelFit:
    """A fitted model, in whitened coordinates. Per-row values are in the problem's order."""

    plans: tuple[Plan, ...]
    constants: Floats
    # The local fits of each term that has a single smoothing.
    terms: tuple[TermFit, ...]
    # For additive models only.
    curves: tuple[Curves, ...]
    predictor: Floats
    leverage: Floats
    converged: bool
