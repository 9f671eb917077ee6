"""scikit-learn estimators that fit `gam` or `smooth_glm` to a frame and a right-hand side."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ..api import smooth_glm
from ..arrays import Floats
from ..control import Control
from ..families import Loss
from ..results import SmoothGLMResult

try:
    from sklearn.base import ClassifierMixin, RegressorMixin
except ImportError as error:
    raise ImportError(
        "bregmancv.sklearn needs scikit-learn 1.6 or later. Run: pip install scikit-learn"
    ) from error

from .base import FormulaEstimator, check_complete, check_probabilities
from .inputs import as_target, right_side, two_classes
from .penalised import GAMClassifier, GAMRegressor

__all__ = ["GAMClassifier", "GAMRegressor", "SmoothGLMClassifier", "SmoothGLMRegressor"]


class _SmoothGLM(FormulaEstimator):
    """What the two estimators over `smooth_glm` share."""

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

    def _text(self) -> str:
        return right_side(self.formula)

    def _call(self, response: str, data: Any, options: dict[str, Any]) -> SmoothGLMResult:
        return smooth_glm(f"{response} ~ {self._text()}", data, **options)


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
        check_probabilities(family, self.link, "SmoothGLMRegressor")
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
        check_complete(second)
        return self.classes_[(second > 0.5).astype(int)]
