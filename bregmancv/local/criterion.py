"""Score one curve at one bandwidth, with what the rules of the search need to know."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Floats, Ints
from ..kernels.kernels import KERNELS, central_weight
from ..model.estimates import Smoothing
from ..model.layout import Layout
from ..selection.criteria import Scoring, row_errors
from ..selection.resampling import Draws
from ..selection.trials import Trial
from .fit import LocalFit, plain_fit
from .problem import LocalProblem
from .term import fit_term, row_share
from .windows import neighbour_distance

# A suspect bandwidth is allowed only if a score with this much more penalty wants it too.
CAUTION = 1.5
# The paper's smallest bandwidth for 0/1 data, as a share of the range, and its number of rows.
PAPER_FLOOR, PAPER_ROWS = 0.1, 400
# A row with more leverage than this counts for at most so many typical rows.
THIN_LEVERAGE, ROW_CAP = 0.8, 20.0
# One row's penalty is held to this many whole apparent errors, so that sums keep their digits.
RUINOUS = 1e4


def isolated_rows(layout: Layout) -> Ints:
    """Find the sorted rows that are so far out that leaving one out is a guess."""
    count = len(layout.index)
    index, rank, outer = layout.index, 2 * len(layout.columns) + 1, min(count // 10, 200)
    ends = np.concatenate([np.arange(outer), count - 1 - np.arange(outer)[::-1]])
    typical = np.median(neighbour_distance(layout.distinct, index[:: count // 50 + 1], rank))
    far = max(0.25 * (index[-1 - count // 10] - index[count // 10]), 5 * typical)
    return ends[neighbour_distance(index, index[ends], rank) > far]


def erratic_part(scores: Floats, leverage: Floats, weights: Floats, isolated: Ints) -> float:
    """Add up the scores of isolated rows, and what nearly self-fitted rows cost beyond a cap.

    Left out, such a row is extrapolated to. Its error has so long a tail that one could choose
    the bandwidth for thousands.
    """
    total, thin = float(scores[isolated].sum()), leverage > THIN_LEVERAGE
    thin[isolated] = False
    if thin.any():
        plain = ~thin
        plain[isolated] = False
        typical = scores[plain].sum() / weights[plain].sum() if plain.any() else np.inf
        total += float(np.maximum(scores[thin] - ROW_CAP * typical * weights[thin], 0.0).sum())
    return total


def cautious_score(problem: LocalProblem, deviance: float, penalty: float, edf: float) -> float:
    """Add the larger of the leave-one-out penalty and Akaike's, with a margin."""
    return deviance + CAUTION * max(penalty, 2 * edf * problem.units.noise)


def score_fit(fit: LocalFit, scoring: Scoring, isolated: Ints, draws: Draws | None = None) -> Trial:
    """Score a fit of a plain, sorted problem."""
    problem, term, layout = fit.problem, fit.term, fit.problem.terms[0].layout
    wild = partial(erratic_part, leverage=fit.leverage, weights=problem.weights, isolated=isolated)
    apparent, penalty = row_errors(fit, scoring, draws)
    penalty = np.minimum(penalty, RUINOUS * (np.abs(apparent).sum() + problem.units.noise))
    erratic = plain_erratic = wild(apparent + scoring.penalty_factor * penalty)
    deviance, plain_penalty, plain = apparent, penalty, Scoring("acv", problem.glm.loss)
    if problem.units.event and (scoring.criterion, scoring.loss) != (plain.criterion, plain.loss):
        deviance, plain_penalty = row_errors(fit, plain)
    if plain_penalty is not penalty or scoring.penalty_factor != 1:
        plain_erratic = wild(deviance + plain_penalty)
    steady_penalty = float(plain_penalty.sum()) - plain_erratic
    return Trial(
        term.smoothing.size,
        fit.edf,
        float(apparent.sum()),
        scoring.penalty_factor * float(penalty.sum()),
        cautious_score(problem, float(deviance.sum()), steady_penalty, fit.edf),
        erratic,
        float(row_share(layout, term, term.fits.separated).sum()) / problem.count,
        float(row_share(layout, term, term.fits.windows.widened).sum()) / problem.count,
        term,
    )


@dataclass(frozen=True)
class Criterion:
    """Fits a plain, sorted problem at one degree, and scores each size asked of it."""

    problem: LocalProblem
    polynomial: Smoothing
    scoring: Scoring
    isolated: Ints
    draws: Draws | None
    # Nodes per bandwidth on a mesh, or None for as many as a final fit has.
    density: float | None = None

    def __call__(self, size: float, near: Trial | None) -> Trial:
        """Score a size, starting from the fit of a trial near it."""
        smoother, smoothing = self.problem.smoother, replace(self.polynomial, size=size)
        term = fit_term(smoother, smoothing, near.fit if near else None, self.density)
        fit = plain_fit(self.problem, term)
        return score_fit(fit, self.scoring, self.isolated, self.draws)


def binary_floor(problem: LocalProblem, scoring: Scoring, degree: int, nearest: bool) -> float:
    """Return the size below which the lower-bound factor's weak penalty is not trusted.

    It is the paper's floor, shrunk at the optimal rate as the information in the data grows.
    """
    if not scoring.bound_share:
        return 0.0
    term, count = problem.terms[0], problem.count
    mean = float(np.average(problem.response, weights=problem.weights))
    rows = count * 4 * mean * (1 - mean) * float(problem.weights.mean()) / problem.units.noise
    share = PAPER_FLOOR * (rows / PAPER_ROWS) ** (-1 / (2 * (degree | 1) + 3))
    share *= central_weight(term.kernel, degree) / central_weight(KERNELS["epanechnikov"], 1)
    if nearest:
        return min(2 * share * (term.kernel.breadth if term.kernel.support > 1 else 1.0), 1.0)
    return share * float(term.layout.index[-1 - count // 20] - term.layout.index[count // 20]) / 0.9
