"""From what a user passes as `family`, `link` and `loss` to the records that the engine uses."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError, one_of, warn
from . import losses
from .base import ResponseFamily
from .densities.catalogue import needs_density, only_densities
from .family import Family, ModelFamily, bregman_family, check_link, overlap
from .links import Link, resolve_link
from .losses import NAMED_LOSSES, Loss, NamedLoss
from .quantile import Quantile
from .shapes import estimate_shape
from .stock import check_variance, stock_class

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
# The families whose shape is estimated, and where its search starts.
_STARTING_SHAPES = {"negative_binomial": 1.0, "tweedie": 1.5}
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
    if isinstance(family, str) and family == "quantile":
        raise BregmanCVError("Say which quantile, as in gam(formula, data, Quantile(0.9)).")
    if isinstance(family, Quantile):
        raise BregmanCVError(f"Only gam fits quantiles. Call gam(formula, data, {family!r}).")
    stock = stock_class(family)
    if stock is None and not isinstance(family, Family):
        if needs_density(family):
            raise BregmanCVError(
                f"The {family} family has several parameters, which only gam fits. Call "
                f"gam(formula, data, {family!r})."
            )
        name = one_of("family", family, [*_NAMED, *_STARTING_SHAPES, *only_densities()])
        default = _NAMED[name][1] if name in _NAMED else "log"
        resolved = resolve_link(default if link is None else link)
        return _distribution(name, resolved, _STARTING_SHAPES.get(name), name in _STARTING_SHAPES)
    theirs = stock and STATSMODELS_NAMES[one_of("family", stock.__name__, STATSMODELS_NAMES)]
    own_link = resolve_link(family.link)
    if link is not None and resolve_link(link).name != own_link.name:
        raise BregmanCVError(
            f"link={link!r} contradicts the family object's own link, {own_link.name!r}. "
            "Set the link in the family object alone."
        )
    if theirs:
        return _from_statsmodels(family, theirs, own_link)
    return bregman_family(family.loss, own_link)


def _from_statsmodels(given: Any, name: str, link: Link) -> ModelFamily:
    shape = None if name in _NAMED else given.var_power if name == "tweedie" else given.alpha
    family = _distribution(name, link, shape)
    check_variance(given, family.variance, large=name != "binomial")
    # An array is only what statsmodels leaves behind from its last fit.
    if name == "binomial" and np.ndim(given.n) == 0 and given.n != 1:
        raise BregmanCVError(
            f"This Binomial family has n={given.n}. Pass a plain Binomial(), and give the trials "
            "as weights= or as cbind(successes, failures)."
        )
    if name == "tweedie" and given.eql:
        warn(
            "eql=True changes no estimate, and the AIC here comes from the exact Tweedie density, "
            "not from the extended quasi-likelihood. Leave eql out."
        )
    return family


def with_shape(family: ModelFamily, shape: float) -> ModelFamily:
    """Return a negative binomial or Tweedie family at another alpha or power."""
    one_of("family", family.name, _STARTING_SHAPES)
    return _distribution(family.name, family.link, shape, family.estimated)


def resolve_loss(loss: object, family: ResponseFamily) -> Loss:
    """Resolve the loss that a criterion scores. "deviance" is the loss that was fitted."""
    if isinstance(loss, Loss):
        return loss
    name = one_of("loss", loss, ["deviance", *NAMED_LOSSES, *["pinball"] * family.is_quantile])
    return NAMED_LOSSES.get(name, family.loss)


def describe_family(family: ModelFamily) -> dict[str, Any]:
    """Describe a family in plain values, from which `restore_family` rebuilds it."""
    return {
        "name": family.name,
        "link": family.link.origin or family.link.name,
        "loss": losses.loss_name(family.loss),
        "shape": family.shape,
        "bernoulli": family.bernoulli,
        "estimated": family.estimated,
    }


def restore_family(described: dict[str, Any], custom_loss: Loss | None) -> ModelFamily:
    """Rebuild a described family. A custom loss is code, so it is supplied apart."""
    link = resolve_link(described["link"])
    if described["name"] != "bregman":
        estimated = described.get("estimated", False)
        return _distribution(described["name"], link, described["shape"], estimated)
    family = bregman_family(custom_loss or described["loss"], link)
    return as_bernoulli(family) if described["bernoulli"] else family


def as_bernoulli(family: ModelFamily) -> ModelFamily:
    """Give a Bregman fit of 0/1 data the variance that such data must have."""
    return replace(family, bernoulli=True, fixed_scale=True)


def _distribution(
    name: str, link: Link, shape: float | None, estimated: bool = False
) -> ModelFamily:
    if name in _NAMED:
        loss, _, fixed_scale = _NAMED[name]
    elif name == "negative_binomial":
        if shape is None or not 0 < shape < np.inf:
            raise BregmanCVError(f"The negative binomial needs a positive alpha, not {shape!r}.")
        loss, fixed_scale = losses.negative_binomial_deviance(float(shape)), True
    else:
        if shape is None or not (shape == 0 or 1 <= shape < np.inf):
            raise BregmanCVError(f"The Tweedie var_power must be 0, or 1 or more, not {shape!r}.")
        loss, fixed_scale = losses.tweedie_deviance(float(shape)), False
    check_link(name, loss.means, link)
    shape = None if shape is None else float(shape)
    means = overlap(loss.means, link.means)
    return ModelFamily(name, loss, link, means, fixed_scale, shape, estimated=estimated)


def likeliest_family(
    family: ModelFamily, response: Floats, mean: Floats, weights: Floats, edf: float
) -> tuple[ModelFamily, float]:
    """Return the family whose parameter suits these means best, and how far that moved."""
    shape = estimate_shape(family, response, mean, weights, edf)
    found = with_shape(family, shape)
    if not family.fixed_scale and family.shape is not None:
        return found, abs(shape - family.shape)
    # What matters is the variance that a parameter gives a typical mean, not its own value.
    typical = np.quantile(mean[:: len(mean) // 1000 + 1], [0.1, 0.9])
    return found, float(np.abs(np.log(found.variance(typical) / family.variance(typical))).max())
