"""Is this a statsmodels family or link, and does it still behave as statsmodels made it?

We compute with our own formulas, so whatever a user changed in such an object would be lost.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import BregmanCVError

# Every family and link can have these means.
_MEANS = np.array([1e-4, 0.03, 0.3, 0.6, 0.99])
_FIT_YOUR_OWN = "For a variance function of your own, pass Family(Loss(q, dq, d2q), link)."


def stock_class(given: object) -> type | None:
    """Return the statsmodels class of `given`, if any. Refuse one whose methods were replaced."""
    kinds = type(given).__mro__
    stock = next((kind for kind in kinds if kind.__module__.startswith("statsmodels.")), None)
    if stock is None:
        return None
    changed = {name for kind in kinds if kind not in stock.__mro__ for name in vars(kind)}
    # A family's own `variance` is set on every instance; `check_variance` looks at that one.
    changed |= set(vars(given)) - {"variance"}
    for name in sorted(changed):
        special = name.startswith("__") and name != "__call__"
        part = getattr(stock, name, None)
        if not special and (callable(part) or isinstance(part, property)):
            raise BregmanCVError(
                f"This {type(given).__name__} replaces {name!r} of statsmodels' {stock.__name__}, "
                f"and bregmancv cannot use the replacement. Pass a plain {stock.__name__}. "
                + _FIT_YOUR_OWN
            )
    return stock


def check_variance(given: Any, variance: Callable[[Floats], Floats], large: bool) -> None:
    """Refuse a family whose `variance` is not this one. `large` means can pass 1."""
    means = np.append(_MEANS, [7.0, 1e4]) if large else _MEANS
    if not _agree(given.variance, variance, means):
        raise BregmanCVError(
            f"The variance of this {type(given).__name__} family does not match its deviance: "
            "variance, alpha or var_power was set after it was made. Make a new one, such as "
            f"Tweedie(var_power=1.5) for a power of the mean. {_FIT_YOUR_OWN}"
        )


def check_distribution(given: Any, forward: Callable[[Floats], Floats]) -> None:
    """Refuse a link whose `dbn` does not have these quantiles."""
    if hasattr(given, "dbn") and not _agree(given, forward, _MEANS):
        raise BregmanCVError(
            f"This {type(given).__name__} link has a dbn of its own, which is not supported. "
            "Use Probit() for normal tails, Logit() for heavier ones or Cauchy() for the heaviest."
        )


def _agree(theirs: Any, ours: Callable[[Floats], Floats], means: Floats) -> bool:
    try:
        return bool(np.allclose(theirs(means), ours(means), rtol=1e-9, atol=0))
    except (TypeError, ValueError, AttributeError):
        return False
