"""Test every curve against some nulls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...progress import track
from ..sampling import Inference
from .draws import draw_scores
from .nulls import NullFit, at_the_fit, fit_null, state_hypothesis
from .series import lay_series

# Those that are tested by default, and all.
NULLS = ("zero", "constant")
EVERY_NULL = (*NULLS, "linear")
RESAMPLES = 999
MOST_SPLINE_COLUMNS = 1200
# Each rung of the ladder has about this many times the waves of the one before.
RUNG_RATIO = 1.4


@dataclass(frozen=True)
class Verdict:
    """One test: of which term's which column, against which null."""

    number: int
    column: int
    null: str
    statistic: float
    pvalue: float


def check_curves(
    inference: Inference, seed: int, resamples: int | None, nulls: Sequence[str] = NULLS
) -> list[Verdict]:
    """Test every varying coefficient against each of `nulls`."""
    problem, fit = inference.problem, inference.fit
    most = max(MOST_SPLINE_COLUMNS // max(sum(term.width for term in problem.terms), 1), 4)
    every = [
        lay_series(problem, term, min(int(1.1 * fit.curve_edfs(number).max()) + 3, most))
        for number, term in enumerate(problem.terms)
    ]
    verdicts: list[Verdict] = []
    middle = np.median(problem.values)
    sides = (problem.values > middle, problem.values < middle)
    show = problem.settings.progress
    for number, term in enumerate(track(problem.terms, len(problem.terms), "Terms", show)):
        salt, tangent = _fingerprint(sides, term.index), at_the_fit(inference, every, number)
        for column, centred in enumerate(
            track(inference.readout.centred[number], term.width, "Curves", show)
        ):
            found = {}
            # A curve that averages to zero is zero if it is constant.
            same = {null: "constant" if centred and null == "zero" else null for null in nulls}
            for null in dict.fromkeys(same.values()):
                stated = state_hypothesis(inference, every, tangent.design, (number, column), null)
                generator = np.random.default_rng([seed, number, column, *salt])
                fitted = fit_null(stated, tangent, problem.units.noise)
                found[null] = _test(inference, fitted, generator, resamples or RESAMPLES)
            verdicts += [Verdict(number, column, null, *found[same[null]]) for null in nulls]
    return verdicts


def _fingerprint(sides: tuple[Floats, Floats], index: Floats) -> list[int]:
    """Count the rows in each quadrant, which depends on the data but not on its order or units.

    Without it, all data sets would share one set of draws, and so one error in the test's level.
    """
    late = index > np.median(index)
    return [int(np.count_nonzero(side & half)) for side in sides for half in (late, ~late)]


def _test(
    inference: Inference, null: NullFit, generator: np.random.Generator, resamples: int
) -> tuple[float, float]:
    directions, roughness = null.directions()
    if not len(roughness):
        return 0.0, 1.0
    draws = draw_scores(inference, null, directions, generator, resamples)
    return _most_surprising(np.vstack([null.scores_along(directions), draws]), roughness)


def _most_surprising(scores: Floats, roughness: Ints) -> tuple[float, float]:
    """Return the statistic of the first row of scores, and its p-value among the other rows."""
    rungs = np.minimum(np.ceil(RUNG_RATIO ** np.arange(20) - 0.5), len(roughness)).astype(int)
    # Equally rough waves, such as a sine and its cosine, stand on the same rung.
    rungs = np.unique(roughness.searchsorted(roughness[rungs - 1], "right"))
    # Cube roots of sums of squares are close to normal, which makes the rungs comparable.
    roots = np.cbrt(np.cumsum(scores**2, axis=1)[:, rungs - 1])
    spread = np.maximum(roots[1:].std(axis=0), 1e-6 * roots.max() + 1e-300)
    statistics = ((roots - roots[1:].mean(axis=0)) / spread).max(axis=1)
    return float(statistics[0]), float((statistics >= statistics[0] - 1e-9).mean())
