"""The package's one error and one warning, and the checks that every layer shares."""

import difflib
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_LENT: ContextVar[Mapping[str, Any] | None] = ContextVar("lent", default=None)
# What takes the place of `warnings.warn`, where the user is in another process.
RELAY: ContextVar[Callable[..., None] | None] = ContextVar("relay", default=None)


class BregmanCVError(ValueError):
    """Bad input. The message names the column, value or term, and says what to do."""


class BregmanCVWarning(UserWarning):
    """A result was produced, but something about it deserves a look."""


def caller_frame() -> tuple[FrameType, int]:
    """Find the nearest frame outside the package, and how far it is above our caller."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_namespace() -> Mapping[str, Any]:
    """Return the names that the user's code can see, for a formula to use."""
    if (lent := _LENT.get()) is not None:
        return lent
    frame = caller_frame()[0]
    return {**frame.f_globals, **frame.f_locals}


@contextmanager
def lend_names(names: Mapping[str, Any]) -> Iterator[None]:
    """Give formulas these names, where another library stands between the user and us."""
    token = _LENT.set(names)
    try:
        yield
    finally:
        _LENT.reset(token)


def warn(message: str) -> None:
    """Warn at the line of the user's own call."""
    (RELAY.get() or warnings.warn)(message, BregmanCVWarning, stacklevel=caller_frame()[1] + 1)


def suggestion(word: str, known: Collection[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known word, or nothing."""
    by_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_case, n=1)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""


def one_of(argument: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`; otherwise refuse it and list them."""
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(repr(choice) for choice in choices)
    hint = suggestion(value, choices) if isinstance(value, str) else ""
    raise BregmanCVError(f"{argument}={value!r} is not one of {listed}.{hint}")


def is_number(value: object) -> bool:
    """Tell whether `value` is a real number, and not True or False."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_whole(value: object) -> bool:
    """Tell whether `value` is an integer, and not True or False."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def needs_rows() -> BregmanCVError:
    """Say that a fit does not hold the rows that were asked about."""
    return BregmanCVError(
        "This needs the rows of the data, and the fit was saved without them, or made from a Dask "
        "frame. Use the original fit, save it with data=True, or pass the rows to predict()."
    )
