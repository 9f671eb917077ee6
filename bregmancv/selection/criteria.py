"""Estimates of prediction error: the apparent error plus a penalty for its optimism."""

from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from ..arrays import Flags, Floats, chunks
from ..families import Loss, ModelFamily
from ..families.checks import is_binary
from ..kernels.empirical import empirical_df
from ..model.estimates import Blend
from ..model.fit import Fit
from .resampling import Draws, Resampling, covariance_penalty, draws_from, refit_without_rows

# The share of the lower-bound factor in each approximate criterion, and whether its leverages
# are replaced by the empirical degrees of freedom over the number of rows.
APPROXIMATE = {
    "acv": (0.0, False),
    "ecv": (0.0, True),
    "lb": (1.0, False),
    "hybrid": (0.5, False),
    "hybrid_ecv": (0.5, True),
}
RESAMPLED = ("bootstrap", "perturbation")
CRITERIA = (*APPROXIMATE, "alo", "loo", *RESAMPLED, "group")
# A row with more leverage than this is fitted by itself, and its residual is rounding error.
FULL_LEVERAGE = 1 - 1e-8
# One step is not enough for a row that it moves further than this, on a scale with no units, or
# that has more leverage than this.
LONG_STEP, STRONG_LEVERAGE = 0.25, 0.5
# Where each refit is of the whole model: the most rows refitted, and the most rows in all refits.
MOST_REFITS, MOST_REFITTED_ROWS = 12, 200_000


@dataclass(frozen=True)
class Scoring:
    """A criterion under a loss."""

    criterion: str
    loss: Loss
    penalty_factor: float = 1.0
    design: str = "random"
    resampling: Resampling = Resampling()  # noqa: RUF009 (it is frozen)
    # Whether priors are weighed by their marginal likelihood, and the criterion only reports.
    marginal: bool = False

    @property
    def refits(self) -> bool:
        """Whether the criterion fits the model many times."""
        return self.criterion in (*RESAMPLED, "loo")

    def on_nodes(self, family: ModelFamily) -> bool:
        """Tell whether the working sum of squares, with a first-order penalty, stands for this."""
        same = ("alo", "group", "acv") if family.form == "linear" else ("alo", "group")
        return self.criterion in same and self.loss is family.loss

    @property
    def bound_share(self) -> float:
        """How much of the penalty comes from the lower-bound factor."""
        return APPROXIMATE.get(self.criterion, (0.0, False))[0]


def odds(leverage: Floats) -> Floats:
    """Return ``H / (1 - H)``: the share of its residual by which a left-out prediction retreats."""
    leverage = leverage.clip(0.0, FULL_LEVERAGE)
    return leverage / (1 - leverage)


def row_losses(family: ModelFamily, loss: Loss, response: Floats, predictor: Floats) -> Floats:
    """Return the unweighted loss of each row."""
    return loss(response, family.mean(predictor))


def approximate_penalty(
    family: ModelFamily, loss: Loss, response: Floats, predictor: Floats, factor: Floats
) -> Floats:
    """Return each row's unweighted penalty, if its left-out residual is 1 + `factor` times."""
    mean = family.mean(predictor)
    if loss.d2q is not None:
        return -0.5 * loss.d2q(mean) * (response - mean) ** 2 * factor * (2 + factor)
    left_out = predictor - factor * (response - mean) / family.slope(predictor)
    return row_losses(family, loss, response, left_out) - loss(response, mean)


@singledispatch
def row_errors(fit: Fit, scoring: Scoring, draws: Draws | None = None) -> tuple[Floats, Floats]:
    """Return each row's apparent error and penalty, with its prior weight."""
    problem, loss = fit.problem, scoring.loss
    family, response = problem.family, problem.response
    apparent, penalty = np.empty(problem.count), np.empty(problem.count)
    for rows in chunks(problem.count):
        apparent[rows] = row_losses(family, loss, response[rows], fit.predictor[rows])
    if scoring.criterion in APPROXIMATE:
        leverage, bounded = _leverages(fit, scoring)
        for rows in chunks(problem.count):
            factor, predictor = odds(leverage[rows]), fit.predictor[rows]
            if bounded is not None:
                bound = 4 * family.slope(predictor) * odds(bounded[rows])
                factor += scoring.bound_share * (bound - factor)
            if problem.units.event and factor.max() > 1:
                # There, a self-fitted row's residual is its pseudo-event, not an error to magnify.
                factor[_in_separated_window(fit, rows) & (factor > 1)] = 1.0
            penalty[rows] = approximate_penalty(family, loss, response[rows], predictor, factor)
    elif scoring.criterion in RESAMPLED:
        draws = draws or draws_from(fit, scoring.criterion)
        penalty = covariance_penalty(fit, loss, draws, scoring.resampling)
    else:
        penalty = row_losses(family, loss, response, left_out(fit, scoring)) - apparent
    apparent *= problem.weights
    penalty *= problem.weights
    return apparent, penalty


