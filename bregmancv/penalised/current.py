"""Where a search stands: the nodes, each curve's prior, and the coefficients under those."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, Ints
from ..model.problem import Problem
from ..nodes.design import NodeDesign
from ..terms.priors import Priors
from .curves import Curve
from .resolution import Part
from .solve import State


@dataclass
class CurrentFit:
    """Curves are numbered in the order of the parts, and then of their columns."""

    problem: Problem
    parts: list[Part]
    # For each part, the candidates on its nodes.
    priors: list[Priors]
    curves: list[Curve]
    state: State
    # What multiplies the cost of a degree of freedom.
    penalty_factor: float
    # Each row's fold, if leaving those out is the criterion.
    folds: Ints | None
    # Whether the marginal likelihood alone decides, as a banded prior needs.
    marginal: bool
    # The terms that would take more nodes than they can have.
    outgrown: tuple[int, ...] = ()
    # For each predictor that has curves: how many times the model's variance its scores last had.
    excesses: dict[int, float] = field(default_factory=dict)

    @property
    def design(self) -> NodeDesign:
        """The rows on the present nodes. It has a block for each part."""
        return self.state.likelihood.design

    @property
    def owners(self) -> list[tuple[int, int]]:
        """For each curve, its part and its place in that."""
        return [
            (n, place) for n, part in enumerate(self.parts) for place in range(len(part.columns))
        ]

    def curves_of(self, part: int) -> range:
        """Return the numbers of one part's curves."""
        first = sum(len(earlier.columns) for earlier in self.parts[:part])
        return range(first, first + len(self.parts[part].columns))

    def excess(self, part: int) -> float:
        """Return that of one part's predictor."""
        return self.excesses[self.problem.owner(self.design.blocks[part].term)]

    @property
    def edfs(self) -> Floats:
        """Each curve's degrees of freedom."""
        return np.array([curve.edf for curve in self.curves])

    @property
    def total_edf(self) -> float:
        """The degrees of freedom of the whole model."""
        effects = self.state.restricted.edf if self.state.restricted else 0.0
        return len(self.problem.constants.names) + effects + float(self.edfs.sum())
