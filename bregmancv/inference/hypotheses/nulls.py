"""The model without one curve, and the directions in which the data could contradict it.

The other curves start as they were fitted, however sharp, and splines are free to adjust them.
Coefficients lie as in the design: each term's bases, the constants, then the random effects.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, invert_symmetric
from ...families.quasi import IMPOSSIBLE
from ...model.basis import independent
from ...model.estimates import Estimates
from ...model.guards import SCANT_ROWS
from ...model.serial import DIFFERENCE, SerialPrecision
from ...nodes.absorbed import Absorbed
from ...nodes.design import Gram
from ...nodes.placement import Placement
from ...nodes.serial import serial_gram
from ..sampling import Inference
from .series import Series, SeriesDesign, margins_of

# Above this many rows, the null model is one scoring step from the fit.
REFITTED_ROWS = 20_000
# A refit ends when a step gains less than this in half the deviance, over the dispersion.
SETTLED, MOST_STEPS, MOST_HALVINGS = 1e-3, 40, 12
# A wave is dropped if the null model and smoother waves leave less than this share of it.
LEAST_LEFT = 1e-3
# A free line has this standard deviation, so that the ridge does not flatten it.
LINE_SPREAD = 10.0
# Past this many free mixes, sparse products are quicker.
MANY_MIXES = 200


@dataclass(frozen=True, eq=False)
class Tangent:
    """The likelihood as least squares, near one linear predictor."""

    design: SeriesDesign
    predictor: Floats
    score: Floats
    information: Floats
    # The random effects' covariance is that of these estimates.
    estimates: Estimates

    @cached_property
    def _precision(self) -> SerialPrecision | None:
        serial = self.design.problem.serial
        return SerialPrecision(serial, self.information) if serial else None

    @cached_property
    def absorbed(self) -> Absorbed:
        """The information, once the random effects have answered."""
        design, precision = self.design, self._precision
        gram = serial_gram(design, precision) if precision else design.gram(self.information)
        return Absorbed(design, gram, self.estimates.penalties, self.estimates.correlations)

    def working(self, base: Floats) -> Floats:
        """Return the scores that the rows would have at `base`."""
        scores = self.score + self.information * (self.predictor - base)
        if self._precision is None:
            return scores
        return self._precision.times(scores / np.maximum(self.information, 1e-300))

    @cached_property
    def _nearby_grams(self) -> list[Gram]:
        assert self._precision is not None
        return [serial_gram(self.design, other) for other in self._precision.nearby]

    def serial_dof(self, fixed: Floats, effects: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for the variance along each direction.

        A slow wave in time rests on the noise's long-run variance, which a high correlation makes
        uncertain. A wave that changes from row to row does not.
        """
        assert self._precision is not None
        grams = self.absorbed.whole, *self._nearby_grams
        logs = np.log([quadratic(gram, fixed, effects).diagonal().clip(1e-300) for gram in grams])
        slopes = np.vstack([np.ones(logs.shape[1]), (logs[0] - logs[1:]) / DIFFERENCE])
        residuals = self.score / np.maximum(self.information, 1e-300)
        covariance = self._precision.parameter_covariance(residuals)
        return 2 / np.einsum("ak,ab,bk->k", slopes, covariance, slopes)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A null model: `base`, plus any mix of `free`, plus random effects."""

    # Beside the design's own predictor, which holds the offset.
    base: Floats
    # As (coefficients, mixes).
    free: Floats
    ridge: float
    # The tested column times each wave, likewise, and how rough each is.
    probes: Floats
    roughness: Ints


@dataclass(frozen=True, eq=False)
class NullFit:
    """A hypothesis, fitted by least squares on a tangent."""

    hypothesis: Hypothesis
    tangent: Tangent

    @cached_property
    def start(self) -> Floats:
        """The linear predictor with every coefficient at zero."""
        offset, base = self.tangent.design.problem.offset, self.hypothesis.base
        return base if offset is None else base + offset

    @cached_property
    def inverse(self) -> Floats:
        """The inverse information of the free mixes."""
        return self._invert(self.tangent.absorbed.gram)

    def _invert(self, gram: Floats) -> Floats:
        from scipy.sparse import csr_array

        # Each mix is of one curve's splines, so among many curves most entries are zero.
        mixes = self.hypothesis.free.T
        mixes = csr_array(mixes) if len(mixes) > MANY_MIXES else mixes
        gram = mixes @ (mixes @ gram).T
        # Some mixes are redundant, and rounding must not make them count.
        ridge = self.hypothesis.ridge + 1e-12 * np.diag(gram).max(initial=0.0)
        return invert_symmetric(gram + ridge * np.eye(len(gram)))

    @cached_property
    def sums(self) -> Floats:
        """The summed scores at the start."""
        return self.tangent.design.sums(self.tangent.working(self.start))

    @cached_property
    def mixes(self) -> Floats:
        """How much of each free mix is fitted."""
        return self.inverse @ (self.tangent.absorbed.reduce(self.sums) @ self.hypothesis.free)

    @cached_property
    def coefficients(self) -> Floats:
        """All coefficients, random effects too."""
        return self.tangent.absorbed.complete(self.hypothesis.free @ self.mixes, self.sums)

    @cached_property
    def predictor(self) -> Floats:
        """Each row's linear predictor."""
        return self.hypothesis.base + self.tangent.design.predictor(self.coefficients)

    def residual_scores(self) -> Floats:
        """Return each row's score."""
        return self.tangent.working(self.predictor)

    @cached_property
    def _response(self) -> Floats:
        """The matrix from summed scores to coefficients, were there no random effects."""
        free = self.hypothesis.free
        return free @ self._invert(self.tangent.absorbed.whole.dense) @ free.T

    @property
    def edf(self) -> float:
        """The degrees of freedom of the free mixes."""
        return float(np.einsum("ij,ij->", self._response, self.tangent.absorbed.whole.dense))

    def leverage(self) -> Floats:
        """Return each row's leverage through the free mixes."""
        return self.tangent.information * self.tangent.design.forms(self._response)

    def leverage_of(self, units: Placement) -> Floats:
        """Return how far the mean of each unit's rows follows a shift in their responses."""
        information = self.tangent.information
        sums, totals = self.tangent.design.by_cell(units, information), units.sums(information)
        return np.einsum("uk,uk->u", sums @ self._response, sums) / totals.clip(1e-300)

    def directions(self) -> tuple[Floats, Ints]:
        """Return each probe less what the null explains, orthonormalised, and its roughness."""
        free, probes, absorbed = self.hypothesis.free, self.hypothesis.probes, self.tangent.absorbed
        loaded = absorbed.gram @ probes
        directions = probes - free @ (self.inverse @ (free.T @ loaded))
        sizes = np.einsum("ak,ak->k", probes, loaded).clip(0.0)
        kept, factor = independent(directions.T @ absorbed.gram @ directions, sizes, LEAST_LEFT)
        return directions[:, kept] @ factor.T, self.hypothesis.roughness[kept]

    def scores_along(self, directions: Floats) -> Floats:
        """Return the summed residual scores in some directions."""
        absorbed, fixed = self.tangent.absorbed, self.hypothesis.free @ self.mixes
        return (absorbed.reduce(self.sums) - absorbed.gram @ fixed) @ directions


