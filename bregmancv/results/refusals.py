"""What a model does not have. Asking for it is an error that says what to use instead."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from ..errors import BregmanCVError
from .record import Fitted

Value = TypeVar("Value")


class Unavailable(BregmanCVError, AttributeError):
    """A property that this fit lacks. To `hasattr`, it is simply not there."""


def lacking(state: Fitted, what: str, instead: str) -> BregmanCVError:
    """Say that a model has no such thing."""
    model = "A Cox model" if state.family.has_baseline else f"This {state.family.name} model"
    return BregmanCVError(f"{model} has no {what}. {instead}")


def refusable(getter: Callable[[Any], Value]) -> Callable[[Any], Value]:
    """Let `hasattr` and `getattr` take a property's refusal as its absence."""

    @wraps(getter)
    def read(result: Any) -> Value:
        try:
            return getter(result)
        except BregmanCVError as error:
            raise Unavailable(*error.args) from None

    return read
