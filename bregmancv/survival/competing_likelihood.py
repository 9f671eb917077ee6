"""The product of the causes' partial likelihoods, for the refits and tests of the whole model."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Floats, Ints, chunks
from ..families.losses import Loss
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, NodeDesign
from ..nodes.joint import JointDesign
from ..penalised.likelihood import Expansion, Likelihood, Traits
from .competing import CompetingProblem, by_cause
from .influence import CoxInfluence
from .likelihood import RESIDUALS_AT_ONCE, PartialLikelihood, with_effects
from .risk_sets import RiskSets


@dataclass(frozen=True, eq=False)
class ByCause(Expansion):
    """Its `predictor` is the first cause's. Its rows' scores and information are of any event."""

    causes: list[Expansion] = field(repr=False)


@dataclass(frozen=True, eq=False)
class CompetingLikelihood(Likelihood):
    """Its information has a block for each cause."""

    @property
    def problem(self) -> CompetingProblem:
        """The terms and the times."""
        return cast(CompetingProblem, self.design.problem)

    @cached_property
    def traits(self) -> Traits:
        """Those of each cause."""
        return self.causes[0].traits

    @property
    def sets(self) -> RiskSets:
        """Those of the first cause. All put the rows in the same order."""
        return self.causes[0].sets

    @cached_property
    def joint(self) -> JointDesign:
        """Where each cause's coefficients lie."""
        return JointDesign(self.design)

    @cached_property
    def causes(self) -> list[PartialLikelihood]:
        """The likelihood of each."""
        pairs = zip(self.problem.causes, self.joint.parts, strict=True)
        return [PartialLikelihood(NodeDesign(own, part.blocks)) for own, part in pairs]

    def start(self) -> Floats:
        """Return the constants under proportional hazards, if they are known."""
        return np.concatenate([cause.start() for cause in self.causes])

    def expand(self, coefficients: Floats) -> ByCause:
        """Make one pass over each cause's cells."""
        score, each = np.empty(len(coefficients)), []
        for cause, places in zip(self.causes, self.joint.places, strict=True):
            each.append(cause.expand(coefficients[places]))
            score[places] = each[-1].score
        rows = np.sum([(at.row_scores, at.row_information) for at in each], axis=0)
        loss = sum(at.loss for at in each)
        return ByCause(coefficients, loss, score, 0.0, each[0].predictor, rows[0], rows[1], each)

    def information(self, at: Expansion) -> Gram:
        """Put each cause's in its block."""
        from scipy.sparse import block_diag

        size, joint, levels = self.design.constants.stop, self.joint, []
        dense, mixed = np.zeros((size, size)), np.zeros((len(at.coefficients) - size, size))
        each = self.causes, cast(ByCause, at).causes, joint.fixed, joint.effects
        for cause, own, fixed, effects in zip(*each, strict=True):
            gram = cause.information(own)
            dense[np.ix_(fixed, fixed)], mixed[np.ix_(effects, fixed)] = gram.dense, gram.mixed
            levels += [] if gram.levels is None else [gram.levels]
        return Gram(dense, mixed, block_diag(levels, "csr") if levels else None)

    def _pairs(self, one: Expansion, other: Expansion) -> Iterator[tuple[Expansion, Expansion]]:
        return zip(cast(ByCause, one).causes, cast(ByCause, other).causes, strict=True)

    def drift(self, one: Expansion, other: Expansion) -> float:
        """Return the largest of the causes'."""
        return max(self.causes[0].drift(*pair) for pair in self._pairs(one, other))

    def reach(self, one: Expansion, other: Expansion) -> float:
        """Return the largest of the causes'."""
        return max(self.causes[0].reach(*pair) for pair in self._pairs(one, other))

    def rows(self, at: Expansion, term: Term) -> tuple[Floats, Floats]:
        """Return each row's score and information for the cause of a term."""
        own = cast(ByCause, at).causes[self.problem.owner(term)]
        return own.row_scores, own.row_information

    def score_residuals(
        self, coefficients: Floats, directions: Floats
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Add up those of the causes, a few columns at a time."""
        count = self.problem.count
        for part in chunks(directions.shape[1], RESIDUALS_AT_ONCE // count):
            sums = np.zeros((2, count, part.stop - part.start))
            for cause, places in zip(self.causes, self.joint.places, strict=True):
                for some, *both in cause.score_residuals(
                    coefficients[places], directions[places, part]
                ):
                    sums[:, :, some] += both
            yield part, sums[0], sums[1]

    def group_scores(self, absorbed: Absorbed, at: Expansion, groups: Ints, count: int) -> Floats:
        """Sum the score residuals within groups, once the random effects have answered them."""
        directions = with_effects(absorbed, np.eye(self.design.constants.stop))
        each = zip(self.causes, cast(ByCause, at).causes, self.joint.places, strict=True)
        sums = [
            cause.by_group(own, directions[places], groups, count) for cause, own, places in each
        ]
        return np.sum([events - compensators for events, compensators in sums], axis=0)


@dataclass(frozen=True, eq=False)
class CompetingInfluence(CoxInfluence):
    """Whatever adds over the causes is the sum of theirs."""

    @cached_property
    def likelihood(self) -> CompetingLikelihood:  # type: ignore[override]
        """The product of the partial likelihoods."""
        return CompetingLikelihood(self.design)

    @cached_property
    def causes(self) -> list[CoxInfluence]:
        """The influence of the rows on each."""
        each = self.likelihood.causes, by_cause(self.problem, self.estimates), self.predictors
        return [CoxInfluence(one.design, own, [eta]) for one, own, eta in zip(*each, strict=True)]

    def losses(self, loss: Loss) -> Floats:
        """Return each row's share of -2 times the log partial likelihood."""
        return np.sum([cause.losses(loss) for cause in self.causes], axis=0)
