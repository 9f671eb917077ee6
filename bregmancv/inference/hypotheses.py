"""Is a varying coefficient zero? Is it constant?

The null model is refitted with the other curves as regression splines. Its residual scores are
then summed against cosines in the index, and the first k of those make a score statistic for
each k on a ladder from smooth to rough. The test takes the most surprising rung, and resampling
repeats that choice. So no bandwidth chosen from the data enters the statistic, and the search
over smoothness is paid for.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, chunks, invert
from ..families.checks import is_binary
from ..families.sampling import draw_response
from ..model.basis import independent
from ..model.guards import SCANT_ROWS
from ..model.problem import Term
from ..model.solvers import Stopping, Sums, newton
from ..model.sparse import SparseRows, dense_rows, hat_rows, side_by_side, times_columns
from .sampling import Inference

NULLS = ("zero", "constant")
RESAMPLES = 999
# Above this many rows, the null model is one scoring step from the fit.
REFITTED_ROWS = 20_000
# Above this many rows or groups, their resampled sums are normal, and are drawn as such.
RESAMPLED_UNITS = 2000
MOST_COSINES = 400
MOST_SPLINE_COLUMNS = 1200


@dataclass(frozen=True)
class Verdict:
    """One test: of which term's which column, against which null."""

    number: int
    column: int
    null: str
    statistic: float
    pvalue: float


@dataclass(frozen=True)
class _Bases:
    """A term's whitened columns, with splines for a nuisance curve and cosines for a tested one."""

    columns: Floats
    spline_first: Ints
    spline_values: Floats
    spline_size: int
    nodes: Floats
    cosines: Floats

    def splines_times(self, columns: Floats) -> SparseRows:
        return times_columns(self.spline_first, self.spline_values, self.spline_size, columns)


def unit_scores(design: SparseRows, noise: Floats, clusters: Ints | None) -> Any:
    """Return the sparse matrix of what each independent unit adds to the summed scores."""
    from scipy.sparse import csc_array

    rows = design.matrix(noise)
    if clusters is None:
        return rows
    count = len(clusters)
    return csc_array((np.ones(count), clusters, np.arange(count + 1))).tocsr() @ rows


def _quantiles(values: Floats, count: int) -> Floats:
    return np.unique(values[np.linspace(0, len(values) - 1, count).round().astype(np.intp)])


def _bases(term: Term, edf: float, most: int) -> _Bases:
    from scipy.interpolate import BSpline

    layout, count = term.layout, len(term.index)
    distinct = layout.distinct
    degree, size = min(3, len(distinct) - 1), min(int(1.1 * edf) + 3, most, len(distinct))
    knots = _quantiles(distinct, max(size - degree + 1, 2))
    knots = np.concatenate([[knots[0]] * degree, knots, [knots[-1]] * degree])
    splines = BSpline.design_matrix(term.index, knots, degree)
    rungs = min(int(2 * count**0.4), MOST_COSINES)
    nodes = distinct if len(distinct) <= 2 * rungs else _quantiles(layout.index, 2 * rungs)
    ranks = (layout.index.searchsorted(nodes) + layout.index.searchsorted(nodes, "right")) / (
        2 * count
    )
    return _Bases(
        term.block.basis.apply(term.block.columns, count),
        splines.indices[:: degree + 1],
        splines.data.reshape(count, -1),
        splines.shape[1],
        nodes,
        np.cos(np.pi * np.outer(ranks, np.arange(min(rungs, len(nodes))))),
    )