def quadratic(gram: Gram, fixed: Floats, effects: Floats) -> Floats:
    """Return the cross-products of directions, given in the fixed and the random coefficients."""
    products = fixed.T @ gram.dense @ fixed
    if not len(effects):
        return products
    mixed = effects.T @ (gram.mixed @ fixed)
    return products + mixed + mixed.T + effects.T @ (gram.levels @ effects)


def at_the_fit(inference: Inference, every: list[Series], number: int) -> Tangent:
    """Return the tangent at the fit itself, with the waves of one term."""
    fit, problem = inference.fit, inference.problem
    parts = (one.with_waves if n == number else one.splines for n, one in enumerate(every))
    design = SeriesDesign(problem, (), tuple(parts))
    rows = problem.score_and_information(fit.predictor)
    return Tangent(design, fit.predictor, *rows, fit.estimates)


def state_hypothesis(
    inference: Inference,
    every: list[Series],
    design: SeriesDesign,
    place: tuple[int, int],
    null: str,
) -> Hypothesis:
    """Take a curve out of the fit, and list what may adjust, and what is put to the test."""
    (number, column), problem, fit = place, inference.problem, inference.fit
    own, size = every[number], design.constants.stop
    # Raw coefficient `column` is `direction` times the whitened ones, plus `level` times constants.
    direction = own.term.block.basis.to_raw()[column]
    length = np.linalg.norm(direction)
    direction, level = direction / length, inference.readout.levels[number][column] / length

    def placed(where: slice, mixes: Floats) -> Floats:
        whole = np.zeros((size, mixes.shape[1]))
        whole[where] = mixes
        return whole

    splines, chosen = own.splines.nodes, _chosen_waves(inference, own, column)
    waves = np.eye(own.with_waves.nodes)[:, splines:][:, chosen]
    probes = placed(design.places[number], np.kron(direction[:, None], waves))
    constants = placed(design.constants, np.eye(len(level)))
    # If the curve is zero, the constants may not supply its level either.
    free = [constants - probes[:, :1] * level] if null == "zero" else [constants, probes[:, :1]]
    if null == "linear":
        free.append(placed(design.places[number], np.kron(direction[:, None], _lines(own))))
    for other, series in enumerate(every):
        mixes = _nuisance(inference, series, direction if other == number else None)
        free.append(placed(design.places[other], mixes))

    curve = direction @ fit.curves_at(number, own.centres) + level @ fit.estimates.constants
    base = fit.predictor.copy()
    own.splines.add_to(base, [-np.outer(direction, curve)], slice(0, problem.count))
    for term, effects in zip(problem.randoms, fit.estimates.effects, strict=True):
        base -= effects[term.codes] * term.loads
    if problem.offset is not None:
        base -= problem.offset
    bounded = problem.units.event and problem.glm.link.unitless
    ridge = (0.1 * SCANT_ROWS if bounded else 1e-8) * problem.units.information
    frequencies = own.frequencies[:, chosen]
    roughness = (frequencies**2).sum(axis=0)
    if null == "linear":
        # Half a cosine is nearly straight. What a line leaves of it is most like three halves.
        roughness[roughness == 1] = 3**2
    tested = roughness.argsort(kind="stable")[int(null != "zero") :]
    return Hypothesis(base, np.hstack(free), ridge, probes[:, tested], roughness[tested])


