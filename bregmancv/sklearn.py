"""scikit-learn estimators that fit `smooth_glm` to a frame and a right-hand side."""

import keyword
import re
import sys
from collections.abc import Callable, Mapping
from functools import partial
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
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "bregmancv.sklearn needs scikit-learn 1.6 or later. Run: pip install scikit-learn"
    ) from error

__all__ = ["SmoothGLMClassifier", "SmoothGLMRegressor"]

# The packages whose frames lie between the user's code and `fit`.
_GO_BETWEENS = ("bregmancv", "sklearn", "joblib", "contextlib")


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

    def _fit(self, X: Any, y: pd.Series, sample_weight: Any, family: Any) -> None:
        frame, right = _as_frame(X), _right_side(self.formula)
        table = open_table(frame)
        if len(y) != len(table):
            raise BregmanCVError(f"X has {len(table):,} rows, but y has {len(y):,} values.")
        if not isinstance(self.groups, str | None):
            raise BregmanCVError("groups must name a column of X, so that it is split with X.")
        response = _unused_name(y.name, {*table.keys, *re.findall(r"\w+", right)})
        data = _with_column(frame, response, y.array)
        # scikit-learn matches rows by position, where smooth_glm would match a Series by label.
        weights = sample_weight.array if isinstance(sample_weight, pd.Series) else sample_weight
        options = {**self.get_params(deep=False), "family": family, "weights": weights}
        del options["formula"], options["functions"]
        call = partial(smooth_glm, f"{response} ~ {right}", data, **options)
        self.result_: SmoothGLMResult = self._run(call, unnamed=frame is not X)
        self.n_features_in_ = sum(map(len, table.keys.values()))
        if frame is X:
            self.feature_names_in_ = np.array(list(table.keys), dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _means(self, X: Any) -> Floats:
        check_is_fitted(self, "result_")
        frame = _as_frame(X)
        if frame is not X and frame.shape[1] != self.n_features_in_:
            raise BregmanCVError(
                f"X has {frame.shape[1]} columns, but the fit had {self.n_features_in_}."
            )
        means = self._run(partial(self.result_.predict, frame), unnamed=frame is not X)
        return means.to_numpy(copy=True)

    def _run(self, call: Callable[[], Any], unnamed: bool) -> Any:
        """Make a call in which formulas see the user's names."""
        if not isinstance(self.functions, Mapping | None):
            raise BregmanCVError('functions must map names to your own code, as in {"f": f}.')
        try:
            with lend_names({**_user_names(), **(self.functions or {})}):
                return call()
        except BregmanCVError as error:
            if advice := _advice(str(error), unnamed):
                raise BregmanCVError(f"{error} {advice}") from None
            raise


class SmoothGLMRegressor(RegressorMixin, _SmoothGLM):
    """A smooth GLM that predicts the mean of a numeric response.

    Parameters
    ----------
    formula : str
        A right-hand side, such as ``"vc(age, female) + z"``. It names columns of `X`; those of
        an array are ``x0``, ``x1`` and so on. Other columns are ignored.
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
        tags.classifier_tags.multi_class = False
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


def _as_frame(X: Any) -> Any:
    """Return `X` itself if it has names. An array gets those that scikit-learn would give it."""
    if isinstance(X, Mapping) or hasattr(X, "columns"):
        return X
    array = np.asarray(X)
    if array.ndim != 2:
        raise BregmanCVError(
            f"X must be a frame, a dict of columns or a dense 2-D array, not this "
            f"{type(X).__name__}. For one column of a frame, pass data[['x']]."
        )
    return pd.DataFrame(array).add_prefix("x")


def _with_column(frame: Any, name: str, values: Any) -> Any:
    if isinstance(frame, pd.DataFrame):
        return frame.assign(**{name: values})
    table = open_table(frame)
    return {**{key: table.column(key) for key in table.keys}, name: values}


def _target(y: Any) -> pd.Series:
    values = y if hasattr(y, "shape") and not hasattr(y, "columns") else np.asarray(y)
    if not values.shape or values.shape[1:] not in ((), (1,)):
        raise BregmanCVError(
            f"y must hold one value for each row of X, but its shape is {values.shape}."
        )
    target = as_series(values)
    if missing := int(target.isna().sum()):
        raise BregmanCVError(f"y is missing in {missing:,} of its rows. Drop them from X and y.")
    return target


def _two_classes(labels: pd.Series) -> Any:
    try:
        classes = np.unique(labels.to_numpy())
    except TypeError:
        raise BregmanCVError("y mixes text and numbers. Give its labels one type.") from None
    if len(classes) != 2:
        raise BregmanCVError(
            f"y must have two classes, but has {len(classes):,}. For more, wrap the estimator in "
            "sklearn.multiclass.OneVsRestClassifier; for numbers, use SmoothGLMRegressor."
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


def _advice(message: str, unnamed: bool) -> str:
    """Add the cure for a name that the formula did not find, where it differs for an estimator."""
    if unnamed and "has no column" in message:
        return (
            "X is an array, so its columns are x0, x1 and so on. To keep names in a pipeline, "
            "call its set_output(transform='pandas')."
        )
    if "There is no function" in message:
        return 'An estimator takes your own code as functions={"name": function}.'
    return ""
