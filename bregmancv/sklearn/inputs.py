"""From scikit-learn's `X`, `y` and weights to what `gam` and `smooth_glm` take."""

import keyword
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from ..errors import BregmanCVError
from ..formula import as_series, open_table


def right_side(formula: object) -> str:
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


def as_frame(X: Any, formula: str) -> Any:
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


def by_position(weights: Any) -> Any:
    """Drop a Series' labels, by which smooth_glm would match it to the rows."""
    if isinstance(weights, pd.Series):
        return weights.array
    bare = hasattr(weights, "__array__") and not hasattr(weights, "shape")
    return np.asarray(weights) if bare else weights


def with_column(frame: Any, name: str, values: Any) -> Any:
    if isinstance(frame, pd.DataFrame):
        return frame.assign(**{name: values})
    table = open_table(frame)
    return {**{key: table.column(key) for key in table.keys}, name: values}


def as_target(y: Any) -> pd.Series:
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


def classes_of(labels: pd.Series) -> Any:
    try:
        classes = np.unique(labels.to_numpy())
    except TypeError:
        raise BregmanCVError("y mixes text and numbers. Give its labels one type.") from None
    if len(classes) < 2:
        raise BregmanCVError(f"y must have two classes, but has {len(classes)} class.")
    return classes


def two_classes(labels: pd.Series) -> Any:
    if len(classes := classes_of(labels)) > 2:
        raise BregmanCVError(
            "Only binary classification is supported. y must have two classes, but has "
            f"{len(classes):,}. For more, use GAMClassifier, or wrap this one in sklearn."
            "multiclass.OneVsRestClassifier; for a continuous target, use SmoothGLMRegressor."
        )
    return classes


def unused_name(wish: object, taken: set[str]) -> str:
    """Name the response, so that it neither hides a column nor stands in for an absent one."""
    name = wish if isinstance(wish, str) and wish.isidentifier() else "y"
    while name in taken or keyword.iskeyword(name):
        name += "_"
    return name
