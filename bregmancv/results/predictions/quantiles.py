"""Quantiles, normal scores and parameters, for every family that states a distribution."""

from typing import Any, cast

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...errors import BregmanCVError, is_number
from ...families.mixture import Mixture
from ...families.quantile import Quantiles
from ...model.censored import CensoredProblem
from ..quality.likelihood import check_distribution
from ..record import Fitted
from ..survival.times import warn_extrapolated
from .intervals import row_weights
from .mixtures import over_mixtures
from .new_rows import Evaluated, Target, on_rows
from .responses import responses_of


def check_probabilities(given: Any) -> list[float]:
    """Return one or more different probabilities, as a list."""
    values = [given] if is_number(given) else given
    try:
        values = list(values)
    except TypeError:
        values = []
    if not values or not all(is_number(value) and 0 < value < 1 for value in values):
        raise BregmanCVError(
            f"probabilities={given!r} must be numbers between 0 and 1, such as [0.03, 0.5, 0.97]."
        )
    return list(dict.fromkeys(map(float, values)))


def _as_fitted(state: Fitted, chances: list[float], data: Any) -> pd.DataFrame:
    """Pick some of the quantiles that were fitted. Nothing is known between them."""
    family = cast(Quantiles, state.family)
    fitted = np.array(family.probabilities)
    places = [int(np.abs(fitted - chance).argmin()) for chance in chances]
    for chance, place in zip(chances, places, strict=True):
        if not np.isclose(chance, fitted[place], 1e-9, 0.0):
            raise BregmanCVError(
                f"The {chance} quantile was not fitted, and a Quantile fit has no distribution to "
                f"read it from. Ask for {', '.join(map(str, fitted))}, or fit Quantile({chances})."
            )
    return on_rows(
        state, Target(data), chances, lambda rows: family.in_order(rows.predictors)[places]
    )


def quantile_codes(state: Fitted, probabilities: Any, data: Any) -> pd.DataFrame:
    """Return a column of quantiles for each probability. Levels are coded 0, 1, ..."""
    chances = check_probabilities(probabilities)
    if state.family.is_quantile:
        return _as_fitted(state, chances, data)
    check_distribution(state.model)

    def compute(rows: Evaluated) -> Floats:
        weights = row_weights(state, Target(data), rows)
        return over_mixtures(state, rows, weights, lambda one, _: list(map(one.quantile, chances)))

    return on_rows(state, Target(data), chances, compute)


def quantiles(state: Fitted, probabilities: Any, data: Any) -> pd.DataFrame:
    """Return a column of quantiles for each probability."""
    frame = quantile_codes(state, probabilities, data)
    if isinstance(state.model, CensoredProblem):
        warn_extrapolated(state.model, frame.to_numpy(), "quantiles")
    if levels := state.family.levels:
        for name, codes in frame.fillna(-1).astype(int).items():
            frame[name] = pd.Categorical.from_codes(codes, list(levels), ordered=True)
    return frame


def row_scores(state: Fitted, data: Any) -> pd.Series:
    """Return each response's normal score, with levels in the order of their codes."""
    family = state.family
    if data is None:
        y, present = state.problem.response, np.ones(state.count, dtype=bool)
    else:
        y, present = responses_of(state, data)

    def compute(rows: Evaluated) -> Floats:
        seen, weights = present[rows.complete], row_weights(state, Target(data), rows)
        values = y[rows.complete]
        if not family.is_censored:
            family.check_new(state.response_name, values[seen], weights[seen])
        # The second key keeps these draws apart from those of data simulated with the same seed.
        uniform = np.random.default_rng([state.scoring.resampling.seed, 1]).random(len(values))

        def scores(mixture: Mixture, at: Ints) -> list[Floats]:
            filled = values[at]
            if not seen[at].all():
                filled = np.where(seen[at], filled.T, mixture.quantile(0.5)).T
                if family.is_censored:
                    filled[~seen[at], 2] = -np.inf
            score = mixture.censored_scores if family.is_censored else mixture.normal_scores
            return [np.where(seen[at], score(filled, uniform[at]), np.nan)]

        return over_mixtures(state, rows, weights, scores)

    return on_rows(state, Target(data), ["zscore"], compute)["zscore"]


def zscores(state: Fitted, data: Any) -> pd.Series:
    """Return each response's normal score."""
    check_distribution(state.model)
    return row_scores(state, data)
