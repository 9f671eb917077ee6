"""A Bregman loss and a link: the quasi-likelihood of a family with one linear predictor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from .links import EXP_LIMIT, Link
from .log_link import LogLinkForm, log_link_form
from .losses import BINOMIAL_DEVIANCE, GAUSSIAN_DEVIANCE, POISSON_DEVIANCE, QUADRATIC, Loss
from .ranges import Linked

# The loss of an impossible mean. It is finite so that a zero kernel weight cancels it.
IMPOSSIBLE = 1e200


@dataclass(frozen=True)
class QuasiLikelihood(Linked):
    """Its variance function is ``-2 / q''``."""

    name: str
    loss: Loss
    link: Link
    means: tuple[float, float]
    fixed_scale: bool = False
    # The negative binomial's alpha, or the Tweedie power.
    shape: float | None = None
    # A Bregman fit to 0/1 data: the variance is m (1 - m), whatever the loss implies.
    bernoulli: bool = False
    # Whether the fit estimates `shape`, which is then its latest value.
    estimated: bool = False

    @cached_property
    def form(self) -> str:
        """Which closed form serves: "linear", "poisson", "logistic" or "general"."""
        if self.link.name == "identity" and self.loss in (GAUSSIAN_DEVIANCE, QUADRATIC):
            return "linear"
        if self.link.name == "log" and self.loss is POISSON_DEVIANCE:
            return "poisson"
        if self.link.name == "logit" and self.loss is BINOMIAL_DEVIANCE:
            return "logistic"
        return "general"

    @property
    def is_bregman(self) -> bool:
        """Whether it minimises a loss that is no distribution's deviance."""
        return self.name == "bregman"

    @property
    def constant_variance(self) -> bool:
        """Whether the dispersion is the variance of the noise, and any response is possible."""
        return self.name == "gaussian"

    @property
    def has_quasi(self) -> bool:
        """Whether the mean alone fixes the variance, so that a quasi family would free it."""
        return self.name in ("binomial", "poisson")

    @property
    def has_atom(self) -> bool:
        """Whether a response that is otherwise continuous can be exactly zero."""
        return self.name == "tweedie" and bool(self.shape)

    @property
    def is_compound(self) -> bool:
        """Whether the response is a Poisson number of gamma amounts, as Tweedie's usually is."""
        return self.name == "tweedie" and 1 < (self.shape or 0) < 2

    @property
    def ratio_name(self) -> str:
        """What a ratio of two means is called."""
        if self.name in ("binomial", "quasibinomial"):
            return "relative risk"
        is_rate = self.name in ("poisson", "quasipoisson", "negative_binomial")
        return "rate ratio" if is_rate else "ratio of means"

    @cached_property
    def _log_form(self) -> LogLinkForm | None:
        return log_link_form(self.loss) if self.link.name == "log" else None

    def precision(self, mean: Floats) -> Floats:
        """Return ``-q'' / 2``: one over the variance function that the loss implies."""
        if self.loss.d2q is not None:
            return -0.5 * self.loss.d2q(mean) * np.ones_like(mean)
        step = self._step(mean)
        return (self.loss.dq(mean - step) - self.loss.dq(mean + step)) / (4 * step)

    def variance(self, mean: Floats) -> Floats:
        """Return the response's variance, less the dispersion and the prior weight."""
        return mean * (1 - mean) if self.bernoulli else 1 / self.precision(mean)

    def _step(self, mean: Floats) -> Floats:
        room = np.minimum(mean - self.means[0], self.means[1] - mean)
        step = 1e-4 * np.minimum(room, np.abs(mean) + (self.means[0] < 0))
        return np.maximum((mean + step) - mean, np.spacing(np.abs(mean)))

    def score_variance(self, predictor: Floats) -> Floats:
        """Return the variance of a row's score, less the dispersion."""
        mean = self.mean(predictor)
        return (self.slope(predictor) * self.precision(mean)) ** 2 * self.variance(mean)

    def derivatives(
        self, response: Floats, predictor: Floats, observed: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Return half the loss (up to a constant), the score and the information of each row.

        The information is the expected one unless `observed`, which Newton's method uses.
        """
        if self.form == "linear":
            residual = response - predictor
            return 0.5 * residual**2, residual, np.broadcast_to(1.0, residual.shape)
        if self.form == "general":
            if self._log_form is None:
                return self._general_derivatives(response, predictor, observed)
            return self._log_derivatives(self._log_form, response, predictor, observed)
        predictor = predictor.clip(-EXP_LIMIT, EXP_LIMIT)
        grown = np.exp(predictor)
        predictor *= response
        if self.form == "poisson":
            return grown - predictor, response - grown, grown
        total = grown + 1
        failure = 1 / total
        grown *= failure
        failure *= grown
        return np.log(total, out=total) - predictor, response - grown, failure

    def score_and_information(self, response: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        """Return the score and expected information of `derivatives`, without paying for the loss.

        The information may be a read-only view.
        """
        if self.form == "linear":
            residual = response - predictor
            return residual, np.broadcast_to(1.0, residual.shape)
        if self.form != "general":
            mean = predictor.clip(-EXP_LIMIT, EXP_LIMIT)
            np.exp(mean, out=mean)
            if self.form == "poisson":
                return response - mean, mean
            failure = 1 / (mean + 1)
            mean *= failure
            failure *= mean
            return response - mean, failure
        if self._log_form is not None and np.isfinite(predictor).all():
            with np.errstate(all="ignore"):
                score, information = self._log_form.scoring(response, self.clip(predictor))
            if np.isfinite(score).all():
                return score, information
        return self.derivatives(response, predictor)[1:]

    def _log_derivatives(
        self, form: LogLinkForm, response: Floats, asked: Floats, observed: bool
    ) -> tuple[Floats, Floats, Floats]:
        if asked.size and asked.min() >= -EXP_LIMIT and asked.max() <= EXP_LIMIT:
            with np.errstate(all="ignore"):
                found = form.derivatives(response, asked, observed)
            if np.isfinite(found[0]).all():
                return found
        return self._general_derivatives(response, asked, observed)

    def _general_derivatives(
        self, response: Floats, predictor: Floats, observed: bool
    ) -> tuple[Floats, Floats, Floats]:
        impossible = (predictor <= self.bounds[0]) | (predictor >= self.bounds[1])
        harmless = self.link.forward(np.array(0.5))
        asked = np.where(impossible, harmless, predictor)
        predictor = self.clip(asked)
        with np.errstate(all="ignore"):
            mean, slope = self.link.mean(predictor), self.link.slope(predictor)
            precision, residual = self.precision(mean), response - mean
            loss = 0.5 * (self.loss.q(mean) + self.loss.dq(mean) * residual)
            score, information = residual * slope * precision, slope**2 * precision
            # Past the clip the loss goes on along its tangent, or the score would contradict it.
            loss = loss - score * (asked - predictor)
            if observed:
                step = self._step(mean)
                rate = (self.precision(mean + step) - self.precision(mean - step)) / (2 * step)
                change = self.link.bend(predictor) * precision + slope**2 * rate
                information = np.where(
                    np.isfinite(change), information - residual * change, information
                )
            impossible |= ~np.isfinite(loss + score + information)
        if impossible.any():
            loss[impossible], score[impossible], information[impossible] = IMPOSSIBLE, 0.0, 0.0
        return loss, score, information

    def toward_interior(self, response: Floats, share: Floats | float) -> Floats:
        """Add `share` of a pseudo-event to each row (and of a pseudo-failure, for proportions)."""
        return response + share * (1 - 2 * response if self.means[1] == 1 else 1.0)
