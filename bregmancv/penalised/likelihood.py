"""All that the engine knows of the data: a likelihood's value, score and information."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol, Self

import numpy as np

from ..arrays import Floats, Ints
from ..families.base import Pairs
from ..model.problem import Problem
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.blocks import NodeBlock
from ..nodes.design import Gram, NodeDesign
from ..nodes.folds import FoldPenalties, curve_penalties, fold_information
from ..nodes.residuals import cells_wanted, has_isolated_outliers
from ..nodes.scores import group_scores
from .excess import excess_of, score_moments


@dataclass(frozen=True, eq=False)
class Expansion:
    """A likelihood at some coefficients, all of it times the dispersion."""

    coefficients: Floats
    # Minus the log-likelihood, up to a constant.
    loss: float
    score: Floats
    # The sum of the squared working residuals, from which an unknown dispersion follows.
    squares: float
    # Each row's linear predictor, score and information, if the likelihood adds over rows.
    predictor: Floats = field(repr=False)
    row_scores: Floats = field(repr=False)
    row_information: Floats = field(repr=False)

    def in_basis(self, back: Floats) -> Self:
        """Return the same point in other coefficients, which `back` takes to these."""
        size, coefficients, score = len(back), self.coefficients.copy(), self.score.copy()
        coefficients[:size] = np.linalg.solve(back, coefficients[:size])
        score[:size] = score[:size] @ back
        return replace(self, coefficients=coefficients, score=score)


@dataclass(frozen=True, eq=False)
class Curvatures:
    """Each row's weighted information for each pair of predictors, as Laplace's method needs it."""

    observed: Pairs
    expected: Pairs
    # The determinant is made of their `blend`, with this share of the expected.
    share: float
    # Takes a symmetric V for each row to the gradient of ``sum tr(V blend)`` in all coefficients.
    gradient: Callable[[Pairs], Floats]
    # Carries a value for each predictor and row to the coefficients, as scores are carried.
    sums: Callable[[list[Floats]], Floats]


def blend(observed: Pairs, expected: Pairs, share: float) -> Pairs:
    """Return a weighted mean of two informations, with this `share` of the expected."""
    if observed is expected:
        return observed
    return {
        pair: (1 - share) * values + share * expected.get(pair, 0.0)
        for pair, values in observed.items()
    }


class Solved(Protocol):
    """An information, and the matrix from summed scores to coefficients under the priors."""

    @property
    def absorbed(self) -> Absorbed: ...
    @property
    def operator(self) -> Floats: ...


@dataclass(frozen=True)
class Traits:
    """What the optimiser may assume of a likelihood."""

    # The number of rows that are summed, of which the design may hold only a sample.
    count: int
    # Whether the dispersion is 1. Even so, curves are not made rougher to explain more.
    known_scale: bool = True
    # Below this, a dispersion is rounding error or a sign of separation.
    least_scale: float = 1.0
    # Whether the loss is exactly quadratic in the coefficients.
    quadratic: bool = False
    # Whether random effects are integrated out by Laplace's approximation in full.
    by_laplace: bool = False
    # If the information drifts this far in a round, the priors are weighed again.
    steady_drift: float = float("inf")
    # Whether a scale is among the coefficients, so that the information moves far with them.
    has_scale_predictor: bool = False
    # Whether a sample of very many rows gives a start that saves passes over them all.
    by_sample: bool = False


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A likelihood of the coefficients of a design: node values, constants and random effects."""

    design: NodeDesign

    @property
    def problem(self) -> Problem:
        """The terms, and how hard to work."""
        return self.design.problem

    @cached_property
    def traits(self) -> Traits:
        """What the optimiser may assume."""
        return Traits(self.problem.count)

    @abstractmethod
    def start(self) -> Floats:
        """Return the constants of the model that has nothing else."""

    def first_coefficients(self) -> Floats:
        """Return all the coefficients of that model."""
        coefficients = np.zeros(self.design.places[-1].stop)
        coefficients[self.design.constants] = self.start()
        return coefficients

    @abstractmethod
    def expand(self, coefficients: Floats) -> Expansion:
        """Make one pass over the rows, for the loss and its score."""

    @abstractmethod
    def information(self, at: Expansion) -> Gram:
        """Sum the information, which must have no negative eigenvalue."""

    def drift(self, one: Expansion, other: Expansion) -> float:
        """Return the relative change in the information between two points, or a bound on it."""
        return 0.0 if one is other else float("inf")

    def reach(self, one: Expansion, other: Expansion) -> float:
        """Return the most that a row moves between two points, on a scale with no units."""
        return float(abs(one.predictor - other.predictor).max())

    def curvatures(self, at: Expansion) -> Curvatures:
        """Return what Laplace's approximation needs."""
        raise NotImplementedError

    def for_laplace(self, at: Expansion, model: Solved) -> Self:
        """Return the likelihood without any term that stands in for the effects' determinant."""
        return self

    def rows(self, at: Expansion, term: Term) -> tuple[Floats, Floats]:
        """Return each row's score and information, for the linear predictor that has `term`."""
        return at.row_scores, at.row_information

    def score_excess(self, at: Expansion, term: Term) -> float:
        """Return how many times the model's variance the scores of a term's predictor have."""
        moments = score_moments(self.problem, *self.rows(at, term))
        return excess_of(moments, self.dispersion(at))

    def cells_wanted(self, at: Expansion, block: NodeBlock, scale: float, most: int) -> Floats:
        """Return for each of a block's columns the cells that its residuals want, or 0 for none."""
        return cells_wanted(block, *self.rows(at, block.term), scale, most)

    def has_isolated_outliers(self, at: Expansion, term: Term) -> bool:
        """Tell whether a few isolated rows dominate the scores of a term in the location.

        A scale's scores have a long tail by nature, and sums over partitions keep no rows.
        """
        if self.problem.owner(term):
            return False
        scores = self.rows(at, term)[0]
        return len(scores) == self.traits.count and has_isolated_outliers(term, scores)

    def group_scores(self, absorbed: Absorbed, at: Expansion, groups: Ints, count: int) -> Floats:
        """Sum the scores within groups, once the random effects have answered them."""
        return group_scores(absorbed, at.row_scores, groups, count)

    def fold_information(self, at: Expansion, folds: Ints, part: int, column: int) -> Any:
        """Return each fold's information on one curve, as the blocks of a sparse matrix."""
        block = self.design.blocks[part]
        weights = self.rows(at, block.term)[1]
        return fold_information(block.placement, slice(column, column + 1), weights, folds)

    def fold_penalties(
        self, absorbed: Absorbed, at: Expansion, folds: Ints, part: int, column: int
    ) -> FoldPenalties:
        """Return what finds the cost of leaving out folds, for the candidates of one curve."""

        def level_scores() -> Floats:
            scores = self.group_scores(absorbed, at, folds, int(folds.max()) + 1)
            of_part = scores[:, self.design.places[part]]
            return np.hsplit(of_part, self.design.blocks[part].term.width)[column].sum(axis=1)

        return partial(
            curve_penalties, self.fold_information(at, folds, part, column), level_scores
        )

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Estimate any parameter that has no linear predictor, and say how far it moved."""
        return self, 0.0

    def exact(self, at: Expansion) -> Expansion:
        """Move from the maximum to that of the loss for which this one stands in, if any."""
        return at

    def on(self, design: NodeDesign) -> Self:
        """Return the same likelihood on other nodes."""
        return replace(self, design=design)

    def dispersion(self, at: Expansion) -> float:
        """Return the dispersion that the rows show, even where the family fixes its own."""
        return max(at.squares / self.traits.count, self.traits.least_scale)

    def scale(self, at: Expansion) -> float:
        """Return the dispersion against which steps are measured."""
        return self.traits.least_scale if self.traits.known_scale else self.dispersion(at)


def relative_change(old: Floats, new: Floats) -> float:
    """Return the root mean square of the relative change in the rows' information."""
    squares = 2 * ((new - old) ** 2 / (new + old + 1e-300)).sum()
    return float(np.sqrt(squares / (old.sum() + 1e-300)))