def check_curves(inference: Inference, seed: int, resamples: int | None) -> list[Verdict]:
    """Test every varying coefficient against both nulls."""
    problem = inference.problem
    most = max(MOST_SPLINE_COLUMNS // max(sum(len(t.block.columns) for t in problem.terms), 1), 4)
    bases = [
        _bases(term, inference.fit.curve_edfs(n).max(), most)
        for n, term in enumerate(problem.terms)
    ]
    verdicts: list[Verdict] = []
    for number, term in enumerate(problem.terms):
        salt = _fingerprint(problem.response, term.index)
        for column in range(len(term.block.columns)):
            # A curve that averages to zero is zero if it is constant.
            centred = inference.readout.centred[number][column]
            for null in NULLS:
                tested = "constant" if centred else null
                generator = np.random.default_rng([seed, number, column, *salt])
                if not (centred and null == NULLS[1]):
                    found = _test(
                        inference, bases, number, column, tested, generator, resamples or RESAMPLES
                    )
                verdicts.append(Verdict(number, column, null, *found))
    return verdicts


def _fingerprint(response: Floats, index: Floats) -> list[int]:
    """Count the rows in each quadrant, which depends on the data but not on its order or units.

    Without it, all data sets would share one set of draws, and so one error in the test's level.
    """
    middle, late = np.median(response), index > np.median(index)
    sides = (response > middle, response < middle)
    return [int((side & half).sum()) for side in sides for half in (late, ~late)]


def _null_design(
    inference: Inference, bases: list[_Bases], number: int, column: int, null: str
) -> tuple[SparseRows, Floats]:
    """Return the null model's design, and the column whose coefficient is under test."""
    problem, own = inference.problem, bases[number]
    direction = problem.terms[number].block.basis.to_raw()[column]
    length = np.linalg.norm(direction)
    rotated = np.linalg.svd(direction[None] / length)[2] @ own.columns
    tested = direction / length @ own.columns
    if null == "zero":
        # The constants may not supply the curve's level either.
        level = inference.readout.levels[number][column] / length
        constants = problem.constant_columns - np.outer(level, tested)
    else:
        constants = np.vstack([problem.constant_columns, tested])
    parts = [b.splines_times(rotated[1:] if b is own else b.columns) for b in bases]
    return side_by_side([*parts, dense_rows(constants)]), tested


def _fit_null(
    inference: Inference, design: SparseRows, ridge: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the null model's linear predictor, and the rows' scores and information there."""
    problem, fitted = inference.problem, inference.fit.predictor
    matrix, offset = design.matrix(), 0.0 if problem.offset is None else problem.offset
    score, information = problem.score_and_information(fitted)
    start = invert(design.gram(information) + ridge) @ (
        matrix.T @ (score + information * (fitted - offset))
    )

    def objective(point: Floats, _: Ints) -> Sums:
        half, slope, curvature = problem.family.derivatives(
            problem.fitted_response, matrix @ point[0] + offset
        )
        pull = ridge @ point[0]
        loss = (half * problem.weights).sum() + 0.5 * pull @ point[0]
        gram = design.gram(curvature * problem.weights) + ridge
        return Sums(
            np.array([loss]), (matrix.T @ (slope * problem.weights) - pull)[None], gram[None]
        )

    if problem.family.form != "linear" and problem.count <= REFITTED_ROWS:
        found = newton(objective, start[None], Stopping(1e-2, None, problem.units.noise))
        if found.converged[0]:
            predictor = matrix @ found.coefficients[0] + offset
            return predictor, *problem.score_and_information(predictor)
    return fitted, score + information * (fitted - matrix @ start - offset), information


def _test(
    inference: Inference,
    bases: list[_Bases],
    number: int,
    column: int,
    null: str,
    generator: np.random.Generator,
    resamples: int,
) -> tuple[float, float]:
    problem, own = inference.problem, bases[number]
    design, tested = _null_design(inference, bases, number, column, null)
    bounded = problem.units.event and problem.family.link.unitless
    ridge = (
        (0.1 * SCANT_ROWS if bounded else 1e-8) * problem.units.information * np.eye(design.size)
    )
    if design.size:
        predictor, score, information = _fit_null(inference, design, ridge)
    else:
        predictor = np.zeros(problem.count) if problem.offset is None else problem.offset
        score, information = problem.score_and_information(predictor)
    whole = side_by_side([design, hat_rows(own.nodes, problem.terms[number].index, tested[None])])
    directions = _directions(whole.gram(information), ridge, own.cosines[:, null == "constant" :])
    if not directions.shape[1]:
        return 0.0, 1.0
    observed = directions.T @ (whole.matrix().T @ score)
    spent = min(design.size, inference.fit.edf + 3 * sum(len(b.columns) for b in bases))
    draws = _draw_scores(
        inference, whole, directions, predictor, score, spent, generator, resamples
    )
    return _most_surprising(np.vstack([observed, draws]))


def _directions(gram: Floats, ridge: Floats, cosines: Floats) -> Floats:
    """Return orthonormal combinations of the design: each cosine, less what the null explains."""
    size = len(ridge)
    explained = invert(gram[:size, :size] + ridge) @ gram[:size, size:] @ cosines
    directions = np.vstack([-explained, cosines])
    sizes = np.einsum("ak,ak->k", cosines, gram[size:, size:] @ cosines)
    kept, factor = independent(directions.T @ gram @ directions, sizes, 1e-3)
    return directions[:, kept] @ factor.T


def _draw_scores(
    inference: Inference,
    design: SparseRows,
    directions: Floats,
    predictor: Floats,
    score: Floats,
    spent: float,
    generator: np.random.Generator,
    resamples: int,
) -> Floats:
    """Draw the summed scores under the null: from the model, or by flipping residuals' signs."""
    problem, family = inference.problem, inference.problem.family
    noise = np.sqrt(inference.scale * problem.weights * family.score_variance(predictor))
    if inference.cov_type == "HC3":
        noise = score / np.maximum(1 - inference.fit.leverage, 0.1)
    elif inference.robust:
        noise = score * np.sqrt(problem.count / max(problem.count - spent, 1.0))
    units = unit_scores(design, noise, inference.noise.clusters)
    if units.shape[0] > RESAMPLED_UNITS:
        values, vectors = np.linalg.eigh(directions.T @ ((units.T @ units) @ directions))
        root = (vectors * np.sqrt(values.clip(0.0))) @ vectors.T
        return generator.standard_normal((resamples, len(root))) @ root
    order = (
        np.arange(units.shape[0])
        if inference.noise.clusters is not None
        else problem.canonical_order()
    )
    shocks, draws = (units @ directions)[order], []
    mean, weights = family.mean(predictor)[order], problem.weights[order]
    binary = family.means[1] == 1 and is_binary(problem.response)
    for part in chunks(resamples, 2**18 // len(order)):
        shape = (part.stop - part.start, len(order))
        if inference.robust:
            multipliers = generator.integers(0, 2, shape) * 2.0 - 1
        elif family.fixed_scale:
            drawn = draw_response(
                family, np.broadcast_to(mean, shape), 1 / weights, binary, generator
            )
            multipliers = (drawn - mean) * np.sqrt(
                (1.0 if binary else weights) / family.variance(mean)
            )
        else:
            # The estimate of the dispersion is redrawn too.
            estimate = generator.chisquare(inference.dof, (shape[0], 1)) / inference.dof
            multipliers = generator.standard_normal(shape) / np.sqrt(estimate)
        draws.append(multipliers @ shocks)
    return np.vstack(draws)


def _most_surprising(scores: Floats) -> tuple[float, float]:
    """Return the statistic of the first row of scores, and its p-value among the other rows."""
    most = scores.shape[1]
    rungs = np.unique(np.minimum(np.ceil(1.4 ** np.arange(20) - 0.5), most).astype(int))
    # Cube roots of sums of squares are close to normal, which makes the rungs comparable.
    roots = np.cbrt(np.cumsum(scores**2, axis=1)[:, rungs - 1])
    spread = np.maximum(roots[1:].std(axis=0), 1e-6 * roots.max() + 1e-300)
    statistics = ((roots - roots[1:].mean(axis=0)) / spread).max(axis=1)
    return float(statistics[0]), float((statistics >= statistics[0] - 1e-9).mean())
