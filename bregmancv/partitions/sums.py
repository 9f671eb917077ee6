"""One pass over the rows. A partition returns sums, whose size does not depend on its rows.

With x a row's design, s its score and w its information in the linear predictor, the chief ones are
the loss, the score ``sum x s`` and the information ``sum x w x'``. With several predictors, s is a
vector and w a matrix. All else that differs between one predictor and several is in `Summands`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, dense
from ..families.base import Pairs
from ..model.left_out import hc3_multiples, weighted_losses
from ..model.problem import Problem
from ..nodes.design import Gram, NodeDesign
from ..nodes.residuals import residual_tables
from ..penalised.excess import score_moments
from ..penalised.likelihood import Expansion, Likelihood
from ..penalised.posterior import Posterior
from .groups import GroupDesign, GroupSums
from .layout import Cells, Model, design_of
from .passes import added


@dataclass(frozen=True, eq=False)
class Totals:
    """What the last pass adds, for the result."""

    deviance: float
    edf: float
    # Of the losses with each row, or its group, left out; of their squares; and within each group.
    left_out: float
    left_out_squares: float
    left_out_by_group: Floats | None
    # Where errors need them: the cross-products of the rows' scores, and the observed information.
    score_products: Gram | None
    observed: Gram | None = None
    # NaN if the family has none.
    pearson: float = np.nan
    log_likelihood: float = np.nan
    # The slope of the saturated log-likelihood in the log dispersion.
    dispersion_slope: float = 0.0
    rows_at_least_scale: int = 0
    # Those whose observed information is negative, in a predictor that has random effects.
    concave_rows: int = 0


@dataclass(frozen=True, eq=False)
class Sums:
    """The likelihood at some coefficients, summed over rows."""

    count: int
    loss: float
    score: Floats
    # The expected information, and each block's weight at its nodes. A last pass may skip both.
    gram: Gram | None
    node_weights: list[Floats]
    # The location's squared scores, and what they would come to under a dispersion of 1.
    squares: Floats
    # For each predictor, as `excess_of` takes them.
    score_moments: Floats
    # The deviance, score and information of the model that has intercepts and offsets alone.
    null: Floats
    # For each block, its `residual_tables` if they were wanted.
    residuals: list[Floats | None]
    # Whatever `Summands.after_pass` reads.
    of_family: Floats | None
    groups: GroupSums | None
    totals: Totals | None


@dataclass(frozen=True, eq=False)
class LastPass:
    """What a partition needs in order to leave out each row, or each group."""

    # The matrix from summed scores to coefficients.
    operator: Floats
    # With random effects: the information, and the variances as `Absorbed` takes them.
    gram: Gram | None
    variances: tuple[Any, Any]
    # With groups: how the coefficients move without each, as `GroupSums.steps` gives it.
    group_steps: Any
    cov_type: str
    dispersion: float
    # Whether the information has changed enough to be summed again.
    sums_information: bool
    # With several predictors: whether rows and groups are left out by their observed information.
    observed: bool


@dataclass(frozen=True, eq=False)
class RowTerms:
    """Some rows at some coefficients. The lists have an entry for each linear predictor."""

    likelihood: Likelihood
    at: Expansion
    predictors: list[Floats]
    scores: list[Floats]
    information: Pairs
    # With several predictors, and in a last pass.
    observed: Pairs
    # Each predictor's design, and where its coefficients lie among all.
    designs: list[tuple[NodeDesign, Ints]]
    cross_products: Callable[[Pairs], Gram]
    # As in `Sums`.
    squares: Floats
    of_family: Floats | None

    def gram(self, weights: Pairs) -> Gram:
        """Sum cross-products, in a form that is the same for a partition of any size."""
        from scipy.sparse import csr_array

        gram = self.cross_products(weights)
        if gram.levels is None:
            return gram
        return replace(gram, mixed=dense(gram.mixed), levels=csr_array(gram.levels))


class Summands(ABC):
    """What a family's rows add to the sums, and how far a quadratic model of those holds."""

    # The error in the score, in standard errors over all coefficients together, up to which priors
    # are weighed without another pass. The last pass then removes it.
    tolerated_error: ClassVar[float]

    @abstractmethod
    def likelihood(self, design: NodeDesign) -> Likelihood:
        """Return that of some of the rows."""

    @abstractmethod
    def applied(self, design: NodeDesign) -> NodeDesign:
        """Give a design the latest estimates of whatever has no coefficient."""

    @abstractmethod
    def rows(self, design: NodeDesign, coefficients: Floats, is_last: bool) -> RowTerms:
        """Evaluate a partition's rows."""

    @abstractmethod
    def null(self, problem: Problem, intercepts: Floats, with_deviance: bool) -> Floats:
        """Return `Sums.null`."""

    @abstractmethod
    def leave_out(
        self, rows: RowTerms, last: LastPass, shifts: Floats | None
    ) -> tuple[Floats, list[Floats]]:
        """Return each row's leverage, and its predictors after any `shifts`, or else without it."""

    @abstractmethod
    def totals(
        self, common: Totals, rows: RowTerms, last: LastPass, trials: Floats | None
    ) -> Totals:
        """Add the family's own totals to those that every family has."""

    @abstractmethod
    def after_pass(self, sample: NodeDesign, sums: Sums) -> tuple[Self, Sums]:
        """Take account of `Sums.of_family`, once it has been summed over all rows."""

    def before_last_pass(
        self, sample: NodeDesign, coefficients: Floats, edf: float, posterior: Posterior
    ) -> Self:
        """Estimate whatever follows from the posterior."""
        return self

    @property
    def parameter_step(self) -> float:
        """How far the last pass moved any parameter that has no coefficient, in standard errors."""
        return 0.0

    @abstractmethod
    def squared_error(self, model: "Pass", coefficients: Floats) -> float:
        """Estimate from the sample the squared error of the quadratic model's score."""

    @abstractmethod
    def is_safe(self, sample: Likelihood, old: Expansion, new: Expansion) -> bool:
        """Tell whether a step changes the sample's information so little that the loss falls."""


