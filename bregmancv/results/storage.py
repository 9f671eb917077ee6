"""Opening files and pickles as results."""

import copyreg
import os
from collections.abc import Mapping
from typing import Any

from ..errors import BregmanCVError
from .record import Fitted
from .result import SmoothGLMResult
from .saving import checked_path, from_document, to_document
from .saving.archive import read_archive
from .saving.document import Unreadable
from .user_code import Carried, own_losses


def load(
    path: str | os.PathLike[str], functions: Mapping[str, Any] | None = None
) -> SmoothGLMResult:
    """Open a fit that `SmoothGLMResult.save` wrote. No bandwidth is searched again.

    Load only files that you trust: a formula is Python code, which `predict` runs.

    Parameters
    ----------
    path : str or path
        The file.
    functions : mapping, optional
        Your own code, which a file does not hold: each function or module that the formula
        uses, by its name; a custom scoring `Loss` as ``"loss"``; and the custom `Loss` of a
        `Family` as ``"family_loss"``. Whatever does not need them works without them.

    Returns
    -------
    SmoothGLMResult

    Raises
    ------
    BregmanCVError
        If the file is damaged, is not a saved fit, or comes from a newer release.
    OSError
        If the file cannot be opened.
    """
    path, functions = checked_path(path), {} if functions is None else functions
    if not isinstance(functions, Mapping):
        raise BregmanCVError(
            f'functions must map names to your own code, as in {{"f": f}}, not {functions!r}.'
        )
    try:
        return SmoothGLMResult(from_document(*read_archive(path), functions, functions))
    except Unreadable as error:
        raise BregmanCVError(f"{path!r} {error}") from error.__cause__


def reduce_result(state: Fitted) -> tuple[Any, ...]:
    """Return what pickle and joblib need to rebuild a result."""
    code = Carried(state.recipe.functions), Carried(own_losses(state))
    return restore_result, (*to_document(state), *code)


def restore_result(
    document: dict[str, Any], arrays: dict[str, Any], functions: Carried, losses: Carried
) -> SmoothGLMResult:
    """Rebuild a pickled result. Pickles name this function, so it must not move."""
    try:
        return SmoothGLMResult(
            from_document(document, arrays, functions.functions, losses.functions)
        )
    except Unreadable as error:
        raise BregmanCVError(f"This pickle {error}") from error.__cause__


copyreg.pickle(SmoothGLMResult, lambda result: reduce_result(result._state))
