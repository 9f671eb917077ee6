"""One bandwidth's score, and the rules for which bandwidths may win."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..engine.fit import ModelFit
from ..engine.kernels import KERNELS, central_weight
from ..engine.layout import Layout
from ..engine.model import plain_fit
from ..engine.problem import Problem
from ..engine.term import TermFit, fit_term, row_share
from ..engine.windows import Smoothing, neighbour_distance
from .criteria import Scoring, row_errors
from .resampling import Draws

# Shares of the rows past which a bandwidth is suspect, and past which it is not really in use.
SEPARATED_SHARE = 0.02
WIDENED_SHARE = 0.5
# A suspect bandwidth is allowed only if a score with this much more penalty wants it too.
CAUTION = 1.5
# The paper's smallest bandwidth for 0/1 data, as a share of the range, and its number of rows.
PAPER_FLOOR, PAPER_ROWS = 0.1, 400
# A row with more leverage than this counts for at most so many typical rows.
THIN_LEVERAGE, ROW_CAP = 0.8, 20.0


@dataclass(frozen=True)
class Trial:
    """A scored bandwidth or span. `penalty` includes the penalty factor."""

    size: float
    edf: float
    apparent: float
    penalty: float
    # The deviance plus a penalty that separated windows cannot shrink.
    cautious: float
    # The part of the score that is a few rows' wild guesses: see `erratic_part`.
    erratic: float
    separated: float
    widened: float
    # None if the score came from binned sums.
    fit: TermFit | None = None

    @property
    def score(self) -> float:
        """What the search minimises."""
        return self.apparent + self.penalty

    @property
    def bulk(self) -> float:
        """The score without its erratic part."""
        return self.score - self.erratic

    def shifted(self, reference: "Trial", truth: "Trial") -> "Trial":
        """Move the scores by as much as `truth` differs from `reference`, its approximation."""
        names = ("apparent", "penalty", "cautious", "erratic")
        moved = {n: getattr(self, n) + (getattr(truth, n) - getattr(reference, n)) for n in names}
        return replace(self, **moved)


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


def cautious_score(problem: Problem, deviance: float, penalty: float, edf: float) -> float:
    """Add the larger of the leave-one-out penalty and Akaike's, with a margin."""
    return deviance + CAUTION * max(penalty, 2 * edf * problem.units.noise)


def score_fit(
    problem: Problem, fit: ModelFit, scoring: Scoring, isolated: Ints, draws: Draws | None = None
) -> Trial:
    """Score a fit of a plain, sorted problem."""
    term, layout, edf = fit.terms[0], problem.terms[0].layout, float(fit.leverage.sum())
    apparent, penalty = row_errors(problem, fit, scoring, draws)
    deviance, plain_penalty = apparent, penalty
    if problem.units.event and (scoring.criterion, scoring.loss) != ("acv", problem.family.loss):
        deviance, plain_penalty = row_errors(problem, fit, Scoring("acv", problem.family.loss))
    wild = erratic_part(deviance + plain_penalty, fit.leverage, problem.weights, isolated)
    scores = apparent + scoring.penalty_factor * penalty
    return Trial(
        term.smoothing.size,
        edf,
        float(apparent.sum()),
        scoring.penalty_factor * float(penalty.sum()),
        cautious_score(problem, float(deviance.sum()), float(plain_penalty.sum()) - wild, edf),
        erratic_part(scores, fit.leverage, problem.weights, isolated),
        float(row_share(layout, term, term.fits.separated).sum()) / problem.count,
        float(row_share(layout, term, term.fits.windows.widened).sum()) / problem.count,
        term,
    )


@dataclass(frozen=True)
class Judge:
    """Fits a plain, sorted problem at one degree, and scores each size asked of it."""

    problem: Problem
    shape: Smoothing
    scoring: Scoring
    isolated: Ints
    draws: Draws | None
    # Nodes per bandwidth on a mesh, or None for as many as a final fit has.
    density: float | None = None

    def __call__(self, size: float, near: Trial | None) -> Trial:
        """Score a size, starting from the fit of a trial near it."""
        smoother, smoothing = self.problem.smoother, replace(self.shape, size=size)
        term = fit_term(smoother, smoothing, near.fit if near else None, self.density)
        fit = plain_fit(self.problem, term)
        return score_fit(self.problem, fit, self.scoring, self.isolated, self.draws)


def binary_floor(problem: Problem, scoring: Scoring, degree: int, nearest: bool) -> float:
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


@dataclass(frozen=True)
class Rules:
    """What decides between trials, beyond their scores."""

    floor: float
    # Scores closer than this are tied, and the tie goes to more smoothing.
    rounding: float
    # Whether ties are so heavy that even the narrowest windows hold plenty of rows.
    tied: bool

    def admissible(self, trials: list[Trial]) -> Flags:
        """Say which trials, sorted from the largest size down, may win."""
        sizes, scores = np.array([(trial.size, trial.score) for trial in trials]).T
        in_use = np.array([self.tied or trial.widened <= WIDENED_SHARE for trial in trials])
        allowed = np.isfinite(scores) & in_use
        if not allowed.any():
            return np.arange(len(trials)) == 0
        separated = np.array([trial.separated for trial in trials])
        suspect = (separated > separated[0] + SEPARATED_SHARE) | (sizes < self.floor)
        if suspect.any():
            wanted = self._lowest(np.array([trial.cautious for trial in trials]), allowed)
            allowed &= ~np.logical_or.accumulate(suspect) | (sizes >= sizes[wanted])
        bulk = np.array([trial.bulk for trial in trials])
        if (bulk != scores).any():
            favourite = self._lowest(bulk, allowed)
            # A few rows must not choose the bandwidth for all the other rows.
            worse = bulk > bulk[favourite] + 4 * unit_of(trials[favourite])
            allowed &= ~(worse & (scores < scores[favourite]))
        return allowed

    def best(self, trials: list[Trial]) -> int:
        """Return the position of the winner."""
        return self._lowest(np.array([trial.score for trial in trials]), self.admissible(trials))

    def _lowest(self, scores: Floats, allowed: Flags) -> int:
        scores = np.where(allowed & ~np.isnan(scores), scores, np.inf)
        return int(np.argmax(scores <= scores.min() + 1e-10 * abs(scores.min()) + self.rounding))


def unit_of(trial: Trial) -> float:
    """Return what one degree of freedom gains in fit: the dispersion, under the deviance."""
    return max(trial.penalty - trial.erratic, 0.0) / (2 * trial.edf + 1e-300)