def is_steady(likelihood: Likelihood, before: Expansion, after: Expansion) -> bool:
    """Tell whether priors that were chosen at one point still suit the next.

    Where there is hardly any noise, each round finds less of it.
    """
    limit = likelihood.traits.steady_drift
    drifted = limit < float("inf") and likelihood.drift(before, after) >= limit
    return likelihood.scale(after) > likelihood.scale(before) / 2 and not drifted


@dataclass(frozen=True, eq=False)
class Quadratic(Likelihood):
    """A likelihood's quadratic approximation about one `point`.

    With the loss l, the score s and the information G there, a step d leaves the loss
    ``l - s'd + d'G d / 2``.
    """

    point: Expansion
    gram: Gram

    @cached_property
    def traits(self) -> Traits:
        """It is exactly quadratic."""
        return Traits(self.problem.count, quadratic=True)

    def start(self) -> Floats:
        """Return the constants of the point."""
        return self.point.coefficients[self.design.constants]

    def expand(self, coefficients: Floats) -> Expansion:
        """Evaluate the approximation."""
        point, step = self.point, coefficients - self.point.coefficients
        score = point.score - self.gram.times(step)
        loss = point.loss - float(step @ (point.score + score)) / 2
        return replace(point, coefficients=coefficients, loss=loss, score=score)

    def information(self, at: Expansion) -> Gram:
        """Return that of the point."""
        return self.gram

    def drift(self, one: Expansion, other: Expansion) -> float:
        """The information does not change."""
        return 0.0