def _lines(series: Series) -> Floats:
    """Return the mixes of a term's splines that are straight in each index but a cycle."""
    splines, term = series.splines.basis, series.term
    assert splines is not None
    axes = [axis for axis, period in enumerate(term.periods) if period is None]
    mixes = np.zeros((series.with_waves.nodes, len(axes)))
    for place, axis in enumerate(axes):
        index = term.indexes[axis]
        line = LINE_SPREAD * (series.centres[axis] - index.mean()) / index.std()
        mixes[: splines.shape[1], place] = np.linalg.lstsq(splines, line, rcond=1e-10)[0]
    return mixes


def _chosen_waves(inference: Inference, series: Series, column: int) -> Ints:
    """List the waves, but for those of a surface that are another term's curve."""
    margins = margins_of(inference.problem, series.term, column)
    others = [
        (series.frequencies[axis] > 0) & (series.frequencies[1 - axis] == 0) for axis in margins
    ]
    return np.flatnonzero(~np.any([np.zeros(series.waves.shape[1], bool), *others], axis=0))


def _nuisance(inference: Inference, series: Series, tested: Floats | None) -> Floats:
    """Return the mixes of a term's bases that are free, if `tested` mixes its columns in a test.

    Other terms are centred, since their levels are among the constants.
    """
    from scipy.linalg import block_diag, null_space

    if tested is not None:
        splines = np.eye(series.with_waves.nodes, series.splines.nodes)
        return np.kron(null_space(tested[None]), splines)
    columns = range(series.term.width)
    return block_diag(
        *(series.centred(margins_of(inference.problem, series.term, c), c) for c in columns)
    )


def fit_null(hypothesis: Hypothesis, tangent: Tangent, noise: float) -> NullFit:
    """Maximise the null model's likelihood. Where that fails, one step from the fit stands."""
    problem, first = tangent.design.problem, NullFit(hypothesis, tangent)
    if problem.glm.form == "linear" or problem.serial or problem.count > REFITTED_ROWS:
        return first
    fixed, inverse = tangent.design.constants.stop, tangent.absorbed.inverse

    def point_of(found: NullFit) -> Floats:
        return np.concatenate([found.predictor, found.mixes, found.coefficients[fixed:]])

    def loss(point: Floats) -> float:
        predictor, mixes, effects = np.split(point, np.cumsum([problem.count, len(first.mixes)]))
        penalty = hypothesis.ridge * mixes @ mixes + effects @ inverse.penalise(effects)
        halves = problem.glm.derivatives(problem.fitted_response, predictor)[0]
        return float((halves * problem.weights).sum() + penalty / 2)

    point = point_of(first)
    least = loss(point)
    for _ in range(MOST_STEPS if least < IMPOSSIBLE else 0):
        predictor = point[: problem.count]
        rows = problem.score_and_information(predictor)
        found = NullFit(hypothesis, Tangent(tangent.design, predictor, *rows, tangent.estimates))
        step = point_of(found) - point
        if rows[1] @ step[: problem.count] ** 2 < 2 * SETTLED * noise:
            return found
        trials = (point + step / 2**halving for halving in range(MOST_HALVINGS))
        better = next(((value, at) for at in trials if (value := loss(at)) < least), None)
        if better is None:
            break
        least, point = better
    return first
