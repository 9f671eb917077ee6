"""Checks on the arguments of `smooth_glm`, and the defaults that depend on the data."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..control import Control
from ..errors import BregmanCVError, is_number, is_whole, one_of
from ..formula import Design, SmoothDesign
from ..kernels.kernels import KERNELS, Kernel
from ..selection.choice import Request

LOCAL_OPTIONS = ("bandwidth", "span", "degree", "kernel")
DEGREES = (0, 1, 2, 3)
# A window this many times an index's range is as good as infinite.
GLOBAL = 1e6
# These can be iterated over, but what that yields are not candidates.
NOT_LISTS = (str, bytes, bytearray, Mapping)


def requests_of(
    smooths: Iterable[SmoothDesign], shared: dict[str, Any], accurate: bool, control: Control
) -> list[tuple[Request, Kernel]]:
    """Say what is asked of each term. If any has local polynomials, all have."""
    options = [_term_options(smooth, shared, accurate) for smooth in smooths]
    plain = control.evaluation != "exact" and control.solver == "newton"
    if plain and all(request.priors for request, _ in options):
        return options
    return [(replace(request, priors=False), kernel) for request, kernel in options]


def _term_options(
    smooth: SmoothDesign, shared: dict[str, Any], accurate: bool
) -> tuple[Request, Kernel]:
    """Combine the call's arguments with a term's own, which win."""
    options = dict(shared)
    if {"bandwidth", "span"} & smooth.settings.keys():
        options.update(bandwidth=None, span=None)
    options.update(smooth.settings)
    bandwidth, span, degree = options["bandwidth"], options["span"], options["degree"]
    if bandwidth is not None and span is not None:
        raise BregmanCVError(f"{smooth.label} has both a bandwidth and a span. Give one of them.")
    if degree is None:
        degree = "auto" if accurate else 1
    if not (is_whole(degree) and degree in DEGREES) and not _is_auto(degree):
        raise BregmanCVError(f"degree={degree!r} is not one of 0, 1, 2, 3, 'auto'.")
    degrees = DEGREES if isinstance(degree, str) else (int(degree),)
    sizes, aspect = _bandwidths(bandwidth, smooth) if span is None else (_spans(span), None)
    if len(smooth.indexes) == 1 or smooth.isotropic:
        aspect = 1.0
    named = options["kernel"] is not None
    kernel = KERNELS[one_of("kernel", options["kernel"], KERNELS) if named else "epanechnikov"]
    given = sizes is not None and len(sizes) == 1
    if given and options.get("k"):
        raise BregmanCVError(
            f"{smooth.label} has both k and a given bandwidth or span, and each limits its "
            "smoothness. Give one of them."
        )
    most_edf = smooth.kind.most_edf(options.get("k") or np.inf)
    # Each of these is a property of local polynomials, so it asks for those.
    local = sizes or span is not None or len(degrees) == 1 or named
    averaged = accurate and not given
    request = Request(
        sizes, degrees, span is not None, aspect, most_edf, averaged, averaged and not local
    )
    return request, kernel


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _listed(argument: str, given: Any) -> list[Any]:
    if isinstance(given, np.ndarray):
        given = given.ravel()
    several = isinstance(given, Iterable) and not isinstance(given, NOT_LISTS)
    values = list(given) if several else [given]
    if not values:
        raise BregmanCVError(f"{argument} is empty. Give at least one value, or leave it out.")
    return values


def _bandwidth(value: Any, smooth: SmoothDesign, axis: int) -> float:
    size = np.nan if isinstance(value, bool | np.bool_) else smooth.axes[axis].length(value)
    if not size > 0:
        raise BregmanCVError(
            f"The bandwidth of {smooth.label} must be positive, not {value!r}. It is the window's "
            f"half-width in the units of {smooth.variables[axis]!r}; leave it out to search."
        )
    return float(size)


def _bandwidths(given: Any, smooth: SmoothDesign) -> tuple[tuple[float, ...] | None, float | None]:
    """Return the candidates and, for te(), its second bandwidth over its first."""
    if given is None or _is_auto(given):
        return None, None
    values = _listed("bandwidth", given)
    if len(smooth.indexes) == 1 or smooth.isotropic:
        return tuple(sorted({_bandwidth(value, smooth, 0) for value in values})), 1.0
    if len(values) > 2:
        raise BregmanCVError(
            f"{smooth.label} takes a bandwidth for each direction, as in bandwidth=(1, 20), and "
            "no list of candidates. Leave it out to search."
        )
    pair = [_bandwidth(values[-axis], smooth, axis) for axis in range(2)]
    if np.isinf(pair).all():
        return (np.inf,), 1.0
    first, second = (
        size if np.isfinite(size) else GLOBAL * float(np.ptp(index))
        for size, index in zip(pair, smooth.indexes, strict=True)
    )
    return (first,), second / first


def _spans(given: Any) -> tuple[float, ...] | None:
    if _is_auto(given):
        return None
    values = _listed("span", given)
    for value in values:
        if not (is_number(value) and 0 < value <= 1):
            raise BregmanCVError(
                f"span={value!r} must be a fraction of the rows, above 0 and at most 1, or 'auto'."
            )
    return tuple(sorted({float(value) for value in values}))


def refuse_unused(design: Design, shared: dict[str, Any]) -> None:
    """Refuse smoothing arguments where there is nothing to smooth."""
    if design.smooths:
        return
    given = {**shared, "kernel": None if shared["kernel"] == "epanechnikov" else shared["kernel"]}
    if is_number(given["bandwidth"]) and given["bandwidth"] == np.inf:
        given["bandwidth"] = None
    for name, value in given.items():
        if value is not None:
            raise BregmanCVError(
                f"{name}={value!r} has no effect, as {design.formula!r} has no smooth term. "
                "Add one, as in 'y ~ s(x)', or leave the argument out."
            )


def idle_options(design: Design, control: Control, penalty_factor: Any) -> tuple[str, ...]:
    """Note what has nothing to act on. It is allowed, so that models can share their options."""
    given = {
        "penalty_factor": penalty_factor is not None,
        "Control(evaluation=)": control.evaluation != Control.evaluation,
        "Control(design=)": control.design != Control.design,
    }
    return tuple(
        f"{name} has no effect on the fit, as there is no smooth term."
        for name, is_given in given.items()
        if is_given and not design.smooths
    )


def check_penalty_factor(value: Any) -> float:
    """Return a penalty factor that is a positive number."""
    if not (is_number(value) and 0 < value < np.inf):
        raise BregmanCVError(f"penalty_factor={value!r} must be a positive number, such as 1.4.")
    return float(value)


def resolve_seed(seed: Any) -> int:
    """Reduce a seed to an integer. Without one, results are still the same on every run."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**53))
    if seed is not None and not (is_whole(seed) and seed >= 0):
        raise BregmanCVError(
            f"seed={seed!r} must be a whole number, 0 or more, or a NumPy Generator."
        )
    return int(seed or 0)


def by_priors(design: Design, control: Control) -> list[tuple[Request, Kernel]]:
    """Ask for every term's priors to be averaged, as `gam` does."""
    return requests_of(design.smooths, dict.fromkeys(LOCAL_OPTIONS), True, control)
