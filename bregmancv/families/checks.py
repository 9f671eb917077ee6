"""Does this response suit this family, and this loss?"""

import numpy as np

from ..arrays import Flags, Floats
from ..errors import BregmanCVError
from .losses import POSITIVE, UNIT, Loss, NamedLoss, limit_of
from .quasi import QuasiLikelihood


def is_binary(response: Floats) -> bool:
    """Tell whether every value is 0 or 1."""
    return all(bool(((part == 0) | (part == 1)).all()) for part in (response[:64], response))


def check_response(name: str, response: Floats, family: QuasiLikelihood) -> None:
    """Refuse a response that the family cannot have produced, or cannot fit."""
    low, high = float(response.min()), float(response.max())
    loss, label = family.loss, f"The response {name!r}"
    means = loss.means if isinstance(loss, NamedLoss) else None
    if means == UNIT and (low < 0 or high > 1):
        raise BregmanCVError(
            f"{label} has the value {low if low < 0 else high:g}, but the {family.name} family "
            "takes 0/1 data or proportions. For counts of successes write "
            "cbind(successes, failures); for a threshold write I(y >= k)."
        )
    if means == POSITIVE and low < 0:
        raise BregmanCVError(
            f"{label} has the negative value {low:g}, which the {family.name} family cannot "
            "produce. Correct or drop such rows, or use family='gaussian'."
        )
    if means == POSITIVE and low == 0 and not np.isfinite(limit_of(loss.q, np.zeros(1))).all():
        raise BregmanCVError(
            f"{label} has the value 0, but the {family.name} family takes positive values only. "
            "For data with zeros use family='quasipoisson' or 'tweedie'."
        )
    if low == high and low in family.means:
        raise BregmanCVError(
            f"{label} is constant: it is {low:g} in every row used, so there is nothing to "
            "model. Check how it was coded and which rows were dropped."
        )
    average = float(response.mean())
    if not family.means[0] < average < family.means[1] or (
        family.link.name == "inverse" and average == 0
    ):
        raise BregmanCVError(
            f"{label} has mean {average:g}, which the {family.link.name} link cannot reach. "
            "Use link='identity'."
        )
    if means is None:
        check_loss(loss, name, response, family, strict=True)


def check_loss(
    loss: Loss, name: str, response: Floats, family: QuasiLikelihood, strict: bool = False
) -> Loss:
    """Refuse a loss that is not concave, or not defined, where this model needs it.

    A second derivative that is zero throughout is removed, as it would give no penalty.
    """
    if isinstance(loss, NamedLoss):
        _check_named(loss, name, response, family)
        return loss
    values = np.unique(response[:: max(len(response) // 2000, 1)])
    values = np.append(values, [response.min(), response.max()])
    low, high = max(values.min(), family.means[0]), min(values.max(), family.means[1])
    grid = low + (high - low) * np.linspace(0.01, 0.99, 197)
    try:
        at_data = limit_of(loss.q, values) * np.ones_like(values)
        with np.errstate(all="ignore"):
            level, slope = (f(grid) * np.ones_like(grid) for f in (loss.q, loss.dq))
            bend = None if loss.d2q is None else loss.d2q(grid) * np.ones_like(grid)
    except (TypeError, ValueError) as error:
        raise BregmanCVError(
            f"The functions of a Loss must take and return NumPy arrays; this failed: {error}"
        ) from error
    undefined = f"The loss does not suit the response {name!r}: it is not finite at"
    _refuse(~np.isfinite(at_data), values, undefined, "Use a q that is defined on all its values.")
    _refuse(~np.isfinite(level + slope), grid, undefined, "Use a q that is defined on its range.")
    if low < high:
        _check_shape(grid, level, slope, bend, strict)
    return loss if bend is None or bend.any() else Loss(loss.q, loss.dq)


def _check_named(loss: NamedLoss, name: str, response: Floats, family: QuasiLikelihood) -> None:
    if loss.means != UNIT or loss is family.loss:
        return
    outside = (response < 0) | (response > 1)
    if outside.any():
        raise BregmanCVError(
            f"The {loss.name} loss is for 0/1 data or proportions, but {name!r} has the value "
            f"{response[outside][0]:g}. Use loss='deviance' or 'quadratic'."
        )
    if loss.d2q is not None and family.means != UNIT:
        raise BregmanCVError(
            f"The {loss.name} loss needs fitted means between 0 and 1, which the {family.name} "
            "family does not promise. Use family='binomial'."
        )


def _check_shape(
    grid: Floats, level: Floats, slope: Floats, bend: Floats | None, strict: bool
) -> None:
    step, spread = grid[1] - grid[0], np.ptp(slope)
    rounding = 1e-9 * np.abs(slope).max() + 1e-14 * np.abs(level).max() / step
    chords, changes = np.diff(level) / step, np.diff(slope)
    concave = "A Bregman loss needs a concave q, such as -m**2. If yours is convex, negate it."
    _refuse(np.diff(chords) > rounding, grid[1:], "The loss's q is not concave near", concave)
    # A concave function's chord has a slope between those at its two ends.
    wrong = (chords > slope[:-1] + rounding) | (chords < slope[1:] - rounding)
    _refuse(wrong, grid, "The loss's dq is not the derivative of its q near", "Correct dq.")
    if spread <= rounding:
        raise BregmanCVError(f"The loss's q is a straight line, so every loss is zero. {concave}")
    if strict:
        flat = "A Family needs a strictly concave q. Pass this one as loss= instead."
        _refuse(changes >= 0, grid, "The loss's q has no curvature near", flat)
    if bend is not None and bend.any():
        ends = np.stack([bend[:-1], bend[1:]]) * step
        margin = 0.05 * np.abs(ends).max(axis=0) + rounding
        wrong = ~(changes <= ends.max(axis=0) + margin) | (changes < ends.min(axis=0) - margin)
        _refuse(wrong, grid, "The loss's d2q is not the derivative of its dq near", "Correct d2q.")


def _refuse(failed: Flags, points: Floats, what: str, cure: str) -> None:
    if failed.any():
        raise BregmanCVError(f"{what} {points[np.argmax(failed)]:g}. {cure}")
