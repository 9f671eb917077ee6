"""Link functions, with the two derivatives of the mean that Newton's method needs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError, one_of
from .stock import check_distribution, stock_class

Function = Callable[[Floats], Floats]

# No real mean is beyond exp(100), and its cube still fits in a float.
EXP_LIMIT = 100.0


@dataclass(frozen=True)
class Link:
    """A link. `mean`, `slope` and `bend` are the inverse link and its derivatives."""

    name: str
    forward: Function
    mean: Function
    slope: Function
    bend: Function
    means: tuple[float, float] = (-np.inf, np.inf)
    # Past these the mean is at its limit to rounding, so the predictor is clipped to them.
    limits: tuple[float, float] = (-np.inf, np.inf)
    # The statsmodels class and arguments of a link that is not one of ours.
    origin: dict[str, Any] | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_link, (self.origin or self.name,)

    @property
    def unitless(self) -> bool:
        """Whether the predictor has a natural scale, and runs to infinity at a zero mean."""
        return bool(np.isfinite(self.limits[0]))


def _logistic(predictor: Floats) -> Floats:
    return 1 / (1 + np.exp(-predictor))


def _logistic_slope(predictor: Floats) -> Floats:
    small = np.exp(-np.abs(predictor))
    return small / (1 + small) ** 2


def _normal_density(predictor: Floats) -> Floats:
    return np.exp(-0.5 * predictor**2) / np.sqrt(2 * np.pi)


def _normal_cdf(predictor: Floats) -> Floats:
    from scipy.special import ndtr

    return ndtr(predictor)


def _normal_quantile(mean: Floats) -> Floats:
    from scipy.special import ndtri

    return ndtri(mean)


def _gumbel_density(predictor: Floats) -> Floats:
    return np.exp(predictor - np.exp(predictor))


def _power_link(name: str, power: float, means: tuple[float, float]) -> Link:
    root = 1 / power
    return Link(
        name,
        lambda mean: mean**power,
        lambda eta: eta**root,
        lambda eta: root * eta ** (root - 1),
        lambda eta: root * (root - 1) * eta ** (root - 2),
        means,
    )


_UNIT, _POSITIVE = (0.0, 1.0), (0.0, np.inf)
LINKS = {
    link.name: link
    for link in (
        Link("identity", np.positive, np.positive, np.ones_like, np.zeros_like),
        Link("log", np.log, np.exp, np.exp, np.exp, _POSITIVE, (-EXP_LIMIT, EXP_LIMIT)),
        Link(
            "logit",
            lambda mean: np.log(mean) - np.log1p(-mean),
            _logistic,
            _logistic_slope,
            lambda eta: -_logistic_slope(eta) * np.tanh(eta / 2),
            _UNIT,
            (-34.0, 34.0),
        ),
        Link(
            "probit",
            _normal_quantile,
            _normal_cdf,
            _normal_density,
            lambda eta: -eta * _normal_density(eta),
            _UNIT,
            (-7.8, 7.8),
        ),
        Link(
            "cloglog",
            lambda mean: np.log(-np.log1p(-mean)),
            lambda eta: -np.expm1(-np.exp(eta)),
            _gumbel_density,
            lambda eta: _gumbel_density(eta) * -np.expm1(eta),
            _UNIT,
            (-34.0, 3.5),
        ),
        _power_link("inverse", -1.0, (-np.inf, np.inf)),
        _power_link("sqrt", 0.5, _POSITIVE),
    )
}

IDENTITY, LOG, LOGIT = LINKS["identity"], LINKS["log"], LINKS["logit"]

_BY_CLASS = ("log", "logit", "probit", "cloglog")
_BY_POWER = {1.0: "identity", -1.0: "inverse", 0.5: "sqrt"}
_TAIL_LIMITS = {"LogLog": (-3.5, 34.0), "Cauchy": (-1e12, 1e12)}


def resolve_link(link: object) -> Link:
    """Turn a name, a statsmodels link or a saved description into a `Link`."""
    if isinstance(link, dict):
        return _foreign_link(link["class"], link.get("power"))
    stock = stock_class(link)
    if stock is None:
        return LINKS[one_of("link", link, LINKS)]
    # The deprecated aliases are subclasses in lower case.
    kind = (
        stock.__base__.__name__ if stock.__name__.islower() and stock.__base__ else stock.__name__
    )
    if kind.lower() in _BY_CLASS:
        ours = LINKS[kind.lower()]
    else:
        is_power = any(base.__name__ == "Power" for base in stock.__mro__)
        ours = _foreign_link(kind, getattr(link, "power", None) if is_power else None)
    check_distribution(link, ours.forward)
    return ours


@cache
def _foreign_link(kind: str, power: float | None) -> Link:
    origin = {"class": kind, "power": None if power is None else float(power)}
    if power in _BY_POWER:
        return LINKS[_BY_POWER[power]]
    if power:
        return replace(_power_link(f"power({power:g})", power, _POSITIVE), origin=origin)
    if kind not in _TAIL_LIMITS:
        raise BregmanCVError(
            f"The statsmodels link {kind} is not supported. Use a power link, LogLog, Cauchy, "
            f"or one of {', '.join(map(repr, LINKS))}."
        )
    from statsmodels.genmod.families import links

    link = getattr(links, kind)()
    functions = (link, link.inverse, link.inverse_deriv, link.inverse_deriv2)
    return Link(kind.lower(), *functions, _UNIT, _TAIL_LIMITS[kind], origin)
