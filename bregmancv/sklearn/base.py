"""What all the estimators share."""

import copy
import importlib
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from ..arrays import Floats
from ..errors import BregmanCVError, lend_names
from ..families import resolve_family
from ..formula import open_table
from ..results import SmoothGLMResult
from ..results.predictions.new_rows import Target
from ..results.predictions.rows import means
from .inputs import as_frame, by_position, unused_name, with_column

# The packages whose frames lie between the user's code and `fit`.
_GO_BETWEENS = ("bregmancv", "sklearn", "joblib", "contextlib")


@dataclass(frozen=True)
class _Module:
    """Stands for a module in a pickle, and comes back as that module."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


class FormulaEstimator(BaseEstimator):
    """Fits a formula to `X` and `y`. scikit-learn reads the parameters from each `__init__`."""

    groups: str | None
    na_action: str
    functions: Mapping[str, Any] | None

    def _text(self) -> str:
        """Return all the terms of the model, once they are checked."""
        raise NotImplementedError

    def _call(self, response: str, data: Any, options: dict[str, Any]) -> SmoothGLMResult:
        """Fit the model to a table that has the `response`."""
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = self.na_action == "drop"
        return tags

    def __sklearn_clone__(self) -> Self:
        # A clone shares the user's code, as a module cannot be copied.
        bare = object.__new__(type(self))
        bare.__dict__ = {**vars(self), "functions": None}
        clone: Self = BaseEstimator.__sklearn_clone__(bare)
        clone.functions = copy.copy(self.functions)
        return clone

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if isinstance(self.functions, Mapping):
            state["functions"] = {
                name: _Module(value.__name__) if isinstance(value, ModuleType) else value
                for name, value in self.functions.items()
            }
        return state

    def _fit(self, X: Any, y: pd.Series, sample_weight: Any, family: Any) -> None:
        text = self._text()
        frame = as_frame(X, text)
        table = open_table(frame)
        if len(y) != len(table):
            raise BregmanCVError(f"X has {len(table):,} rows, but y has {len(y):,} values.")
        if not isinstance(self.groups, str | None):
            raise BregmanCVError("groups must name a column of X, so that it is split with X.")
        response = unused_name(y.name, {*table.keys, *re.findall(r"\w+", text)})
        data = with_column(frame, response, y.array)
        options = {**self.get_params(deep=False), "family": family}
        options["weights"] = by_position(sample_weight)
        del options["formula"], options["functions"]
        call = partial(self._call, response, data, options)
        self.result_: SmoothGLMResult = self._run(call, frame is not X, len(y))
        self.n_features_in_ = sum(map(len, table.keys.values()))
        if frame is X:
            self.feature_names_in_ = np.array(list(table.keys), dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _means(self, X: Any) -> Floats:
        return self._predicted(X, self._mean_of)

    def _predicted(self, X: Any, predict: Callable[[Any], Any]) -> Floats:
        check_is_fitted(self, "result_")
        frame = as_frame(X, self._text())
        if frame is not X and frame.shape[1] != self.n_features_in_:
            raise BregmanCVError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Pass the columns that fit had."
            )
        return self._run(partial(predict, frame), unnamed=frame is not X).to_numpy(copy=True)

    def _mean_of(self, frame: Any) -> Any:
        # A column may be constant in one fold, and no scorer takes the NaN that `predict` gives.
        return means(self.result_._state, Target(frame, blank=False))

    def _run(self, call: Callable[[], Any], unnamed: bool, fitted_rows: int | None = None) -> Any:
        """Make a call in which formulas see the user's names."""
        if not isinstance(self.functions, Mapping | None):
            raise BregmanCVError('functions must map names to your own code, as in {"f": f}.')
        try:
            with lend_names({**_user_names(), **(self.functions or {})}):
                return call()
        except BregmanCVError as error:
            if advice := _advice(
                str(error), unnamed, fitted_rows, isinstance(self, ClassifierMixin)
            ):
                raise BregmanCVError(f"{error} {advice}") from None
            raise


def check_complete(chances: Floats) -> None:
    """Refuse to give a class to rows whose predictions are missing."""
    if missing := int(np.isnan(chances).sum()):
        raise BregmanCVError(
            f"An input is missing in {missing:,} of the rows of X, so they have no class. "
            "Drop or impute them, or use predict_proba, which gives NaN there."
        )


def check_probabilities(family: Any, link: Any, regressor: str) -> None:
    """Refuse a family whose means are not probabilities."""
    resolved = resolve_family(family, link)
    if tuple(resolved.means) != (0, 1):
        raise BregmanCVError(
            f"The means of this {resolved.name} family are not probabilities. Use "
            f"family='binomial', or {regressor}."
        )


def _user_names() -> dict[str, Any]:
    """Return the names of the code that called us, directly or through scikit-learn."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _GO_BETWEENS:
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


def _advice(message: str, unnamed: bool, fitted_rows: int | None, classifier: bool) -> str:
    """Add what an error means for an estimator, in the words that scikit-learn's users know."""
    if "complex" in message and "column" not in message:
        return "Complex data not supported."
    if fitted_rows == 1:
        return "X has only 1 sample."
    if classifier and message.startswith("The response") and "is constant" in message:
        return "Only one class is left among the rows that have a weight and no missing value."
    if unnamed and "has no column" in message:
        return (
            "X has no names, so its columns are x0, x1 and so on. To keep names in a pipeline, "
            "call its set_output(transform='pandas')."
        )
    if "There is no function" in message:
        return 'An estimator takes your own code as functions={"name": function}.'
    return ""
