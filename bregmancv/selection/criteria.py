"""Estimates of prediction error: the apparent error plus a penalty for its optimism."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, chunks
from ..families import Loss, ModelFamily
from ..families.base import ResponseFamily
from ..families.checks import is_binary
from ..kernels.empirical import empirical_df
from ..model.estimates import Blend
from ..model.fit import Fit
from ..model.left_out import FULL_LEVERAGE, Deletion, is_possible, weighted_losses
from .choice import Request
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

# These serve any family.
LEAVING_OUT = ("alo", "loo", "group")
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
    # What was asked of each term, with which the search can be run again. Earlier files lack it.
    requests: tuple[Request, ...] | None = None

    # Whether a doubtful row is left out by such a search. Local polynomials hold their smoothers.
    searches_again: bool = False

    @property
    def refits(self) -> bool:
        """Whether the criterion fits the model many times."""
        return self.criterion in (*RESAMPLED, "loo")

    def on_nodes(self, family: ResponseFamily) -> bool:
        """Tell whether the working sum of squares, with a first-order penalty, stands for this."""
        same = ("alo", "group", "acv") if family.least_squares else ("alo", "group")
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


def row_errors(
    fit: Fit, scoring: Scoring, draws: Draws | None = None, deletion: Deletion | None = None
) -> tuple[Floats, Floats]:
    """Return each row's apparent error and penalty, with its prior weight.

    A criterion that leaves rows out uses the `deletion`, if that has been found already.
    """
    problem, loss = fit.problem, scoring.loss
    apparent = fit.losses(loss)
    if scoring.criterion in APPROXIMATE:
        return apparent, _approximate_penalties(fit, scoring) * problem.weights
    if scoring.criterion in RESAMPLED:
        draws = draws or draws_from(fit, scoring.criterion)
        return apparent, covariance_penalty(fit, loss, draws, scoring.resampling) * problem.weights
    deletion = deletion or left_out(fit, scoring)
    if deletion.penalty is not None:
        return apparent, deletion.penalty
    return apparent, weighted_losses(problem, loss, deletion.predictors) - apparent


def _approximate_penalties(fit: Fit, scoring: Scoring) -> Floats:
    problem, family, penalty = fit.problem, fit.problem.glm, np.empty(fit.problem.count)
    leverage, bounded = _leverages(fit, scoring)
    for rows in chunks(problem.count):
        factor, predictor = odds(leverage[rows]), fit.predictor[rows]
        if bounded is not None:
            bound = 4 * family.slope(predictor) * odds(bounded[rows])
            factor += scoring.bound_share * (bound - factor)
        if problem.units.event and factor.max() > 1:
            # There, a self-fitted row's residual is its pseudo-event, not an error to magnify.
            factor[_in_separated_window(fit, rows) & (factor > 1)] = 1.0
        response = problem.response[rows]
        penalty[rows] = approximate_penalty(family, scoring.loss, response, predictor, factor)
    return penalty


def _in_separated_window(fit: Fit, rows: slice) -> Flags:
    separated = np.full(rows.stop - rows.start, fit.problem.separated)
    for number, term in enumerate(fit.problem.terms):
        if guarded := fit.guarded(number):
            separated |= np.interp(term.index[rows], guarded.nodes, guarded.separated) > 0
    return separated


def left_out(fit: Fit, scoring: Scoring) -> Deletion:
    """Leave out each row's group, or else the row itself."""
    problem = fit.problem
    if scoring.criterion == "group":
        return fit.group_step()
    if scoring.criterion == "loo":
        rows, refits = np.arange(problem.count), refit_without_rows(fit, scoring.resampling)
        exact = list(refits.reshape(len(rows), -1).T)
        if is_possible(problem, exact, rows).all():
            return Deletion(exact)
        step = fit.one_step()
    else:
        step = fit.one_step()
        most = (
            None if fit.deletes_quickly else min(MOST_REFITS, MOST_REFITTED_ROWS // problem.count)
        )
        if not len(rows := step.doubtful[:most]):
            return step
        exact = list(fit.without_rows(rows).reshape(len(rows), -1).T)
    # Where a refit gives the row no distribution, the step stands.
    used = is_possible(problem, exact, rows)
    for predictor, values in zip(step.predictors, exact, strict=True):
        predictor[rows[used]] = values[used]
    return step


def _leverages(fit: Fit, scoring: Scoring) -> tuple[Floats, Floats | None]:
    """Return the likelihood's leverages and, if the criterion uses them, those of least squares."""
    problem, (share, empirical) = fit.problem, APPROXIMATE[scoring.criterion]
    if not empirical:
        return fit.leverage, fit.least_squares_leverage() if share else None

    def average(binary: bool) -> Floats:
        df = _empirical_total(fit, scoring.design, binary)
        return np.broadcast_to(df / problem.count, (problem.count,))

    binary = problem.glm.means == (0.0, 1.0) and is_binary(problem.response)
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
