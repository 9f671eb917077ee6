"""The likelihood of all partitions, as its quadratic model about the point of the last pass.

With the loss l, score s and information G that a pass sums at a, and d = theta - a, that is

    loss = l - s'd + d'G d / 2,    score = s - G d.

The engine weighs priors and takes steps in it without a pass. When it asks for `reestimated`, the
sample shows how far the true score has left the model's, and if that matters a pass renews it. So
the passes are the steps of Fisher scoring, with every prior chosen afresh in each.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Ints
from ..errors import BregmanCVError
from ..model.problem import Problem
from ..model.terms import Term
from ..nodes.absorbed import Absorbed
from ..nodes.blocks import NodeBlock
from ..nodes.design import Gram, NodeDesign
from ..nodes.residuals import best_cells
from ..penalised.excess import excess_of
from ..penalised.likelihood import Expansion, Likelihood, Solved, Traits
from ..penalised.newton import HALVINGS, LONGEST_STEP, curve_places
from .groups import GroupSums
from .layout import Cells, Model, changed, term_of
from .passes import Passes, added
from .sums import Job, LastPass, Pass, Summands

# The relative error of an information that is summed in cells.
CELL_ERROR = 1e-3
# A family's parameter that has moved by more standard errors than this calls for another pass.
PARAMETER_STEP = 3.0


@dataclass(eq=False)
class Source:
    """The partitions, and what the passes over them have found so far."""

    passes: Passes
    model: Model
    sample: Problem
    count: int
    # These two take a Newton step in each pass. The intercepts are those of the null model.
    summands: Summands
    null_intercepts: Floats
    latest: Pass | None = None
    # Those of the latest pass that summed the groups' expected information.
    expected_groups: GroupSums | None = None
    # By term and column. They do not depend on the nodes, so each is summed once.
    residuals: dict[tuple[int, str], Floats] = field(default_factory=dict)

    def curves_of(self, block: NodeBlock) -> list[tuple[int, str]]:
        """Give the term and the name of each of a block's columns."""
        return [(term_of(block, self.sample.terms), name) for name in block.term.block.names]

    def run(self, design: NodeDesign, coefficients: Floats, last: LastPass | None = None) -> Pass:
        """Make a pass. The sample's blocks are then centred as all rows are."""
        curves = list(map(self.curves_of, design.blocks))
        job = Job(
            model=self.model.with_family(design.problem.family),
            summands=self.summands,
            layout=[Cells.of(term_of(b, self.sample.terms), b, self.count) for b in design.blocks],
            coefficients=coefficients,
            null_intercepts=self.null_intercepts,
            residuals_wanted=[of_block[0] not in self.residuals for of_block in curves],
            last=last,
        )
        sums = self.passes.run(job, added)
        if sums is None or sums.count != self.count:
            raise changed()
        if sums.gram is None and self.latest is not None:
            sums = replace(
                sums, gram=self.latest.sums.gram, node_weights=self.latest.sums.node_weights
            )
        if sums.gram is None or not np.isfinite(
            sums.loss + sums.score.sum() + sums.gram.dense.sum()
        ):
            raise BregmanCVError(
                "The fit broke down: the sums over the rows are not finite. Use the default link, "
                "simplify the model, or limit its curves with k=."
            )
        for block, weights in zip(design.blocks, sums.node_weights, strict=True):
            block.centre_by(weights)
        for of_block, tables in zip(curves, sums.residuals, strict=True):
            if tables is not None:
                self.residuals.update(zip(of_block, tables.swapaxes(0, 1), strict=True))
        self.null_intercepts = self.null_intercepts + self.null_step(sums.null)[0]
        self.summands, sums = self.summands.after_pass(design, sums)
        if last is None or not last.observed:
            self.expected_groups = sums.groups
        self.latest = Pass(design, self.summands.likelihood(design).expand(coefficients), sums)
        return self.latest

    def null_step(self, null: Floats) -> tuple[Floats, float]:
        """Return Newton's step from `Sums.null`, and the null deviance after it."""
        size = len(self.null_intercepts)
        score, information = null[1 : size + 1], null[size + 1 :].reshape(size, size)
        sizes, axes = np.linalg.eigh(information)
        along = score @ axes
        step = axes @ (along / np.maximum(np.abs(sizes), np.abs(along) / LONGEST_STEP + 1e-300))
        return step, float(null[0] - score @ step)


