"""The local linear fit behind ``decorrelate``."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, ones
from ..families import resolve_family
from ..kernels.kernels import KERNELS
from ..model.basis import whiten
from ..model.problem import Problem
from ..model.settings import Settings
from ..model.terms import NO_COLUMNS, ColumnBlock, Term
from ..selection.choice import Request
from ..selection.criteria import Scoring
from ..terms.cubics import OpenCurve
from .tuning import tune


def local_linear(
    index: Floats, values: Floats, weights: Floats, bandwidth: float | None
) -> tuple[float, Callable[[Floats], Floats]]:
    """Smooth `values` along `index`, at `bandwidth` or where leave-one-out chooses."""
    family, columns = resolve_family("gaussian", None), (ones(len(index)),)
    block = ColumnBlock(("Intercept",), columns, whiten(columns, weights, True)[0])
    term = Term(("index",), (index,), OpenCurve(), block, KERNELS["epanechnikov"], weights)
    level = float(np.median(values))
    problem = Problem(values - level, weights, None, None, family, (term,), NO_COLUMNS, Settings())
    scoring = Scoring("acv", family.loss)
    if bandwidth is None:
        bandwidth = tune(problem, Request(None, (1,)), scoring)[1].smoothing.size
    # Fitting afresh makes the result depend on the bandwidth alone, so it can be replayed.
    fit = tune(problem, Request((bandwidth,), (1,)), scoring)[0]
    return bandwidth, lambda at: level + fit.curves_at(0, (at,))[0] if len(at) else at
