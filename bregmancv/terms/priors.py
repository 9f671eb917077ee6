"""The candidate priors of a term, which the penalised engine averages."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..arrays import Floats
from ..kernels.grid import Grid
from .quantiles import Summaries

# Names one candidate among a term's.
Key = tuple[int, ...]


def likeliest(scores: dict[Key, float]) -> Key:
    """Return the candidate with the lowest score."""
    return min(scores, key=scores.__getitem__)


@dataclass(frozen=True, eq=False)
class Priors(ABC):
    """Covariances of the node values. The engine centres each, and tries it at every amplitude."""

    grid: Grid
    summaries: Summaries
    isotropic: bool = False
    # If the curved candidates have estimated parameters: (rows, nodes) whose cross-products are
    # the covariance that this gives the fit, over the dispersion.
    fit_deviations: Floats | None = None

    # Whether `adapted` makes further candidates from a first fit.
    adapts: ClassVar[bool] = False

    @property
    @abstractmethod
    def odds(self) -> dict[Key, float]:
        """The log prior weight of every curved candidate. The weights add up to 1."""

    @abstractmethod
    def curved(self, keys: list[Key]) -> Floats:
        """Return the (keys, nodes, nodes) covariances of some candidates."""

    def straight(self) -> Floats:
        """Return the covariance of a straight line, or a plane."""
        return self.plane(self.grid.points)

    def plane(self, points: tuple[Floats, ...]) -> Floats:
        """Return the covariance of a plane in some coordinates of the nodes. A cycle has none."""
        covariance = np.zeros((self.grid.size, self.grid.size))
        for axis, period in zip(points, self.grid.periods, strict=True):
            if not period:
                line = (axis - axis.mean()) / (axis[-1] - axis[0])
                covariance += line * line[:, None]
        return covariance

    @property
    def smooth(self) -> Key:
        """The candidate from which a search starts."""
        return next(iter(self.odds))

    def first_keys(self, last_best: Key | None) -> list[Key]:
        """List the candidates to try first, where the nodes are so many that each is costly."""
        return list(self.odds)

    def next_keys(self, scores: dict[Key, float], fresh: bool) -> list[Key]:
        """List those to try next, given the scores so far.

        A search is `fresh` if it had no earlier best to start from.
        """
        return []

    def adapted(self, values: Floats, scores: dict[Key, float]) -> Floats:
        """Return the covariances of candidates that suit a curve with these node values."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class Unpenalised(Priors):
    """No penalty: any mix of some (nodes, shapes) is as likely as any other."""

    shapes: Floats

    @property
    def odds(self) -> dict[Key, float]:
        """There is one candidate."""
        return {(0,): 0.0}

    def curved(self, keys: list[Key]) -> Floats:
        """Return the covariance of the shapes."""
        return (self.shapes @ self.shapes.T)[None]