@dataclass(frozen=True, eq=False)
class Summed(Likelihood):
    """Its design is the sample's, and its expansions have no rows."""

    source: Source
    # Empty until the first expansion, since only that says at which coefficients to make the pass.
    made: list[Pass] = field(default_factory=list)
    # What takes these coefficients to those of the groups' sums, if their bases differ.
    to_group_basis: Floats | None = None

    @cached_property
    def of_sample(self) -> Likelihood:
        """The likelihood of the sample's rows."""
        return self.source.summands.likelihood(self.design)

    @property
    def origin(self) -> Pass:
        """The pass about which the model is quadratic."""
        return self.made[0]

    @cached_property
    def traits(self) -> Traits:
        """Between passes it is a quadratic, with the sample's limits on the dispersion."""
        sample = self.of_sample.traits
        return Traits(self.source.count, sample.known_scale, sample.least_scale, quadratic=True)

    def start(self) -> Floats:
        """Return the sample's model of the constants alone."""
        return self.of_sample.start()

    def on(self, design: NodeDesign) -> Self:
        """Return the same likelihood on other nodes, which need their own pass."""
        return replace(self, design=self.source.summands.applied(design), made=[])

    def expand(self, coefficients: Floats) -> Expansion:
        """Evaluate the quadratic model."""
        if not self.made:
            self.made.append(self.source.run(self.design, coefficients))
        sums, step = self.origin.sums, coefficients - self.origin.at.coefficients
        score = sums.score - self.origin.information.times(step)
        fall = float(step @ (sums.score + score)) / 2
        squares = max(sums.count * sums.squares[0] / max(sums.squares[1], 1e-300) - 2 * fall, 0.0)
        no_rows = np.zeros(0)
        return Expansion(coefficients, sums.loss - fall, score, squares, no_rows, no_rows, no_rows)

    def information(self, at: Expansion) -> Gram:
        """Return that of the pass."""
        return self.origin.information

    def drift(self, one: Expansion, other: Expansion) -> float:
        """The information changes only with a pass."""
        return 0.0

    def reach(self, one: Expansion, other: Expansion) -> float:
        """No step is too long for a quadratic. `reestimated` limits those between passes."""
        return 0.0

    def score_excess(self, at: Expansion, term: Term) -> float:
        """Return that of the pass."""
        sums = self.origin.sums
        dispersion = max(sums.squares[0] / max(sums.squares[1], 1e-300), self.traits.least_scale)
        return excess_of(sums.score_moments[self.problem.owner(term)], dispersion)

    @property
    def groups(self) -> GroupSums:
        """The pass's sums within groups."""
        assert self.origin.sums.groups is not None
        return self.origin.sums.groups

    def _folds_of_groups(self, folds: Ints) -> Ints:
        """Carry folds from the sample's rows to the groups, each of which has some of those."""
        of_groups = np.empty(len(self.groups.counts), dtype=np.intp)
        of_groups[self.problem.groups] = folds
        return of_groups

    def group_scores(self, absorbed: Absorbed, at: Expansion, groups: Ints, count: int) -> Floats:
        """Sum the scores within groups or their folds, once the random effects have answered."""
        size, step = len(absorbed.gram), at.coefficients - self.origin.at.coefficients
        if (basis := self.to_group_basis) is not None:
            step[:size] = basis @ step[:size]
        scores = self.groups.scores_after(step)
        fixed = scores[:, :size].toarray()
        fixed = fixed if basis is None else fixed @ basis
        sums = np.zeros((count, size))
        np.add.at(sums, self._folds_of_groups(groups), fixed - scores[:, size:] @ absorbed.loading)
        return sums

    def fold_information(self, at: Expansion, folds: Ints, part: int, column: int) -> Any:
        """Return each fold's information on one curve, as the blocks of a sparse matrix."""
        curve = sum(block.term.width for block in self.design.blocks[:part]) + column
        return self.groups.fold_information(
            curve_places(self.design)[curve], self._folds_of_groups(folds)
        )

    def cells_wanted(self, at: Expansion, block: NodeBlock, scale: float, most: int) -> Floats:
        """Look for detail in the first pass's residuals, moved so as to give the present score."""
        edges = block.term.kind.residual_edges(block.term.summaries, self.source.count)
        if edges is None or most < block.grid.size:
            return np.zeros(block.term.width, dtype=int)
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import spsolve

        tables = np.stack(
            [self.source.residuals[curve] for curve in self.source.curves_of(block)], 1
        )
        summary = block.term.summaries[0]
        exact = summary.complete and len(edges) == len(summary.values)
        middles = edges if exact else edges + np.diff(edges, append=edges[-1]) / 2
        basis = block.grid.sparse_matrix((middles,))
        present = at.score[self.design.places[self.design.blocks.index(block)]]
        columns = zip(tables[0], tables[2], present.reshape(block.term.width, -1), strict=True)
        for scores, information, node_scores in columns:
            gram = basis.T @ basis.multiply(information[:, None])
            # Take out all that the nodes can hold, and put back what they now leave. The cells'
            # middles stand poorly for sparse rows, and the second ridge limits that error.
            for sums, ridge in ((-basis.T @ scores, 1e-9), (node_scores, 0.02)):
                raised = gram + diags_array(ridge * (gram.diagonal() + information.mean()) + 1e-300)
                scores += information * (basis @ spsolve(raised.tocsc(), sums))
        return best_cells(tables, block.grid.size, scale, most)

    def error(self, at: Expansion) -> float:
        """Estimate how far the model's score is from the true one, in standard errors."""
        step = at.coefficients - self.origin.at.coefficients
        squares = CELL_ERROR**2 * max(float(step @ self.origin.information.times(step)), 0.0)
        squares += self.source.summands.squared_error(self.origin, at.coefficients)
        return float(np.nan_to_num(np.sqrt(squares / self.scale(at)), nan=np.inf))

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Make another pass, if the quadratic model or the family's parameter is out of date."""
        summands, old, coefficients = self.source.summands, self.origin.at, at.coefficients
        if self.error(at) <= summands.tolerated_error and summands.parameter_step <= PARAMETER_STEP:
            return self, 0.0
        # Shorten the step from the last pass until it is sure to lower the true loss.
        for _ in range(HALVINGS):
            if summands.is_safe(self.of_sample, old, self.of_sample.expand(coefficients)):
                break
            coefficients = (coefficients + old.coefficients) / 2
        renewed = self.on(self.design)
        renewed.expand(coefficients)
        return renewed, 1.0
