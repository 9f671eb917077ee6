"""What takes several fits."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pandas as pd

from ..errors import BregmanCVError
from ..families import Loss
from ..progress import clock
from .joint_tests.nested import nested_table
from .quality.comparison import compare_states
from .result import SmoothGLMResult
from .summary.models import ModelTable, model_table


def compare(
    *fits: SmoothGLMResult,
    method: str | None = None,
    loss: str | Loss | None = None,
    names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Compare the prediction errors of fits to the same rows.

    Parameters
    ----------
    *fits : SmoothGLMResult
        Two or more fits.
    method : str, optional
        The criterion. By default the one that the fits share; if they differ, ``"group"`` when
        all have groups, and otherwise ``"alo"``.
    loss : str or Loss, optional
        By default the one that the first fit was tuned under. Where that is the deviance and the
        families differ, it is -2 times the log-likelihood of the left-out predictions.
    names : sequence of str, optional
        The label of each row. By default they are numbered from 0.

    Returns
    -------
    DataFrame
        One row per fit, in the order given: ``formula``, ``edf``, ``apparent``, ``penalty``,
        ``total``, the ``difference`` from the lowest total, the standard error ``se`` of that
        paired difference, and ``aic``. If fits share a formula, ``differs`` lists the settings
        that tell them apart. Its ``attrs`` name the method and the loss.
    """
    if len(fits) < 2 or not all(isinstance(fit, SmoothGLMResult) for fit in fits):
        raise BregmanCVError(
            "compare takes two or more results of gam or smooth_glm, as in compare(a, b)."
        )
    labels = None if names is None else pd.Index(_read_names(names, len(fits)))
    with _clock("compare", fits):
        found = compare_states([fit._state for fit in fits], method, loss)
    return found if labels is None else found.set_axis(labels)


def anova(*fits: SmoothGLMResult) -> pd.DataFrame:
    """Test nested fits to the same rows, each against the one before.

    Constants are tested by F or the likelihood ratio, as in R. Where likelihoods cannot be
    compared, as with robust errors, curves or a restricted likelihood, Wald's test of the larger
    fit takes their place. Curves have a score test, and random effects a likelihood ratio that
    allows for the bound at zero.

    Parameters
    ----------
    *fits : SmoothGLMResult
        Two or more. Of each two neighbours, one must be able to take every shape of the other.

    Returns
    -------
    DataFrame
        ``df``, ``statistic`` and ``pvalue``, with a row for each fit after the first, numbered
        from 1. The statistic is F where ``attrs["denominator_df"]`` is finite, and otherwise a
        chi-square.
    """
    if len(fits) < 2 or not all(isinstance(fit, SmoothGLMResult) for fit in fits):
        raise BregmanCVError(
            "anova takes two or more results of gam or smooth_glm, as in anova(smaller, larger). "
            "For the terms of one, call fit.anova()."
        )
    with _clock("anova", fits):
        return nested_table([fit._state for fit in fits])


def table(
    *fits: SmoothGLMResult, names: Sequence[str] | None = None, exponentiate: bool = False
) -> ModelTable:
    """Set fits side by side, as in a paper. They may differ in family, response and rows.

    Parameters
    ----------
    *fits : SmoothGLMResult
        One or more fits.
    names : sequence of str, optional
        The heading of each column. By default ``(1)``, ``(2)`` and so on.
    exponentiate : bool
        Whether constants are shown as ratios with 95% limits, in place of standard errors: odds,
        rate or hazard ratios, or for a logged response those of geometric means. Ordinal thresholds
        are left as they are.

    Returns
    -------
    ModelTable
        The constants, each curve's edf and tests, the variances, the rows used and the left-out
        error. It has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_frame()``.
    """
    if not fits or not all(isinstance(fit, SmoothGLMResult) for fit in fits):
        raise BregmanCVError(
            "table takes one or more fits, as in table(a, b). For a list, write table(*fits)."
        )
    numbered = [f"({number})" for number in range(1, len(fits) + 1)]
    headings = numbered if names is None else _read_names(names, len(fits))
    with _clock("table", fits):
        return model_table([fit._state for fit in fits], headings, exponentiate)


def _clock(label: str, fits: Sequence[SmoothGLMResult]) -> AbstractContextManager[None]:
    return clock(label, fits[0]._state.model.settings.progress if fits else False)


def _read_names(names: Any, count: int) -> list[str]:
    listed = np.iterable(names) and not isinstance(names, str | set | frozenset)
    texts = list(map(str, names)) if listed else []
    if len(texts) != count or len(set(texts)) != count:
        raise BregmanCVError(
            f"names must be a list of {count} different names, one for each fit, not {names!r}."
        )
    return texts
