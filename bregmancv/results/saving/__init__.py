"""Saving and loading. Files, pickles and copies all go through one document and its arrays."""

import os
from collections.abc import Mapping
from typing import Any

from ...errors import BregmanCVError
from ..state import FitState
from ..user_code import Carried, own_losses
from .archive import read_archive, write_archive
from .decoding import Unreadable, decode
from .encoding import encode


def save(state: FitState, path: str | os.PathLike[str], data: bool) -> None:
    """Write a fit to `path`, replacing any file there atomically."""
    write_archive(_checked(path), *encode(state))


def _checked(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise BregmanCVError(f"path must be a file's name or a Path, not {type(path).__name__}.")
    return os.path.expanduser(os.fsdecode(path))
