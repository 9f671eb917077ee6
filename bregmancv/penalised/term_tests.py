"""Score tests of whole smooth terms, in the working model at the fit.

That model is least squares, with the information G and the sums ``b = s + G theta``. So a null
model needs no pass over the rows. With its coefficients ``T x`` under the prior precision P, its
operator is ``C = T (T'GT + P)^-1 T'``, and its score ``b - G C b``. That is taken along polynomials
in the ranks of the indexes, and the statistic is ``sum w z^2``, where w falls with a polynomial's
degree. The tested terms' own smoothness does not enter.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats, Ints
from ..formula.records import INTERCEPT
from ..inference.sampling import Inference
from ..inference.tails import falling_weights, weighted_squares
from ..inference.wald import Test
from ..model.covariance import Noise
from ..model.estimates import Prior
from ..nodes.absorbed import Absorbed
from .fit import PenalisedFit
from .hypotheses import highest_degree
from .newton import curve_places
from .scores import LEAST_LEFT, NullModel, less_intercepts, normal_scores, scale_dof
from .system import Component, Coordinates, bordered, root

# The share of a test's level that goes to shapes too rough for its polynomials, and the p-value
# under which those are not looked for.
ROUGH_SHARE, DECISIVE = 0.01, 1e-6
# The polynomials find what fewer cosines than this would.
FEWEST_COSINES = 12
# Free directions may repeat one another. This share of their information tells them apart.
RIDGE = 1e-11


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A fit on nodes, and the errors of the fit that it stands for."""

    fit: PenalisedFit
    errors: Inference

    @cached_property
    def absorbed(self) -> Absorbed:
        """G: the expected information."""
        influence = self.fit.influence
        return influence.under(influence.information).absorbed

    @cached_property
    def _noise(self) -> Noise:
        """A sum of squares from few clusters needs their correction, even if the errors lack it."""
        errors = self.errors
        reduced = errors.cov_type == "cluster" and not errors.problem.family.has_baseline
        return replace(errors.noise, bias_reduced=reduced)

    @property
    def size(self) -> int:
        """The number of node values and constants."""
        return self.fit.design.constants.stop

    def placed(self, where: slice | Ints, values: Floats) -> Floats:
        """Make directions of the columns of `values`, which are some of the coefficients."""
        directions = np.zeros((self.size, values.shape[1]))
        directions[where] = values
        return directions

    def of_constants(self, values: Floats) -> Floats:
        """Do so for the constants."""
        return self.placed(self.fit.design.constants, values)

    def intercepts(self) -> Floats:
        """Return the directions that raise a whole predictor. A lone local term holds its own."""
        problem, names = self.fit.problem, self.fit.problem.constants.names
        found = self.of_constants(np.eye(len(names))[:, [n.endswith(INTERCEPT) for n in names]])
        if problem.additive or not problem.terms:
            return found
        columns = problem.terms[0].block.whitened(slice(0, problem.count))
        mix = np.linalg.lstsq(columns.T, np.ones(problem.count), rcond=None)[0]
        if not np.allclose(mix @ columns, 1.0):
            return found
        nodes = mix.repeat(self.fit.design.blocks[0].grid.size)
        return np.hstack([found, self.placed(self.fit.design.places[0], nodes[:, None])])

    def without(self, tested: Collection[int]) -> "WorkingModel":
        """Return the model in which to test some terms. Beside products, the variances change."""
        fit = self.fit
        if not any(fit.problem.terms[number].kind.by_rows for number in tested):
            return self
        plans = tuple(
            (Prior(np.zeros((curves.grid.size, 0))),) * len(plan) if number in tested else plan
            for number, (plan, curves) in enumerate(
                zip(fit.estimates.plans, fit.estimates.curves, strict=True)
            )
        )
        found = fit.with_variances_under(plans)
        return self if found is fit else replace(self, fit=found)

    @cached_property
    def _curves(self) -> tuple[Coordinates, Ints, Floats]:
        """The coordinates of all curves, the term that has each, and their ``T'GT + P``."""
        design, priors = self.fit.design, self.fit.influence.priors
        coordinates = Coordinates(list(map(Component, curve_places(design), priors)), self.size)
        terms = [n for n, block in enumerate(design.blocks) for _ in range(block.term.width)]
        owners = np.repeat(terms, [one.rank for one in coordinates.components])
        return coordinates, owners, bordered(self.absorbed.gram, coordinates).corner

    def _null_operator(self, kept: Collection[int], free: Floats) -> Callable[[Floats], Floats]:
        """Return what multiplies by C. Every test of a fit shares the work on its curves."""
        none = Coordinates([], self.size), np.zeros(0, dtype=np.intp), np.zeros((0, 0))
        coordinates, owners, of_curves = self._curves if kept else none
        used, loaded = np.flatnonzero(np.isin(owners, list(kept))), self.absorbed.gram @ free
        border = coordinates.project(loaded)[used]
        precision = np.block([[of_curves[used][:, used], border], [border.T, free.T @ loaded]])
        units = 1 / np.sqrt(np.abs(precision.diagonal()) + 1e-300)
        factor = root(precision * units * units[:, None] + RIDGE * np.eye(len(units)))

        def solve(sums: Floats) -> Floats:
            projected = np.concatenate([coordinates.project(sums)[used], free.T @ sums])
            if not projected.size:
                return np.zeros(sums.shape)
            solved = (lapack.dpotrs(factor, (projected.T * units).T, lower=1)[0].T * units).T
            x = np.zeros((coordinates.rank, *sums.shape[1:]))
            x[used] = solved[: len(used)]
            return coordinates.coefficients(x) + free @ solved[len(used) :]

        return solve

    def null_model(self, kept: Collection[int], free: Floats) -> NullModel:
        """Fit the terms that are `kept` under their priors, and some `free` directions."""
        solve = self._null_operator(kept, free)
        # The free part of the fit goes first, or what the ridge left of it would swamp the score.
        coefficients, score = self.fit.influence.at.coefficients.copy(), self.fit.influence.at.score
        fixed = coefficients[: self.size]
        fixed -= free @ np.linalg.lstsq(free, fixed, rcond=None)[0]
        sums = score + self.absorbed.whole.times(coefficients)
        fitted = self.absorbed.complete(solve(self.absorbed.reduce(sums)), sums)
        score = sums - self.absorbed.whole.times(fitted)
        return NullModel(self.absorbed, solve, score)

    def _scaled(self, directions: Floats) -> Floats:
        largest = np.einsum("ki,ki->i", directions, self.absorbed.gram @ directions)
        return directions / np.sqrt(max(largest.max(initial=0.0), 1e-300))

    def _alternatives(self, tested: Sequence[int], levels: Floats) -> tuple[Floats, Ints]:
        """Return the directions to test, the smoothest first, with the degree of each."""
        design = self.fit.design
        directions = [self._scaled(level[:, None]) for level in levels.T]
        degrees = [np.zeros(len(directions), dtype=np.intp)]
        for number in tested:
            block, width = design.blocks[number], design.blocks[number].term.width
            grid, summaries = block.grid, block.term.summaries
            shapes = block.term.kind.alternatives(grid, summaries, highest_degree(self.fit), False)
            holds_level = not design.problem.additive
            shapes = np.hstack([np.ones((grid.size, int(holds_level))), shapes])
            every = block.centred(np.kron(np.eye(width), shapes), slice(0, width))
            placed = self.placed(design.places[number], every)
            if block.term.kind.summed:
                placed = less_intercepts(design.problem, self.absorbed.gram, placed)
            directions.append(self._scaled(placed))
            own = np.append(0, block.term.kind.degrees(grid, highest_degree(self.fit)))
            own = own[1 - holds_level :]
            degrees.append(np.tile(own[: shapes.shape[1]], width))
        every, degree = np.hstack(directions), np.concatenate(degrees)
        # Few clusters can test only the first directions, so no label may decide their order.
        order = np.lexsort([-np.einsum("ki,ki->i", every, self.absorbed.gram @ every), degree])
        return every[:, order], degree[order]

    def test(self, null: NullModel, tested: Sequence[int], levels: Floats) -> Test:
        """Test that some terms, and the directions of some `levels`, add nothing to a null."""
        directions, degrees = self._alternatives(tested, levels)
        scores, used = normal_scores(self.fit, self._noise, null, directions, LEAST_LEFT)
        if not len(scores):
            return Test.impossible(0.0)
        # Directions of one degree weigh the same, so the coding of a term's columns does not
        # matter.
        distinct, ranks = np.unique(degrees[used], return_inverse=True)
        weights = falling_weights(len(distinct))[ranks]
        dof = scale_dof(self.errors, null, directions[:, used])
        total, pvalue = weighted_squares(scores, dof, weights)
        multiple = weights.sum() / (weights @ weights)
        smooth = Test.of(total * multiple, weights.sum() * multiple, dof).having(pvalue)
        if pvalue < DECISIVE:
            return smooth
        return min(smooth, self._rough(null, tested, dof), key=lambda test: test.pvalue)

    def _rough(self, null: NullModel, tested: Sequence[int], dof: float) -> Test:
        """Test along the fitted curves, by Scheffe's method.

        The score z along any direction in the span of m cosines has ``z^2 <= chi2(m)``. That bound
        is weak if m is far more than a curve needs. So the curves are also cut to the lower half of
        their frequencies, the lowest quarter, and so on, with Bonferroni's correction.
        """
        most = max(max(self.fit.design.blocks[number].grid.shape) for number in tested)
        halvings = max(int(np.log2(most / FEWEST_COSINES)), 0)
        shares = 0.5 ** np.arange(halvings + 1)
        directions, counts = zip(*(self._low_pass(tested, share) for share in shares), strict=True)
        # Robust variances cost a pass over the rows, so the model's own choose the direction.
        squares = [
            np.sum(normal_scores(self.fit, replace(self._noise, robust=False), null, one)[0] ** 2)
            for one in directions
        ]
        best = int(np.argmax((np.array(squares) - counts) / np.sqrt(counts)))
        scores = normal_scores(self.fit, self._noise, null, directions[best], LEAST_LEFT)[0]
        found = Test.of(float(scores @ scores), counts[best], dof)
        return found.having(min(found.pvalue * len(shares) / ROUGH_SHARE, 1.0))

    def _low_pass(self, tested: Sequence[int], share: float) -> tuple[Floats, int]:
        """Keep the lowest `share` of the curves' frequencies, and count the cosines of those."""
        design, direction, count = self.fit.design, np.zeros((self.size, 1)), 0
        for number in tested:
            block, places = design.blocks[number], design.places[number]
            fitted = self.fit.influence.at.coefficients[places].reshape(block.term.width, -1)
            values, kept = block.grid.low_pass(fitted, share)
            direction[places] = block.centred(values.reshape(-1, 1), slice(0, block.term.width))
            count += kept
        return direction, count
