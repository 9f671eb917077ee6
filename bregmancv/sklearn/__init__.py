"""scikit-learn estimators that fit `smooth_glm` to a frame and a right-hand side."""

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

from ..api import smooth_glm
from ..arrays import Floats
from ..control import Control
from ..errors import BregmanCVError, lend_names
from ..families import Loss, resolve_family
from ..formula import open_table
from ..results import SmoothGLMResult

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "bregmancv.sklearn needs scikit-learn 1.6 or later. Run: pip install scikit-learn"
    ) from error

from ..results.predictions.rows import predictions
from .inputs import (
    as_frame,
    as_target,
    by_position,
    right_side,
    two_classes,
    unused_name,
    with_column,
)

__all__ = ["SmoothGLMClassifier", "SmoothGLMRegressor"]

# The packages whose frames lie between the user's code and `fit`.
_GO_BETWEENS = ("bregmancv", "sklearn", "joblib", "contextlib")


@dataclass(frozen=True)
class _Module:
    """Stands for a module in a pickle, and comes back as that module."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


class _SmoothGLM(BaseEstimator):
    """What the two estimators share. scikit-learn reads the parameters from `__init__`."""

    def __init__(
        self,
        formula: str,
        family: Any = None,
        *,
        link: str | None = None,
        bandwidth: Any = None,
        span: Any = None,
        degree: int | str | None = None,
        kernel: str | None = None,
        criterion: str | None = None,
        loss: str | Loss = "deviance",
        penalty_factor: float | None = None,
        preset: str = "classic",
        cov_type: str | None = None,
        groups: str | None = None,
        na_action: str = "drop",
        seed: int | np.random.Generator | None = None,
        control: Control | None = None,
        functions: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.bandwidth = bandwidth
        self.span = span
        self.degree = degree
        self.kernel = kernel
        self.criterion = criterion
        self.loss = loss
        self.penalty_factor = penalty_factor
        self.preset = preset
        self.cov_type = cov_type
        self.groups = groups
        self.na_action = na_action
        self.seed = seed
        self.control = control
        self.functions = functions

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
        right = right_side(self.formula)
        frame = as_frame(X, right)
        table = open_table(frame)
        if len(y) != len(table):
            raise BregmanCVError(f"X has {len(table):,} rows, but y has {len(y):,} values.")
        if not isinstance(self.groups, str | None):
            raise BregmanCVError("groups must name a column of X, so that it is split with X.")
        response = unused_name(y.name, {*table.keys, *re.findall(r"\w+", right)})
        data = with_column(frame, response, y.array)
        options = {**self.get_params(deep=False), "family": family}
        options["weights"] = by_position(sample_weight)
        del options["formula"], options["functions"]
        call = partial(smooth_glm, f"{response} ~ {right}", data, **options)
        self.result_: SmoothGLMResult = self._run(call, frame is not X, len(y))
        self.n_features_in_ = sum(map(len, table.keys.values()))
        if frame is X:
            self.feature_names_in_ = np.array(list(table.keys), dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _means(self, X: Any) -> Floats:
        check_is_fitted(self, "result_")
        frame = as_frame(X, self.formula)
        if frame is not X and frame.shape[1] != self.n_features_in_:
            raise BregmanCVError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Pass the columns that fit had."
            )
        # A column may be constant in one fold, and no scorer takes the NaN that `predict` gives.
        predict = partial(predictions, self.result_._state, frame, "response", blank=False)
        means = self._run(predict, unnamed=frame is not X)
        return means.to_numpy(copy=True)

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


class SmoothGLMRegressor(RegressorMixin, _SmoothGLM):
    """A smooth GLM that predicts the mean of a numeric response.

    Parameters
    ----------
    formula : str
        A right-hand side, such as ``"vc(age, female) + z"``. It names columns of `X`; those of
        an array, or of a frame whose columns are numbered, are ``x0``, ``x1`` and so on. Other
        columns are ignored.
    family : str, statsmodels family or Family, optional
        The default is ``"gaussian"``.
    link, bandwidth, span, degree, kernel, criterion, loss, penalty_factor, preset
        As for `bregmancv.smooth_glm`.
    cov_type, na_action, seed, control
        As for `bregmancv.smooth_glm`.
    groups : str, optional
        The column of `X` that holds subjects, clusters or blocks of time.
    functions : mapping, optional
        Your own functions and values that the formula uses, by name. Without it they are found
        where `fit` is called, which a worker (``n_jobs``) cannot see.

    Attributes
    ----------
    result_ : SmoothGLMResult
        The fit, with its summary, curves and plots.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only if `X` has names.

    Examples
    --------
    >>> X = pd.DataFrame({"x": np.linspace(0, 3, 50)})
    >>> SmoothGLMRegressor("s(x)", bandwidth=0.5).fit(X, np.sin(X["x"])).predict(X).shape
    (50,)
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # The score on scikit-learn's own test data depends on the formula.
        tags.regressor_tags.poor_score = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the smoothness and fit.

        Parameters
        ----------
        X : DataFrame, dict or 2-D array
        y : array
            The response, matched to the rows of `X` by position.
        sample_weight : array, optional
            Prior weights, as in R's ``glm``.

        Returns
        -------
        self
        """
        self._fit(
            X, as_target(y), sample_weight, "gaussian" if self.family is None else self.family
        )
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the mean of each row of `X`. It is NaN where an input is missing."""
        return self._means(X)


class SmoothGLMClassifier(ClassifierMixin, _SmoothGLM):
    """A smooth GLM that predicts one of two classes.

    The parameters are those of `SmoothGLMRegressor`, but the default family is ``"binomial"``.

    Attributes
    ----------
    classes_ : ndarray
        The two labels, sorted. The model is for the probability of the second.
    result_ : SmoothGLMResult
        The fit, with its summary, curves and plots.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only if `X` has names.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class, tags.classifier_tags.poor_score = False, True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the smoothness and fit.

        Parameters
        ----------
        X : DataFrame, dict or 2-D array
        y : array
            Labels of two classes, matched to the rows of `X` by position.
        sample_weight : array, optional
            Prior weights, as in R's ``glm``.

        Returns
        -------
        self
        """
        family, labels = "binomial" if self.family is None else self.family, as_target(y)
        resolved = resolve_family(family, self.link)
        if tuple(resolved.means) != (0, 1):
            raise BregmanCVError(
                f"The means of this {resolved.name} family are not probabilities. Use "
                "family='binomial', or SmoothGLMRegressor."
            )
        classes = two_classes(labels)
        second = pd.Series(labels.to_numpy() == classes[1], dtype=float, name=labels.name)
        self._fit(X, second, sample_weight, family)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Predict a column of probabilities for each class: NaN where an input is missing."""
        second = self._means(X)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> Any:
        """Predict the likelier class of each row of `X`."""
        second = self._means(X)
        if missing := int(np.isnan(second).sum()):
            raise BregmanCVError(
                f"An input is missing in {missing:,} of the rows of X, so they have no class. "
                "Drop or impute them, or use predict_proba, which gives NaN there."
            )
        return self.classes_[(second > 0.5).astype(int)]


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
