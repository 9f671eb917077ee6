"""Spline bases: R's `ns`, and formulaic's others, made to extrapolate and to span as in R."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ...arrays import Floats
from ...errors import BregmanCVError, warn
from .r_functions import State, stateful

_CUBIC = 3


@dataclass(frozen=True, eq=False)
class Partition:
    """Columns that sum to one. Beside an intercept the last is left out."""

    columns: dict[Any, Floats]


@stateful
def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = _CUBIC,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: Any = None,
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: State,
) -> Any:
    """Make B-splines. Past the boundary the end pieces are extended, with a warning."""
    bounds = (lower_bound, upper_bound) if Boundary_knots is None else sorted(Boundary_knots)
    if knots is not None:
        knots = np.sort(np.atleast_1d(knots))

    def basis(values: Any, beyond: Any) -> Any:
        whole = include_intercept or intercept
        return TRANSFORMS["bs"](values, df, knots, degree, whole, *bounds, beyond, _state=_state)

    if extrapolation is not None:
        return basis(x, extrapolation)
    x = np.asarray(x)
    low = _state.get("lower_bound", -np.inf if bounds[0] is None else bounds[0])
    high = _state.get("upper_bound", np.inf if bounds[1] is None else bounds[1])
    if not (outside := (x < low) | (x > high)).any():
        return basis(x, "raise")
    if "knots" not in _state:
        basis(x[~outside], "raise")
    placed = _state["knots"]
    found = (
        f"{int(outside.sum()):,} of the values given to bs() lie outside its boundary, "
        f"{placed[0]:.6g} to {placed[-1]:.6g}"
    )
    if placed[degree + 1] == placed[0] or placed[-degree - 2] == placed[-1]:
        raise BregmanCVError(
            f"{found}, where tied knots leave no piece to extend. Use ns() or s()."
        )
    warn(f"{found}. Its end pieces were extended to them, which can stray far; ns() is steadier.")
    return basis(x, "extend")


def cardinal(name: str) -> Callable[..., Any]:
    """Return formulaic's `cr`, `cs` or `cc`, which does not say when it spans the intercept."""

    @stateful
    def spline(x: Any, df: Any = None, *arguments: Any, _state: State, **keywords: Any) -> Any:
        made = TRANSFORMS[name](x, df, *arguments, _state=_state, **keywords)
        sums_to_one = _state["constraints"] is None and keywords.get("extrapolation") != "zero"
        return Partition(dict(made)) if sums_to_one and len(made) > 1 else made

    return spline


@stateful
def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
) -> dict[int, Floats]:
    """Make R's natural cubic splines, which are straight beyond the boundary knots."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if not np.isfinite(x).all():
        raise ValueError("ns() takes finite numbers")
    if "knots" not in _state:
        _state["knots"] = _natural_knots(x, df, knots, intercept, Boundary_knots).tolist()
    placed = np.pad(_state["knots"], _CUBIC, mode="edge")
    ends, splines = placed[[0, -1]], np.eye(len(placed) - _CUBIC - 1)[:, 0 if intercept else 1 :]
    # Keep the combinations that do not bend at either end.
    bends = BSpline(placed, splines, _CUBIC)(ends, 2)
    natural = BSpline(placed, splines @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:], _CUBIC)
    inside = np.clip(x, *ends)
    basis, beyond = natural(inside), np.flatnonzero(inside != x)
    basis[beyond] += natural(inside[beyond], 1) * (x - inside)[beyond, None]
    return dict(enumerate(basis.T, start=1))


def _natural_knots(x: Floats, df: Any, knots: Any, intercept: bool, boundary: Any) -> Floats:
    low, high = (x.min(), x.max()) if boundary is None else sorted(boundary)
    if knots is not None:
        inner = np.sort(np.atleast_1d(knots))
        if df is not None and df != len(inner) + 1 + intercept:
            raise ValueError("df and knots disagree; give one of them")
    else:
        count = 0 if df is None else df - 1 - intercept
        if count < 0 or count % 1:
            raise ValueError(f"df must be a whole number of {1 + intercept} or more")
        inner = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, int(count) + 2)[1:-1])
    if not (low < high and ((low < inner) & (inner < high)).all()):
        raise ValueError(
            "knots must lie strictly inside the boundary; with ties, lower df or give knots"
        )
    return np.array([low, *inner, high], dtype=float)
