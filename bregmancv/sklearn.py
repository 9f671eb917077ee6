"""scikit-learn estimators that fit `smooth_glm` to a frame and a right-hand side."""

import copy
import importlib
import keyword
import re
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd

from .api import smooth_glm
from .arrays import Floats
from .control import Control
from .errors import BregmanCVError, lend_names
from .families import Loss, resolve_family
from .formula import as_series, open_table
from .results import SmoothGLMResult

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import DataConversionWarning
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "bregmancv.sklearn needs scikit-learn 1.6 or later. Run: pip install scikit-learn"
    ) from error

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
        kernel: str = "epanechnikov",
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
        right = _right_side(self.formula)
        frame = _as_frame(X, right)
        table = open_table(frame)
        if len(y) != len(table):
            raise BregmanCVError(f"X has {len(table):,} rows, but y has {len(y):,} values.")
        if not isinstance(self.groups, str | None):
            raise BregmanCVError("groups must name a column of X, so that it is split with X.")
        response = _unused_name(y.name, {*table.keys, *re.findall(r"\w+", right)})
        data = _with_column(frame, response, y.array)
        options = {**self.get_params(deep=False), "family": family}
        options["weights"] = _by_position(sample_weight)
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
        frame = _as_frame(X, self.formula)
        if frame is not X and frame.shape[1] != self.n_features_in_:
            raise BregmanCVError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Pass the columns that fit had."
            )
        means = self._run(partial(self.result_.predict, frame), unnamed=frame is not X)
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
        self._fit(X, _target(y), sample_weight, "gaussian" if self.family is None else self.family)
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
        family, labels = "binomial" if self.family is None else self.family, _target(y)
        resolved = resolve_family(family, self.link)
        if tuple(resolved.means) != (0, 1):
            raise BregmanCVError(
                f"The means of this {resolved.name} family are not probabilities. Use "
                "family='binomial', or SmoothGLMRegressor."
            )
        classes = _two_classes(labels)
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


def _right_side(formula: object) -> str:
    if isinstance(formula, str):
        right = formula.strip().removeprefix("~").strip()
        # A tilde inside a call or a quoted name does not follow a response.
        bare, count = re.subn(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", right)[0], 1
        while count:
            bare, count = re.subn(r"\([^()]*\)|\{[^{}]*\}", "", bare)
        if right and "~" not in bare:
            return right
    raise BregmanCVError(
        f"formula={formula!r} must be a right-hand side, such as 's(x) + z'. The response is the "
        "y that is passed to fit."
    )


def _as_frame(X: Any, formula: str) -> Any:
    """Return `X` itself if it has names. Otherwise it gets those that scikit-learn would give."""
    if isinstance(X, pd.DataFrame) and not any(isinstance(name, str) for name in X.columns):
        # A formula may still quote the numbers themselves, as in s(`0`).
        if any(f"{mark}{name}{mark}" in formula for name in X.columns for mark in "`'\""):
            return X
        frame = X
    elif hasattr(type(X), "toarray"):
        raise BregmanCVError("X is sparse, which is not supported. Pass X.toarray().")
    elif isinstance(X, Mapping) or hasattr(X, "columns"):
        return X
    elif (array := np.asarray(X)).ndim == 2:
        frame = pd.DataFrame(array)
    else:
        raise BregmanCVError(
            f"X must be a frame, a dict of columns or a 2-D array, not this {type(X).__name__}. "
            "Reshape your data: for one column of a frame, pass data[['x']]."
        )
    if not frame.shape[1] and re.search(r"\bx\d", formula):
        raise BregmanCVError(
            f"X has 0 feature(s) (shape={frame.shape}) while a minimum of 1 is required."
        )
    return frame.set_axis([f"x{place}" for place in range(frame.shape[1])], axis=1)


def _by_position(weights: Any) -> Any:
    """Drop a Series' labels, by which smooth_glm would match it to the rows."""
    if isinstance(weights, pd.Series):
        return weights.array
    bare = hasattr(weights, "__array__") and not hasattr(weights, "shape")
    return np.asarray(weights) if bare else weights


def _with_column(frame: Any, name: str, values: Any) -> Any:
    if isinstance(frame, pd.DataFrame):
        return frame.assign(**{name: values})
    table = open_table(frame)
    return {**{key: table.column(key) for key in table.keys}, name: values}


def _target(y: Any) -> pd.Series:
    if y is None:
        raise BregmanCVError("fit requires y to be passed, but the target y is None.")
    values = y if hasattr(y, "shape") and not hasattr(y, "columns") else np.asarray(y)
    if not values.shape or values.shape[1:] not in ((), (1,)):
        raise BregmanCVError(
            f"y must hold one value for each row of X, but its shape is {values.shape}."
        )
    if values.shape[1:]:
        message = "A column-vector y was passed when a 1d array was expected. Pass it as one."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    target = as_series(values)
    if missing := int(target.isna().sum()):
        raise BregmanCVError(f"y is missing in {missing:,} of its rows. Drop them from X and y.")
    return target


def _two_classes(labels: pd.Series) -> Any:
    try:
        classes = np.unique(labels.to_numpy())
    except TypeError:
        raise BregmanCVError("y mixes text and numbers. Give its labels one type.") from None
    if len(classes) < 2:
        raise BregmanCVError(f"y must have two classes, but has {len(classes)} class.")
    if len(classes) > 2:
        raise BregmanCVError(
            "Only binary classification is supported. y must have two classes, but has "
            f"{len(classes):,}. For more, wrap the estimator in sklearn.multiclass."
            "OneVsRestClassifier; for a continuous target, use SmoothGLMRegressor."
        )
    return classes


def _unused_name(wish: object, taken: set[str]) -> str:
    """Name the response, so that it neither hides a column nor stands in for an absent one."""
    name = wish if isinstance(wish, str) and wish.isidentifier() else "y"
    while name in taken or keyword.iskeyword(name):
        name += "_"
    return name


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
