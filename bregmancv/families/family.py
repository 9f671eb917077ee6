"""Families with one linear predictor: GLMs, and fits that minimise any Bregman loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError, one_of
from .base import Distribution, Parameter, ResponseFamily
from .checks import check_loss
from .conditional import Counted, check_values, distribution_of, is_counted
from .distributions import family_params, log_density, variance_power
from .links import Link, resolve_link
from .losses import (
    NAMED_LOSSES,
    POSITIVE,
    REAL,
    UNIT,
    Loss,
    NamedLoss,
)
from .quasi import QuasiLikelihood
from .ranges import Linked


@dataclass(frozen=True)
class Family:
    """A fit that minimises a local Bregman divergence in place of a likelihood.

    Parameters
    ----------
    loss : str or Loss
        ``"quadratic"``, ``"exponential"``, or a strictly concave `Loss` of your own.
    link : str
        The name of the link, as for `smooth_glm`.

    Examples
    --------
    >>> boosting = Family("exponential", "logit")
    """

    loss: str | Loss
    link: str

    def __post_init__(self) -> None:
        bregman_family(self.loss, resolve_link(self.link))


@dataclass(frozen=True)
class ModelFamily(QuasiLikelihood, ResponseFamily):
    """A GLM: the family whose one parameter is its mean."""

    is_glm = True

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        """The mean."""
        return (Parameter("location", self.link, has_units=not self.link.unitless),)

    @cached_property
    def discrete(self) -> bool:  # type: ignore[override]
        """Whether the response is a count, or an average of counts."""
        return is_counted(self)

    @property
    def least_squares(self) -> bool:
        """Whether the loss is the square of the response less its predictor."""
        return self.form == "linear"

    @property
    def has_events(self) -> bool:
        """Whether the response is a count or a proportion, on a link with no units."""
        return self.fixed_scale and self.link.unitless

    @property
    def fixes_variance(self) -> bool:
        """Whether the mean alone sets the variance, so that data can be overdispersed."""
        return self.is_glm and self.has_quasi

    @property
    def shapes(self) -> dict[str, float]:
        """The negative binomial's theta, or the Tweedie power."""
        return family_params(self)

    @property
    def label(self) -> str:
        """The family and its link."""
        return f"{self.name} ({self.link.name})"

    def range_of(self, number: int) -> Linked:
        """Return the possible means."""
        return self

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        """Return the mean."""
        return self.mean(predictors[0])

    def losses(self, loss: Loss, y: Floats, predictors: Sequence[Floats]) -> Floats:
        """Return each row's unweighted loss."""
        return loss(y, self.mean(predictors[0]))

    def checked_loss(self, loss: Loss, name: str, y: Floats) -> Loss:
        """Refuse a loss that is not concave, or not defined, at the response `name`."""
        return check_loss(loss, name, y, self)

    def variances(self, predictors: Sequence[Floats]) -> Floats:
        """Return the variance function."""
        return self.variance(self.mean(predictors[0]))

    def standardised_scores(
        self, y: Floats, predictors: Sequence[Floats], number: int = 0
    ) -> tuple[Floats, Floats]:
        """Return Pearson's residuals, and the slope of the mean over the standard deviation."""
        mean = self.mean(predictors[0])
        precision = 1 / np.sqrt(self.variance(mean))
        return (y - mean) * precision, self.slope(predictors[0]) * precision

    def check_distribution(self) -> None:
        """Refuse a family that gives a mean and a variance, and nothing more."""
        if not (is_counted(self) or variance_power(self) is not None):
            raise BregmanCVError(
                f"This {self.name} family states no distribution of the response, so it has no "
                "parameters, quantiles, z-scores or full likelihood. Use "
                "predict_frame(interval='prediction'), or fit a full family, such as "
                "'negative_binomial' for counts or 'beta' for proportions."
            )

    def check_new(self, name: str, y: Floats, weights: Floats) -> None:
        """Refuse new responses that the distribution cannot produce."""
        check_values(self, name, y, weights)

    def distribution_at(
        self, predictors: Sequence[Floats], weights: Floats, dispersion: float
    ) -> Distribution:
        """Return each row's distribution."""
        return distribution_of(self, self.mean(predictors[0]), weights, dispersion)

    def log_density_at(
        self, y: Floats, predictors: Sequence[Floats], weights: Floats, dispersion: float
    ) -> Floats:
        """Return the log density, or the log probability, of that distribution."""
        mean = self.mean(predictors[0])
        if self.discrete:
            return Counted(self, mean, weights).logpmf(y)
        return cast(Floats, log_density(self, y, mean, weights, dispersion))


def bregman_family(loss: object, link: Link) -> ModelFamily:
    """Make the family that minimises a named loss, or a user's own."""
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
    return ModelFamily("bregman", loss, link, overlap(means, link.means))


def _where_defined(loss: Loss) -> tuple[float, float]:
    def defined(mean: float) -> bool:
        with np.errstate(all="ignore"):
            at = np.array([mean])
            return bool(np.isfinite(loss.q(at) + loss.dq(at)).all())

    return REAL if defined(-0.5) and defined(0.0) else POSITIVE if defined(1.5) else UNIT


def overlap(one: tuple[float, float], other: tuple[float, float]) -> tuple[float, float]:
    """Intersect two intervals."""
    return max(one[0], other[0]), min(one[1], other[1])


def check_link(family: str, means: tuple[float, float], link: Link) -> None:
    """Refuse a link of proportions for a mean that has no upper bound."""
    if link.means == UNIT and means == POSITIVE:
        raise BregmanCVError(
            f"The {link.name} link keeps the mean below 1, which does not suit the {family} "
            "family. Use link='log', or family='binomial' for proportions."
        )