@dataclass(frozen=True, eq=False)
class Pass:
    """The sums over all rows, and the sample at the same coefficients."""

    design: NodeDesign
    at: Expansion
    sums: Sums
    # Whether the quadratic model takes the observed information, which only a last pass sums.
    observed: bool = False

    @property
    def totals(self) -> Totals:
        """Those of a last pass."""
        assert self.sums.totals is not None
        return self.sums.totals

    @property
    def information(self) -> Gram:
        """That of the quadratic model."""
        gram = self.totals.observed if self.observed else self.sums.gram
        assert gram is not None
        return gram


@dataclass(frozen=True, eq=False)
class Job:
    """What is sent to the workers for one pass."""

    model: Model
    summands: Summands
    layout: list[Cells]
    coefficients: Floats
    null_intercepts: Floats
    residuals_wanted: list[bool]
    last: LastPass | None

    def __call__(self, frame: pd.DataFrame) -> Sums | None:
        """Sum a partition."""
        parts = [self._sums(*piece) for piece in self.model.pieces(frame)]
        return added(parts) if parts else None

    def _sums(self, problem: Problem, trials: Floats | None) -> Sums:
        design, last = design_of(problem, self.layout), self.last
        rows, residuals = self.summands.rows(design, self.coefficients, last is not None), []
        blocks = zip(self.layout, design.blocks, self.residuals_wanted, strict=True)
        for cells, block, wanted in blocks:
            owner, edges = problem.owner(block.term), cells.residual_edges if wanted else None
            of_rows = rows.scores[owner], rows.information[owner, owner]
            residuals.append(
                None if edges is None else residual_tables(block.term, edges, *of_rows)
            )
        by_group = None
        if problem.groups is not None:
            by_group = GroupDesign(problem, rows.designs, len(self.model.group_labels))
        with_information = last is None or last.sums_information
        of_rows_left_out = rows.observed if last and last.observed else rows.information
        return Sums(
            count=problem.count,
            loss=rows.at.loss,
            score=rows.at.score,
            gram=rows.gram(rows.information) if with_information else None,
            node_weights=[block.node_weights for block in design.blocks if with_information],
            squares=rows.squares,
            score_moments=np.array(
                [
                    score_moments(problem, s, rows.information[k, k])
                    for k, s in enumerate(rows.scores)
                ]
            ),
            null=self.summands.null(problem, self.null_intercepts, last is not None),
            residuals=residuals,
            of_family=rows.of_family,
            groups=by_group.sums(rows.scores, of_rows_left_out) if by_group else None,
            totals=self._totals(rows, last, by_group, trials) if last else None,
        )

    def _totals(
        self, rows: RowTerms, last: LastPass, by_group: GroupDesign | None, trials: Floats | None
    ) -> Totals:
        problem, scores, products = rows.likelihood.problem, rows.scores, None
        shifts = None if by_group is None else by_group.shifts(last.group_steps)
        leverage, without = self.summands.leave_out(rows, last, shifts)
        left_out = weighted_losses(problem, problem.family.loss, without)
        if last.cov_type in ("HC0", "HC3"):
            squared = hc3_multiples(problem, leverage) ** 2 if last.cov_type == "HC3" else 1.0
            pairs = combinations_with_replacement(range(len(scores)), 2)
            products = rows.gram({(a, b): scores[a] * scores[b] * squared for a, b in pairs})
        common = Totals(
            deviance=float(weighted_losses(problem, problem.family.loss, rows.predictors).sum()),
            edf=float(leverage.sum()),
            left_out=float(left_out.sum()),
            left_out_squares=float(left_out @ left_out),
            left_out_by_group=None if by_group is None else by_group.total(left_out),
            score_products=products,
        )
        return self.summands.totals(common, rows, last, trials)