def _in_separated_window(fit: Fit, rows: slice) -> Flags:
    separated = np.full(rows.stop - rows.start, fit.problem.separated)
    for number, term in enumerate(fit.problem.terms):
        if guarded := fit.guarded(number):
            separated |= np.interp(term.index[rows], guarded.nodes, guarded.separated) > 0
    return separated


def left_out(fit: Fit, scoring: Scoring) -> Floats:
    """Return each row's linear predictor without its group, or else without itself."""
    if scoring.criterion == "group":
        return fit.without_groups()
    if scoring.criterion == "loo":
        return refit_without_rows(fit, scoring.resampling)
    return _one_step_out(fit)


def _one_step_out(fit: Fit) -> Floats:
    """Take one Newton step away from each row, with the observed information."""
    problem, family, predictor = fit.problem, fit.problem.family, fit.predictor
    score, information = problem.score_and_information(predictor, observed=True)
    if family.form == "general" or problem.serial:
        sensitivity = fit.sensitivity(observed=True)
    else:
        sensitivity = fit.leverage / np.maximum(information, 1e-300)
    leverage = sensitivity * information
    step = sensitivity * score / (1 - np.minimum(leverage, FULL_LEVERAGE))
    found = predictor - step
    # A refit without one row of a series would keep that row's noise in its neighbours.
    if family.form == "linear" or problem.serial:
        return found
    unit = 1.0 if family.link.unitless else np.abs(predictor)
    rows = np.flatnonzero((np.abs(step) > LONG_STEP * unit) | (leverage > STRONG_LEVERAGE))
    if not fit.deletes_quickly:
        most = min(MOST_REFITS, MOST_REFITTED_ROWS // problem.count)
        at_stake = np.abs(score * step)[rows] * np.abs(step / unit)[rows]
        rows = rows[np.argsort(-at_stake, kind="stable")[:most]]
    if len(rows):
        found[rows] = fit.without_rows(rows)
    return found


def _leverages(fit: Fit, scoring: Scoring) -> tuple[Floats, Floats | None]:
    """Return the likelihood's leverages and, if the criterion uses them, those of least squares."""
    problem, (share, empirical) = fit.problem, APPROXIMATE[scoring.criterion]
    if not empirical:
        return fit.leverage, fit.least_squares_leverage() if share else None

    def average(binary: bool) -> Floats:
        df = _empirical_total(fit, scoring.design, binary)
        return np.broadcast_to(df / problem.count, (problem.count,))

    binary = problem.family.means == (0.0, 1.0) and is_binary(problem.response)
    return average(binary), average(False) if share else None


def _empirical_total(fit: Fit, design: str, binary: bool) -> float:
    """Add up the paper's formula over the curves. It knows one bandwidth along one open index."""
    problem = fit.problem
    total = float(len(problem.constants.columns))
    for number, (term, plan) in enumerate(zip(problem.terms, fit.estimates.plans, strict=True)):
        nodes = fit.estimates.curves[number].grid.nodes[0]
        along = np.linspace(nodes[0], nodes[-1], 201)
        if (widths := fit.widths(number, along)) is None or not isinstance(plan[0], Blend):
            return fit.edf
        windows = np.ptp(along) * float(np.mean(1 / widths))
        polynomial = (term.width, plan[0].degree, term.kernel)
        total += empirical_df(windows, problem.count, *polynomial, design, binary)
        total -= term.width * problem.additive
    if problem.randoms:
        # Random effects add their own degrees of freedom: what curves and constants leave.
        curves = sum((fit.curve_edfs(number) - 1).sum() for number in range(len(problem.terms)))
        total += fit.edf - curves - len(problem.constants.columns)
    return total
