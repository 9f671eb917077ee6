"""The likelihood of all partitions, as its quadratic model about the point of the last pass.

With the loss l, score s and information G that a pass sums at a, and d = theta - a, that is

    loss = l - s'd + d'G d / 2,    score = s - G d.

The engine weighs priors and takes steps in it without a pass. When it asks for `reestimated`, the
sample shows how far the true score has left the model's, and if that matters a pass renews it. So
the passes are the steps of Fisher scoring, with every prior chosen afresh in each.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError
from ..model.bounds import inside_bounds
from ..model.problem import Problem
from ..nodes.blocks import NodeBlock
from ..nodes.design import Gram, NodeDesign
from ..nodes.residuals import best_cells
from ..penalised.glm import GeneralisedLinear
from ..penalised.likelihood import Expansion, Likelihood, Solved, Traits
from ..penalised.newton import HALVINGS, LONGEST_STEP
from .layout import Model, changed, lay_cells, term_of
from .passes import Passes, added
from .shapes import Shape
from .sums import Finish, Job, Sums, null_step

# The error in the score, in standard errors over all coefficients together, up to which priors are
# weighed without another pass. The last pass then removes it.
TRUSTED = 1.5
# The relative error of an information that is summed in cells.
CELL_ERROR = 1e-3
# An information that has changed by less than this share is not summed again for the errors.
CURRENT = 5e-3
# A step that changes no row's information by more than this factor lowers the loss. Changes below
# this share of the mean information do not count.
SAFE_CHANGE, FAINT = 5.0, 0.01


@dataclass(frozen=True, eq=False)
class Anchor:
    """The sums of one pass, and the sample at the same coefficients."""

    design: NodeDesign
    at: Expansion
    sums: Sums
    # Whether the information of the sums is the observed.
    observed: bool = False


@dataclass(eq=False)
class Source:
    """The partitions, and what the passes over them have found so far."""

    passes: Passes
    model: Model
    sample: Problem
    count: int
    # These two take a Newton step in each pass.
    null_levels: Floats
    shape: Shape | None = None
    # The length of the shape's last step, in standard errors.
    shape_moved: float = 0.0
    latest: Anchor | None = None
    # By term and column. They do not depend on the nodes, so each is summed once.
    residuals: dict[tuple[int, str], Floats] = field(default_factory=dict)

    def curves_of(self, block: NodeBlock) -> list[tuple[int, str]]:
        """Give the term and the name of each of a block's columns."""
        return [(term_of(block, self.sample.terms), name) for name in block.term.block.names]

    def of_sample(self, design: NodeDesign) -> Likelihood:
        """Return the sample's likelihood."""
        return GeneralisedLinear(design)

    def job(self, *parts: Any) -> Job:
        """Describe a pass."""
        return Job(*parts)

    def completed(self, design: NodeDesign, sums: Sums) -> Sums:
        """Add whatever is not a sum over partitions."""
        return sums

    def summed(
        self, design: NodeDesign, coefficients: Floats, finish: Finish | None = None
    ) -> Anchor:
        """Make a pass. The sample's blocks are then centred as all rows are."""
        family = design.problem.family
        model = replace(self.model, problem=replace(self.model.problem, family=family))
        layout = lay_cells(design, self.sample.terms, self.count)
        searched = [self.curves_of(block)[0] not in self.residuals for block in design.blocks]
        job = self.job(model, layout, coefficients, self.null_levels, searched, self.shape, finish)
        sums = self.passes.run(job, added)
        if sums is None or sums.count != self.count:
            raise changed()
        if not np.isfinite(sums.loss + sums.score.sum() + sums.gram.dense.sum()):
            raise BregmanCVError(
                "The fit broke down: the sums over the rows are not finite. Use the default link, "
                "simplify the model, or limit its curves with k=."
            )
        if finish is not None and not finish.afresh and self.latest is not None:
            sums = replace(sums, gram=self.latest.sums.gram, weights=self.latest.sums.weights)
        for block, weights, tables in zip(design.blocks, sums.weights, sums.residuals, strict=True):
            block.centre_by(weights)
            if tables is not None:
                self.residuals.update(
                    zip(self.curves_of(block), tables.swapaxes(0, 1), strict=True)
                )
        self.null_levels = self.null_levels + null_step(sums.null, len(self.null_levels))[0]
        if self.shape is not None and sums.shape is not None:
            self.shape, self.shape_moved = self.shape.stepped(sums.shape)
        self.latest = Anchor(
            design, self.of_sample(design).expand(coefficients), self.completed(design, sums)
        )
        return self.latest

    def reshaped(self, design: NodeDesign) -> NodeDesign:
        """Give a design the latest estimate of its family's parameter."""
        if self.shape is None:
            return design
        return design.of(design.problem.derived(family=self.shape.family))


