"""`smooth_glm`: Fan and Zhang's local likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..control import Control
from ..errors import one_of
from ..families import Loss, resolve_family
from ..progress import clock
from ..results import SmoothGLMResult
from .call import read_call
from .options import idle_options, refuse_unused, requests_of
from .prepared import check_family, prepare_glm
from .stages import fit_prepared


def smooth_glm(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    link: str | None = None,
    weights: Any = None,
    bandwidth: Any = None,
    span: float | Sequence[float] | str | None = None,
    degree: int | str | None = None,
    kernel: str | None = None,
    criterion: str | None = None,
    loss: str | Loss = "deviance",
    penalty_factor: float | None = None,
    preset: str = "classic",
    cov_type: str | None = None,
    groups: Any = None,
    na_action: str = "drop",
    seed: int | np.random.Generator | None = None,
    control: Control | None = None,
) -> SmoothGLMResult:
    """Fit a GLM whose coefficients vary smoothly, by local likelihood.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ s(x)"``, ``"y ~ vc(age, female) + z"`` or ``"y ~ s(a) + s(b)"``. A formula
        is Python code, and can call the caller's functions.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is never modified.
    family : str, statsmodels family or Family
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"gamma"``, ``"inverse_gaussian"``,
        ``"quasibinomial"``, ``"quasipoisson"``, ``"negative_binomial"`` or ``"tweedie"``. The last
        two estimate their shape: see `family_params` on the result.
    link : str, optional
        ``"identity"``, ``"log"``, ``"logit"``, ``"probit"``, ``"cloglog"``, ``"inverse"`` or
        ``"sqrt"``. The default is canonical, but log for gamma, inverse Gaussian, negative
        binomial and Tweedie.
    weights : str or array, optional
        Prior weights, as in R's ``glm``.
    bandwidth : float, duration or sequence, optional
        The kernel's half-width in the index's units (the standard deviation for the Gaussian
        kernel; days, ``"30D"`` or a Timedelta for dates), or candidates. By default it is searched.
    span : float, sequence or "auto", optional
        Nearest-neighbour windows that hold this fraction of the rows, in place of `bandwidth`.
    degree : {0, 1, 2, 3, "auto"}, optional
        Of the local polynomial. The default is 1, or ``"auto"`` in the accurate preset.
    kernel : str, optional
        ``"epanechnikov"``, the default, ``"biweight"``, ``"tricube"``, ``"triangular"``,
        ``"uniform"`` or ``"gaussian"``.
    criterion : str, optional
        ``"acv"``, ``"alo"``, ``"ecv"``, ``"lb"``, ``"hybrid"``, ``"hybrid_ecv"``, ``"loo"``,
        ``"bootstrap"``, ``"perturbation"`` or ``"group"``. The default is ``"group"`` with
        `groups`, and ``"acv"`` for least squares. Fan and Zhang's own models (at most one plain
        curve term, in the classic preset) keep ``"hybrid"`` for 0/1 data with the logit link and
        ``"acv"`` for Poisson counts with the log link. All else takes ``"alo"``, which steps
        toward the fit without each row, and is safe for skewed responses.
    loss : str or Loss
        What the criterion scores: ``"deviance"``, ``"quadratic"``, ``"exponential"``,
        ``"misclassification"``, ``"hinge"`` or your own.
    penalty_factor : float, optional
        Multiplies the criterion's penalty in the search. The default is 1, or 1.4 where a
        criterion weighs the accurate preset's average.
    preset : {"classic", "accurate"}
        ``"classic"`` is Fan and Zhang's method, which picks one local polynomial for each term.
        ``"accurate"`` gives the fit of `gam`; but given a `bandwidth`, `span`, `degree`, `kernel`
        or solver, it averages local polynomials for every term. Given a `criterion`, `loss` or
        `groups`, the criterion sets the weights.
    cov_type : {"model", "HC0", "HC3", "cluster"}, optional
        The default is ``"cluster"`` with `groups`, and otherwise ``"model"``.
    groups : str or array, optional
        Subjects, clusters or blocks of time. Without these or a random effect, the residuals are
        checked for dependence, and a warning gives the `groups` to pass.
    na_action : {"drop", "raise"}
        What to do with rows that have a missing value. The summary counts those dropped.
    seed : int or Generator, optional
        For everything that resamples. Without one, draws are the same on every run.
    control : Control, optional
        Numerical options.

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
    >>> bank = bcv.datasets.simulate_bank()
    >>> fit = bcv.smooth_glm("jobgrade4 ~ vc(age, female)", bank, family="binomial")
    >>> list(fit.curves(at=40)["term"])
    ['Intercept', 'female']
    """
    accurate = one_of("preset", preset, ("classic", "accurate")) == "accurate"
    call = read_call(data, weights, groups, na_action, seed, control, penalty_factor)
    design = call.design(formula)
    model_family, scored = check_family(design, resolve_family(family, link), loss, call.control)
    shared = {"bandwidth": bandwidth, "span": span, "degree": degree, "kernel": kernel}
    refuse_unused(design, shared)
    design = replace(
        design, notes=design.notes + idle_options(design, call.control, penalty_factor)
    )
    options = requests_of(design.smooths, shared, accurate, call.control)
    prepared = prepare_glm(call, design, model_family, scored, options, cov_type)
    with clock("smooth_glm", call.control.progress):
        return fit_prepared(call, prepared, preset, criterion)
