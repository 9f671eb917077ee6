"""Estimates of prediction error: the apparent error plus a penalty for its optimism."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, chunks
from ..engine.deletion import without_each_group, without_each_row
from ..engine.empirical import empirical_df
from ..engine.fit import Blends, ModelFit
from ..engine.model import least_squares_leverage
from ..engine.problem import Problem
from ..engine.windows import asked_widths
from ..families import Loss, ModelFamily
from ..families.checks import is_binary
from .resampling import Draws, Resampling, covariance_penalty, draws_from, refit_without_each_row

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
CRITERIA = (*APPROXIMATE, "loo", *RESAMPLED, "group")
# A row with more leverage than this is fitted by itself, and its residual is rounding error.
FULL_LEVERAGE = 1 - 1e-8


@dataclass(frozen=True)
class Scoring:
    """A criterion under a loss."""

    criterion: str
    loss: Loss
    penalty_factor: float = 1.0
    design: str = "random"
    resampling: Resampling = Resampling()  # noqa: RUF009 (it is frozen)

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


def row_errors(
    problem: Problem, fit: ModelFit, scoring: Scoring, draws: Draws | None = None
) -> tuple[Floats, Floats]:
    """Return each row's apparent error and penalty, with its prior weight."""
    family, loss, response = problem.family, scoring.loss, problem.response
    apparent, penalty = np.empty(problem.count), np.empty(problem.count)
    for rows in chunks(problem.count):
        apparent[rows] = row_losses(family, loss, response[rows], fit.predictor[rows])
    if scoring.criterion in APPROXIMATE:
        leverage, bounded = _leverages(problem, fit, scoring)
        for rows in chunks(problem.count):
            factor, predictor = odds(leverage[rows]), fit.predictor[rows]
            if bounded is not None:
                bound = 4 * family.slope(predictor) * odds(bounded[rows])
                factor += scoring.bound_share * (bound - factor)
            if problem.units.event and factor.max() > 1:
                # There, a self-fitted row's residual is its pseudo-event, not an error to magnify.
                factor[_in_separated_window(problem, fit, rows) & (factor > 1)] = 1.0
            penalty[rows] = approximate_penalty(family, loss, response[rows], predictor, factor)
    elif scoring.criterion in RESAMPLED:
        draws = draws or draws_from(problem, fit, scoring.criterion)
        penalty = covariance_penalty(problem, fit, loss, draws, scoring.resampling)
    else:
        penalty = row_losses(family, loss, response, _left_out(problem, fit, scoring)) - apparent
    apparent *= problem.weights
    penalty *= problem.weights
    return apparent, penalty


def _in_separated_window(problem: Problem, fit: ModelFit, rows: slice) -> Flags:
    separated = np.full(rows.stop - rows.start, problem.fitted_response is not problem.response)
    for term, local in zip(problem.terms, fit.terms, strict=False):
        separated |= np.interp(term.index[rows], local.fits.windows.centres, local.fits.pseudo) > 0
    return separated


def _left_out(problem: Problem, fit: ModelFit, scoring: Scoring) -> Floats:
    if scoring.criterion == "group":
        return without_each_group(problem, fit)
    if problem.plain:
        return without_each_row(problem, fit)
    return refit_without_each_row(problem, fit, scoring.resampling)


def _leverages(problem: Problem, fit: ModelFit, scoring: Scoring) -> tuple[Floats, Floats | None]:
    """Return the likelihood's leverages and, if the criterion uses them, those of least squares."""
    share, empirical = APPROXIMATE[scoring.criterion]
    if not empirical:
        return fit.leverage, least_squares_leverage(problem, fit) if share else None

    def average(binary: bool) -> Floats:
        df = _empirical_total(problem, fit, scoring.design, binary)
        return np.broadcast_to(df / problem.count, (problem.count,))

    binary = problem.family.means == (0.0, 1.0) and is_binary(problem.response)
    return average(binary), average(False) if share else None


def _empirical_total(problem: Problem, fit: ModelFit, design: str, binary: bool) -> float:
    total = float(len(problem.constants.columns))
    for term, plan in zip(problem.terms, fit.plans, strict=True):
        if isinstance(plan, Blends):
            # The formula is for one bandwidth.
            return float(fit.leverage.sum())
        layout, width = term.layout, len(term.block.columns)
        along = np.linspace(layout.index[0], layout.index[-1], 201)
        windows = np.ptp(along) * float(np.mean(1 / asked_widths(layout, along, plan, term.kernel)))
        total += empirical_df(
            windows, problem.count, width, plan.degree, term.kernel, design, binary
        )
        total -= width * problem.additive
    return total
