"""Numbers, dates and counts as text that stays readable in any units."""

import numpy as np

from ...arrays import Floats
from ...formula import Axis

CYCLE_FORMATS = {"day": "%H:%M", "week": "%a %H:%M", "year": "%b %d"}


def number(value: float, digits: int = 4) -> str:
    """Show `digits` significant digits, and every digit of a whole part under ten million."""
    if not np.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    if -5 < exponent < max(7, digits):
        return f"{value:.{max(digits - 1 - exponent, 0)}f}"
    return f"{value:.{digits - 1}e}"


def brief(value: float, digits: int = 4) -> str:
    """Show a number without trailing zeros."""
    mantissa, mark, exponent = number(value, digits).partition("e")
    return (mantissa.rstrip("0").rstrip(".") if "." in mantissa else mantissa) + mark + exponent


def aligned(values: Floats, errors: Floats, digits: int) -> tuple[list[str], list[str]]:
    """Show estimates and their errors with one number of decimals, as R does, if that is short.

    The smallest error gets `digits` significant digits.
    """
    least, most = float(errors.min()), float(np.abs([values, errors]).max())
    if not (least > 1e-6 and most < min(1e7, 1e6 * least)):
        return [number(value) for value in values], [number(error) for error in errors]
    decimals = max(digits - 1 - int(np.floor(np.log10(least))), 0)
    return [f"{v:z.{decimals}f}" for v in values], [f"{e:.{decimals}f}" for e in errors]


def stars(pvalue: float) -> str:
    """Mark a p-value as R does."""
    marks = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
    return next((mark for bound, mark in marks if pvalue <= bound), "")


def total(value: float) -> str:
    """Show a sum over rows, of which differences of a tenth still matter."""
    return f"{value:.2f}" if 10 <= abs(value) < 1e9 else number(value)


def probability(value: float) -> str:
    """Show a p-value."""
    return "<2e-16" if value < 2e-16 else f"{value:.1e}" if value < 1e-4 else f"{value:.4f}"


def bounded(pvalue: float, least: float) -> str:
    """Show a p-value to the decimals of the `least` that it can be, and that one as a bound."""
    decimals = int(np.clip(np.ceil(-np.log10(least) - 1e-9), 3, 4))
    bound = np.ceil(least * 10**decimals - 1e-9) / 10**decimals
    return f"<{bound:.{decimals}f}" if pvalue <= bound * (1 + 1e-9) else f"{pvalue:.{decimals}f}"


def counted(count: int, noun: str) -> str:
    """Show a count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def positions(axis: Axis, points: Floats, extent: float) -> list[str]:
    """Show points of an index, to about a thousandth of `extent`."""
    if axis.kind == "number":
        # An index far from zero needs the digits that its values share, and then some more.
        shared = np.log10(max(float(np.abs(points).max()) / extent, 1.0)) if extent else 0.0
        return [brief(point, min(4 + int(shared), 16)) for point in points]
    if axis.kind == "timedelta":
        return [f"{text} days" for text in positions(Axis(), points, extent)]
    dates = axis.from_numbers(points).tz_localize(None)
    if axis.cycle:
        return list(dates.strftime(CYCLE_FORMATS[axis.cycle]))
    if extent > 60 or (dates == dates.normalize()).all():
        return list(dates.strftime("%Y-%m-%d"))
    seconds = "" if extent > 0.2 else ":%S" if extent > 0.002 else ":%S.%f"
    return list(dates.strftime(f"%Y-%m-%d %H:%M{seconds}"))


def ratio(value: float) -> str:
    """Show a test's statistic."""
    return f"{value:.2f}" if abs(value) < 1e5 else number(value, 3)
