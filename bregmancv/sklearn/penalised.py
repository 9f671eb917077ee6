"""The estimators over `gam`."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import type_of_target

from ..api import gam
from ..arrays import Floats
from ..control import Control
from ..errors import BregmanCVError, warn
from ..families import Loss
from ..families.densities import has_levels
from ..formula.tables.coercion import listing
from ..results import SmoothGLMResult
from .base import FormulaEstimator, check_complete, check_probabilities
from .inputs import as_target, classes_of, right_side


class _GAM(FormulaEstimator):
    """What the two estimators over `gam` share."""

    def __init__(
        self,
        formula: str | Sequence[str],
        family: Any = None,
        *,
        link: str | None = None,
        loss: str | Loss = "deviance",
        penalty_factor: float | None = None,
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
        self.loss = loss
        self.penalty_factor = penalty_factor
        self.cov_type = cov_type
        self.groups = groups
        self.na_action = na_action
        self.seed = seed
        self.control = control
        self.functions = functions

    def _formulas(self) -> list[Any]:
        """Return the first right-hand side, and then any further formulas."""
        is_list = isinstance(self.formula, list | tuple) and self.formula
        first, *further = self.formula if is_list else [self.formula]
        return [right_side(first), *further]

    def _text(self) -> str:
        return "; ".join(map(str, self._formulas()))

    def _call(self, response: str, data: Any, options: dict[str, Any]) -> SmoothGLMResult:
        first, *further = self._formulas()
        return gam([f"{response} ~ {first}", *further], data, **options)

    def _has_levels(self) -> bool:
        return isinstance(self.family, str) and has_levels(self.family)


class GAMRegressor(RegressorMixin, _GAM):
    """A generalised additive model that predicts the mean, or quantiles, of a numeric response.

    Parameters
    ----------
    formula : str or list of str
        A right-hand side, such as ``"s(age) + female"``. It names columns of `X`; those of an
        array are ``x0``, ``x1`` and so on. A list goes on with formulas for further parameters, as
        in ``["s(age)", "scale ~ s(age)"]``.
    family, link, loss, penalty_factor, cov_type, na_action, seed, control
        As for `bregmancv.gam`.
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
    >>> GAMRegressor("s(x)").fit(X, np.sin(X["x"])).predict(X).shape
    (50,)
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # The score on scikit-learn's own test data depends on the formula.
        tags.regressor_tags.poor_score = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the smoothness and fit. `y` and any weights are matched to `X` by position."""
        if self._has_levels():
            raise BregmanCVError(f"The {self.family} family predicts classes. Use GAMClassifier.")
        self._fit(X, as_target(y), sample_weight, self.family)
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the mean of each row of `X`. It is NaN where an input is missing."""
        return self._means(X)

    def predict_quantiles(self, X: Any, probabilities: Any) -> Floats:
        """Predict a column of quantiles for each probability."""
        return self._predicted(X, lambda frame: self.result_.quantiles(probabilities, frame))


class GAMClassifier(ClassifierMixin, _GAM):
    """A generalised additive model that predicts one of two or more classes.

    The parameters are those of `GAMRegressor`. The default family is ``"binomial"`` for two
    classes, and ``"multinomial"`` for more. For ``"ordinal"``, `y` holds numbers or is an ordered
    Categorical. Numbers are safer: scikit-learn's meta-estimators recode labels in sorted order.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted, whatever their order in the model.
    result_ : SmoothGLMResult
        The fit, with its summary, curves and plots.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only if `X` has names.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the smoothness and fit. `y` and any weights are matched to `X` by position."""
        labels, family = as_target(y), self.family
        classes = classes_of(labels)
        if classes.dtype.kind == "f" and (
            not np.isfinite(classes).all() or type_of_target(classes) == "continuous"
        ):
            raise BregmanCVError("Unknown label type: y is continuous. Use GAMRegressor.")
        if self._has_levels() or (family is None and len(classes) > 2):
            # As categories, labels such as "1" stay text.
            is_text = classes.dtype.kind not in "biuf" and labels.dtype != "category"
            labels = labels.astype("category") if is_text else labels
            self._fit(X, labels, sample_weight, family or "multinomial")
            if self.result_._state.family.has_thresholds:
                _warn_if_unsorted(list(self.result_._state.family.levels))
        else:
            check_probabilities(family := family or "binomial", self.link, "GAMRegressor")
            if len(classes) > 2:
                raise BregmanCVError(
                    f"y has {len(classes):,} classes, and this family is for two. Leave family "
                    "out, or use 'multinomial' or 'ordinal'."
                )
            self._fit(X, (labels == classes[1]).astype(float), sample_weight, family)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Predict a column of probabilities for each class: NaN where an input is missing."""

        def by_class(frame: Any) -> pd.DataFrame:
            found = self._mean_of(frame)
            if isinstance(found, pd.Series):
                return pd.concat([1 - found, found], axis=1)
            # A class whose rows were all dropped has no chance.
            none = 0 * found.iloc[:, 0]
            columns = dict(found.items())
            return pd.concat([columns.get(label, none) for label in self.classes_.tolist()], axis=1)

        return self._predicted(X, by_class)

    def predict(self, X: Any) -> Any:
        """Predict the likeliest class of each row of `X`."""
        chances = self.predict_proba(X)
        check_complete(chances[:, 0])
        return self.classes_[chances.argmax(axis=1)]


def _warn_if_unsorted(levels: list[Any]) -> None:
    """Warn while the order can be seen: a meta-estimator passes on only its own codes."""
    if levels != sorted(levels):
        warn(
            f"The order of y's classes ({listing(levels)}) is not their sorted one. This fit keeps "
            "it, but VotingClassifier, StackingClassifier, BaggingClassifier and cross_val_predict "
            "recode labels in sorted order, and then fit the wrong model without a warning. Give y "
            "as numbers that rise with the class, such as y.cat.codes."
        )
