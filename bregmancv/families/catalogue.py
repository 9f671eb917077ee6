"""From what a user passes as `family`, `link` and `loss` to the records that the engine uses."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import BregmanCVError, one_of
from . import losses
from .family import Family, ModelFamily
from .links import Link, resolve_link
from .losses import NAMED_LOSSES, POSITIVE, REAL, UNIT, Loss, NamedLoss

# Name: deviance, default link, whether the dispersion is 1.
_NAMED: dict[str, tuple[NamedLoss, str, bool]] = {
    "gaussian": (losses.GAUSSIAN_DEVIANCE, "identity", False),
    "binomial": (losses.BINOMIAL_DEVIANCE, "logit", True),
    "poisson": (losses.POISSON_DEVIANCE, "log", True),
    "gamma": (losses.GAMMA_DEVIANCE, "log", False),
    "inverse_gaussian": (losses.INVERSE_GAUSSIAN_DEVIANCE, "log", False),
    "quasibinomial": (losses.BINOMIAL_DEVIANCE, "logit", False),
    "quasipoisson": (losses.POISSON_DEVIANCE, "log", False),
}
STATSMODELS_NAMES = {
    "Gaussian": "gaussian",
    "Binomial": "binomial",
    "Poisson": "poisson",
    "Gamma": "gamma",
    "InverseGaussian": "inverse_gaussian",
    "NegativeBinomial": "negative_binomial",
    "Tweedie": "tweedie",
}


def resolve_family(family: Any, link: object) -> ModelFamily:
    """Resolve a name, a statsmodels family or a `Family`, with an optional link."""
    if isinstance(family, type):
        raise BregmanCVError(f"family is the class {family.__name__}. Call it to make a family.")
    theirs = type(family).__module__.startswith("statsmodels")
    if not theirs and not isinstance(family, Family):
        name = one_of("family", family, _NAMED)
        return _distribution(name, resolve_link(_NAMED[name][1] if link is None else link))
    own_link = resolve_link(family.link)
    if link is not None and resolve_link(link).name != own_link.name:
        raise BregmanCVError(
            f"link={link!r} contradicts the family object's own link, {own_link.name!r}. "
            "Set the link in the family object alone."
        )
    if not theirs:
        return _bregman(family.loss, own_link)
    name = STATSMODELS_NAMES[one_of("family", type(family).__name__, STATSMODELS_NAMES)]
    return _distribution(
        name, own_link, getattr(family, "alpha", getattr(family, "var_power", None))
    )


def resolve_loss(loss: object, family: ModelFamily) -> Loss:
    """Resolve the loss that a criterion scores. "deviance" is the loss that was fitted."""
    if isinstance(loss, Loss):
        return loss
    name = one_of("loss", loss, ["deviance", *NAMED_LOSSES])
    return family.loss if name == "deviance" else NAMED_LOSSES[name]


def describe_family(family: ModelFamily) -> dict[str, Any]:
    """Describe a family in plain values, from which `restore_family` rebuilds it."""
    return {
        "name": family.name,
        "link": family.link.origin or family.link.name,
        "loss": losses.loss_name(family.loss),
        "shape": family.shape,
        "bernoulli": family.bernoulli,
    }


def restore_family(described: dict[str, Any], custom_loss: Loss | None) -> ModelFamily:
    """Rebuild a described family. A custom loss is code, so it is supplied apart."""
    link = resolve_link(described["link"])
    if described["name"] != "bregman":
        return _distribution(described["name"], link, described["shape"])
    family = _bregman(custom_loss or described["loss"], link)
    return as_bernoulli(family) if described["bernoulli"] else family


def as_bernoulli(family: ModelFamily) -> ModelFamily:
    """Give a Bregman fit of 0/1 data the variance that such data must have."""
    return replace(family, bernoulli=True, fixed_scale=True)


def _distribution(name: str, link: Link, shape: float | None = None) -> ModelFamily:
    if name in _NAMED:
        loss, _, fixed_scale = _NAMED[name]
    elif name == "negative_binomial":
        if shape is None or not 0 < shape < np.inf:
            raise BregmanCVError(f"The negative binomial needs a positive alpha, not {shape!r}.")
        loss, fixed_scale = losses.negative_binomial_deviance(shape), True
    else:
        if shape is None or not (shape == 0 or 1 <= shape < np.inf):
            raise BregmanCVError(f"The Tweedie var_power must be 0, or 1 or more, not {shape!r}.")
        loss, fixed_scale = losses.tweedie_deviance(shape), False
    if link.means == UNIT and loss.means == POSITIVE:
        raise BregmanCVError(
            f"The {link.name} link keeps the mean below 1, which does not suit the {name} "
            "family. Use link='log', or family='binomial' for proportions."
        )
    shape = None if shape is None else float(shape)
    return ModelFamily(name, loss, link, _overlap(loss.means, link.means), fixed_scale, shape)


def _bregman(loss: object, link: Link) -> ModelFamily:
    if loss in ("misclassification", "hinge"):
        raise BregmanCVError(
            f"The {loss} loss has no curvature, so it cannot be fitted. Fit family='binomial' "
            f"and pass loss={loss!r} to choose the bandwidth under it."
        )
    if loss == "deviance":
        raise BregmanCVError(
            "Family('deviance', ...) does not say whose deviance. Name the distribution "
            "instead, as in family='poisson', and pass link= beside it."
        )
    if not isinstance(loss, Loss):
        loss = NAMED_LOSSES[one_of("loss", loss, ["quadratic", "exponential"])]
    means = loss.means if isinstance(loss, NamedLoss) else _where_defined(loss)
    return ModelFamily("bregman", loss, link, _overlap(means, link.means))


def _where_defined(loss: Loss) -> tuple[float, float]:
    def defined(mean: float) -> bool:
        with np.errstate(all="ignore"):
            at = np.array([mean])
            return bool(np.isfinite(loss.q(at) + loss.dq(at)).all())

    return REAL if defined(-0.5) and defined(0.0) else POSITIVE if defined(1.5) else UNIT


def _overlap(one: tuple[float, float], other: tuple[float, float]) -> tuple[float, float]:
    return max(one[0], other[0]), min(one[1], other[1])