@dataclass(frozen=True, eq=False)
class Summed(Likelihood):
    """Its design, and the rows of its expansions, are the sample's."""

    source: Source
    # Empty until the first expansion, which makes the pass.
    anchors: list[Anchor] = field(default_factory=list)

    trusted: ClassVar[float] = TRUSTED

    @cached_property
    def _of_sample(self) -> Likelihood:
        return self.source.of_sample(self.design)

    @property
    def anchor(self) -> Anchor:
        """The pass on which the model rests."""
        return self.anchors[0]

    @cached_property
    def traits(self) -> Traits:
        """Between passes it is a quadratic, with the sample's limits on the dispersion."""
        of_sample = self._of_sample.traits
        return Traits(
            self.source.count, of_sample.known_scale, of_sample.least_scale, quadratic=True
        )

    def start(self) -> Floats:
        """Return the sample's GLM of the constants alone."""
        return self._of_sample.start()

    def on(self, design: NodeDesign) -> Self:
        """Return the same likelihood on other nodes, which need their own pass."""
        return replace(self, design=self.source.reshaped(design), anchors=[])

    def expand(self, coefficients: Floats) -> Expansion:
        """Evaluate the quadratic model."""
        if not self.anchors:
            self.anchors.append(self.source.summed(self.design, coefficients))
        sums, step = self.anchor.sums, coefficients - self.anchor.at.coefficients
        score = sums.score - sums.gram.times(step)
        fall = float(step @ (sums.score + score)) / 2
        squares = self.source.count * sums.squares[0] / max(sums.squares[1], 1e-300)
        none = np.zeros(0)
        return Expansion(
            coefficients, sums.loss - fall, score, max(squares - 2 * fall, 0.0), none, none, none
        )

    def information(self, at: Expansion) -> Gram:
        """Return that of the pass."""
        return self.anchor.sums.gram

    def drift(self, one: Expansion, other: Expansion) -> float:
        """The information changes only with a pass."""
        return 0.0

    def reach(self, one: Expansion, other: Expansion) -> float:
        """No step is too long for a quadratic. Those between passes are limited by `_safe`."""
        return 0.0

    def cells_wanted(self, at: Expansion, block: NodeBlock, most: int) -> Floats:
        """Look for detail in the first pass's residuals, moved so as to give the present score."""
        edges = block.term.kind.residual_edges(block.term.summaries, self.source.count)
        if edges is None or most < block.grid.size:
            return np.zeros(block.term.width, dtype=int)
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import spsolve

        tables = np.stack([self.source.residuals[one] for one in self.source.curves_of(block)], 1)
        exact = block.term.summaries[0].complete and len(edges) == len(
            block.term.summaries[0].values
        )
        middles = edges if exact else edges + np.diff(edges, append=edges[-1]) / 2
        basis = block.grid.sparse_matrix((middles,))
        present = at.score[self.design.places[self.design.blocks.index(block)]]
        columns = zip(tables[0], tables[2], present.reshape(block.term.width, -1), strict=True)
        for scores, information, own in columns:
            gram = basis.T @ basis.multiply(information[:, None])
            # Take out all that the nodes can hold, and put back what they now leave. The cells'
            # middles stand poorly for sparse rows, and the second ridge limits that error.
            for sums, ridge in ((-basis.T @ scores, 1e-9), (own, 0.02)):
                raised = gram + diags_array(ridge * (gram.diagonal() + information.mean()) + 1e-300)
                scores += information * (basis @ spsolve(raised.tocsc(), sums))
        return best_cells(tables, block.grid.size, self.scale(at), most)

    def error(self, at: Expansion) -> float:
        """Estimate how far the model's score is from the true one, in standard errors."""
        step = at.coefficients - self.anchor.at.coefficients
        squares = CELL_ERROR**2 * max(float(step @ self.anchor.sums.gram.times(step)), 0.0)
        return float(np.nan_to_num(np.sqrt((squares + self._off(at)) / self.scale(at)), nan=np.inf))

    def _off(self, at: Expansion) -> float:
        """Return the square of the part of that which the sample shows.

        Were a row's response its new mean, its true score would be zero. The model's is not.
        """
        problem, old, family = self.problem, self.anchor.at, self.problem.glm
        predictors = old.predictor, self.design.predictor(at.coefficients)
        before, after = (family.clip(inside_bounds(problem, one)) for one in predictors)
        with np.errstate(over="ignore", invalid="ignore"):
            _, score, information = family.derivatives(family.mean(after), before)
            off = score - information * (after - before)
            # Where the information is all but nil, the score is too.
            least = FAINT * np.average(information, weights=problem.weights)
            squares = problem.weights @ (off**2 / (information + least + 1e-300))
        return float(squares * self.source.count / self.problem.count)

    def is_current(self, at: Expansion, design: NodeDesign) -> bool:
        """Tell whether the pass's information still serves, at some coefficients and family."""
        now = GeneralisedLinear(design).expand(at.coefficients)
        return self._of_sample.drift(self.anchor.at, now) < CURRENT

    def _is_safe(self, old: Expansion, new: Expansion) -> bool:
        weights = self.problem.weights
        floor = FAINT * weights * old.row_information.sum() / weights.sum()
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = (new.row_information + floor) / (old.row_information + floor)
        near = self._of_sample.reach(old, new) <= LONGEST_STEP
        return bool(near and ratios.min() >= 1 / SAFE_CHANGE and ratios.max() <= SAFE_CHANGE)

    def _safe(self, coefficients: Floats) -> Floats:
        """Shorten the step from the last pass until it is sure to lower the true loss."""
        old = self.anchor.at
        for _ in range(HALVINGS):
            if self._is_safe(old, self._of_sample.expand(coefficients)):
                break
            coefficients = (coefficients + old.coefficients) / 2
        return coefficients

    def reestimated(self, at: Expansion, edf: float, model: Solved) -> tuple[Self, float]:
        """Make another pass, if the quadratic model or the family's parameter is out of date."""
        if self.error(at) <= self.trusted and self.source.shape_moved <= 2 * TRUSTED:
            return self, 0.0
        renewed = self.on(self.design)
        renewed.expand(self._safe(at.coefficients))
        return renewed, 1.0
