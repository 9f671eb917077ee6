"""`gam`: penalised likelihood, with priors averaged."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..control import Control
from ..errors import BregmanCVError
from ..families import Loss
from ..formula.tables.sources import is_dask
from ..progress import clock
from ..results import SmoothGLMResult
from .call import read_call
from .models import designs_of, prepare
from .options import LOCAL_OPTIONS
from .specification import INSTEAD, specify
from .stages import fit_prepared
from .survey import Survey
from .weighting import with_weighting


def gam(
    formula: str | Sequence[str],
    data: Any,
    family: Any = None,
    *,
    link: str | None = None,
    weights: Any = None,
    frequencies: Any = None,
    survey: Survey | None = None,
    groups: Any = None,
    cov_type: str | None = None,
    loss: str | Loss = "deviance",
    penalty_factor: float | None = None,
    na_action: str = "drop",
    seed: int | np.random.Generator | None = None,
    control: Control | None = None,
    **refused: Any,
) -> SmoothGLMResult:
    """Fit a generalised additive or mixed model, by penalised likelihood.

    Each curve averages many Gaussian priors, weighed by their marginal likelihood, so there is no
    basis size or bandwidth to choose.

    Parameters
    ----------
    formula : str or list of str
        Such as ``"y ~ s(age) + vc(age, female) + (1 | site)"``. A formula is Python code, and can
        call the caller's functions. A list gives further parameters their own terms, as
        ``["y ~ s(age)", "scale ~ s(age)"]`` does. They are ``scale``, ``skew``, ``zero`` and
        ``hurdle``. In ``Surv(time, cause)``, a factor of causes gives competing risks.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is never modified. A Dask frame is
        fitted in a few passes over its partitions, and the result then holds no rows.
    family : str, statsmodels family, Family or Quantile, optional
        As for `smooth_glm`. The default is ``"gaussian"``, or ``"cox"`` for a response such as
        ``Surv(time, event)``. There are also ``"student_t"``, ``"beta"``, ``"box_cox"``,
        ``"box_cox_t"``, ``"weibull"``, ``"lognormal"``, ``"loglogistic"``, ``"ordinal"`` and
        ``"multinomial"``. With a family of numbers, a ``Surv`` response is censored under that
        distribution. ``Quantile(0.9)`` models a quantile, and not a mean.
    link : str, optional
        As for `smooth_glm`. With several parameters it is the link of the location, and for
        ordered levels that of their cumulative probabilities.
    weights : str or array, optional
        Prior weights, as in R's ``glm``. With several parameters, a weight multiplies its row's
        log-likelihood.
    frequencies : str or array, optional
        How many rows each row stands for. Every number is that of the repeated rows, of which
        there may be 20 million. Values for each row are those of one copy.
    survey : Survey, optional
        The sample's weights, clusters and strata. Errors and degrees of freedom are those of R's
        ``svyglm``, and smoothness is chosen by leaving out clusters.
    groups : str or array, optional
        Subjects, clusters or blocks of time. Smoothness is then chosen by leaving out whole
        groups, and errors are clustered: bias-reduced (CR2), with Bell and McCaffrey's degrees of
        freedom. Cox's model has those of ``coxph``.
    cov_type : {"model", "HC0", "HC3", "cluster"}, optional
        The default is ``"cluster"`` with `groups`, and otherwise ``"model"``.
    loss : str or Loss
        Under any but ``"deviance"``, the left-out error in that loss sets the smoothness.
    penalty_factor : float, optional
        Above 1, curves are smoother: it multiplies the cost of complexity in the search. The
        default is 1, or 1.4 with `groups` or another `loss`.
    na_action : {"drop", "raise"}
        What to do with rows that have a missing value. The summary counts those dropped.
    seed : int or Generator, optional
        For the tests of curves. Without one, draws are the same on every run.
    control : Control, optional
        Numerical options: `tol`, `max_iter`, `resamples`, `n_jobs` and `progress`.
    **refused
        Nothing else is taken. An argument of `smooth_glm` gets an error that says what to use.

    Returns
    -------
    SmoothGLMResult

    Raises
    ------
    BregmanCVError
        For bad input, with the cause and the cure.

    Examples
    --------
    >>> import bregmancv as bcv
    >>> fit = bcv.gam("Salary ~ s(age) + s(workexp) + female", bcv.datasets.simulate_bank())
    >>> list(fit.params.index)
    ['Intercept', 'female']
    """
    call = read_call(data, weights, groups, na_action, seed, control, penalty_factor)
    _refuse_arguments(refused, call.control)
    asked = specify(formula, family, link, loss, cov_type, call.context)
    with clock("gam", call.control.progress):
        call = with_weighting(call, asked, frequencies, survey)
        if is_dask(data):
            from .partitions import fit_dask

            return fit_dask(call, asked)
        return fit_prepared(call, prepare(call, asked, designs_of(call, asked)))


MGCV_ARGUMENTS = {
    "method": "Leave it out: smoothness is always chosen by the marginal likelihood, as by REML.",
    "select": "Leave it out: every curve can shrink to nothing already.",
    "discrete": "Leave it out: many rows are always summed in cells.",
    "knots": "Leave it out, as nodes are laid by the data. If it gave the ends of a cycle, write "
    "the cycle's length in the term: s(month, period=12).",
    "gamma": "Write penalty_factor= in its place.",
    "sp": "Leave it out. To fix a term's smoothness, write s(x, k=5, fx=TRUE).",
    "random": "Write random effects in the formula, as in (1 | id) or (s(t) | id).",
}


class MgcvArgumentError(BregmanCVError, TypeError):
    """An argument that mgcv has and `gam` lacks. It is a TypeError, as any unknown argument is."""


def _refuse_arguments(given: dict[str, Any], control: Control) -> None:
    """Refuse what belongs to local polynomials."""
    for name in given:
        if name in MGCV_ARGUMENTS:
            raise MgcvArgumentError(f"gam has no {name}=. {MGCV_ARGUMENTS[name]}")
        if name not in (*LOCAL_OPTIONS, "preset", "criterion"):
            raise TypeError(f"gam() got an unexpected keyword argument {name!r}")
        raise BregmanCVError(f"gam has no {name}: it chooses each curve's smoothness. {INSTEAD}")
    for name in ("solver", "evaluation", "design"):
        if (value := getattr(control, name)) != getattr(Control, name):
            raise BregmanCVError(
                f"Control({name}={value!r}) is for local polynomials, and gam has none. Leave it "
                "out, or use smooth_glm."
            )
