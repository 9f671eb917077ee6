"""The covariance of a fit, in the one form from which every error, band and contrast is read."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, chunks
from ..kernels.grid import Grid
from .clusters import ClusterShares, Strata
from .levels import LevelInverse, level_rows
from .problem import Problem
from .sparse import SparseRows, dense_rows, side_by_side
from .terms import RandomTerm

# For each term, the points that will be asked about. None asks for the whole range.
Wanted = tuple[tuple[Floats, ...] | None, ...]

# The slope of a quantity in each linear predictor that it depends on: one value, or one a row.
Slopes = Mapping[int, Floats]
LOCATION: Slopes = {0: np.ones(1)}
# Rows whose design is held at once.
ROWS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Noise:
    """What is assumed of the scores of a problem's rows, at their linear `predictor`."""

    problem: Problem
    predictor: Floats
    scale: float
    # Whether their variances come from the residuals. The information is then the observed one.
    robust: bool
    # What each row's scores are then multiplied by, to make up for its having been fitted.
    multiples: Floats | float
    # The groups whose scores are summed, if errors are clustered.
    clusters: Ints | None
    # The degrees of freedom for a quantity to which every row contributes.
    dof: float
    # In place of the `multiples`: whether clusters' scores are bias-reduced, or a survey's strata.
    bias_reduced: bool = False
    strata: Strata | None = None

    @property
    def from_information(self) -> bool:
        """Whether the covariance of the scores is the dispersion times the information."""
        family = self.problem.family
        return not (
            self.robust or family.is_quantile or (family.is_glm and self.problem.glm.bernoulli)
        )

    @cached_property
    def rows(self) -> Floats:
        """For each row of a GLM, a number whose square estimates the variance of its score."""
        problem = self.problem
        if self.robust:
            return problem.score_and_information(self.predictor)[0] * self.multiples
        return np.sqrt(self.scale * problem.weights * problem.glm.score_variance(self.predictor))


@dataclass(frozen=True)
class RandomErrors:
    """Errors of the random effects: ``-loading`` times those of all else, plus their own."""

    loading: Floats
    inverse: LevelInverse
    scale: float
    # Likewise to `Covariance.changes`, of the covariance of one level's effects.
    changes: tuple[Floats, ...] = ()
    # Where the other coefficients' errors hold a part that goes with each of those, these parts.
    shifts: Floats | None = None


@dataclass(frozen=True)
class Covariance:
    """Of a vector: each term's columns in turn, in the extended basis, and then the constants."""

    grids: tuple[Grid, ...]
    # For each term, the (entries, raw columns) degrees of freedom with which variances are known.
    dof: tuple[Floats, ...]
    matrix: Floats
    random: RandomErrors | None = None
    # Whether it serves any points, or only those that were wanted.
    everywhere: bool = True
    # What one standard error does to `matrix`, in each independent estimate that it rests on. The
    # dispersion is not among them.
    changes: tuple[Floats, ...] = ()
    # In their place, if it is a bias-reduced sandwich.
    clusters: ClusterShares | None = None

    @cached_property
    def starts(self) -> list[int]:
        """Where each term begins in the vector, and then the constants."""
        return np.cumsum([0, *(dof.size for dof in self.dof)]).tolist()

    @property
    def of_constants(self) -> Floats:
        """The covariance of the whitened constants."""
        return self.matrix[self.starts[-1] :, self.starts[-1] :]

    def curve_rows(
        self, number: int, points: tuple[Floats, ...], mix: Floats, level: Floats
    ) -> SparseRows:
        """Return ``mix @ one term's curves + level @ constants`` at each point, as a design."""
        spread = np.ones(len(points[0]))
        own = grid_rows(self.grids[number], points, np.outer(mix, spread))
        rest = dense_rows(np.outer(level, spread))
        places = np.hstack([own.places + self.starts[number], rest.places + self.starts[-1]])
        return SparseRows(places, np.hstack([own.values, rest.values]), len(self.matrix))

    def dof_at(self, number: int, points: tuple[Floats, ...]) -> Floats:
        """Return the (points, raw columns) degrees of freedom, from each point's nearest node."""
        return self.dof[number][self.grids[number].nearest(points)]

    def predictor_variance(self, new: Problem, slopes: Slopes = LOCATION) -> Floats:
        """Return by the delta method the variance of a quantity, at the rows of `new`."""
        variance = np.empty(new.count)
        for rows in chunks(new.count, ROWS_AT_ONCE):
            design = predictor_rows(self.grids, new, rows, slopes)
            variance[rows] = self.variances(design, effect_rows(new, rows, slopes))
        return variance

    def variances(self, design: SparseRows, terms: list[RandomTerm]) -> Floats:
        """Return the variance of each row of a design, with its random terms."""
        if self.random is None:
            return design.forms(self.matrix)
        levels = level_rows(terms)
        pulled = levels.matrix() @ self.random.loading
        shared = np.einsum("nk,nk->n", pulled @ self.matrix, pulled - 2 * design.matrix().toarray())
        own = self.random.scale * self.random.inverse.forms(levels)
        return design.forms(self.matrix) + shared + own

    def between(self, loads: Floats, level_loads: Floats | None = None) -> Floats:
        """Return the covariance of a few linear functions, of the vector and the random effects."""
        if self.random is None or level_loads is None:
            return loads @ self.matrix @ loads.T
        loads = loads - level_loads @ self.random.loading
        own = level_loads @ self.random.inverse.solve(level_loads.T)
        return loads @ self.matrix @ loads.T + self.random.scale * own


def grid_rows(grid: Grid, points: tuple[Floats, ...], columns: Floats) -> SparseRows:
    """Return the design that takes a term's entries, column after column, to some rows."""
    places, weights = grid.stencil(points)
    starts = grid.extended_size * np.arange(len(columns))
    places = (places[:, None, :] + starts[:, None]).reshape(len(places), -1)
    values = (weights[:, None, :] * columns.T[:, :, None]).reshape(places.shape)
    return SparseRows(places, values, grid.extended_size * len(columns))


def _slope_at(slopes: Slopes, number: int, rows: slice) -> Floats:
    slope = slopes.get(number, np.zeros(1))
    return slope[rows] if len(slope) > 1 else slope


def predictor_rows(
    grids: tuple[Grid, ...], new: Problem, rows: slice, slopes: Slopes = LOCATION
) -> SparseRows:
    """Return some rows' gradient of a quantity, in the coefficients of a covariance's vector."""
    parts, constants = [], new.constants
    centred = np.empty((len(constants.names), rows.stop - rows.start))
    for number, predictor in enumerate(new.predictors):
        slope = _slope_at(slopes, number, rows)
        for grid, term in ((grids[n], new.terms[n]) for n in predictor.terms):
            points = tuple(index[rows] for index in term.indexes)
            parts.append(grid_rows(grid, points, slope * term.block.whitened(rows)))
        for place in predictor.constants:
            centred[place] = slope * (constants.columns[place][rows] - constants.basis.shift[place])
    return side_by_side([*parts, dense_rows(constants.basis.matrix @ centred)])


def effect_rows(new: Problem, rows: slice, slopes: Slopes) -> list[RandomTerm]:
    """Return the same gradient in the random effects."""
    return [
        replace(term, column=_slope_at(slopes, number, rows) * term.loads)
        for number, predictor in enumerate(new.predictors)
        for term in (new.randoms[n].take(rows) for n in predictor.randoms)
    ]
