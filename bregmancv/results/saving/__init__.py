"""Saving and loading. Files, pickles and copies all go through one document and its arrays."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import BregmanCVError
from ..record import Fitted
from ..user_code import WrongLoss
from . import format1, format2, format3
from .archive import write_archive
from .decoding import decode
from .document import Arrays, Document, check_header, damaged, digest, newer, pack, unpack
from .encoding import encode
from .parts import Part
from .rowless import without_rows, without_sample

# What reading a tree raises, if it is not as it was written.
_INCONSISTENT = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
)


def save(state: Fitted, path: str | os.PathLike[str], data: bool) -> None:
    """Write a fit to `path`, replacing any file there atomically."""
    if not isinstance(data, bool | np.bool_):
        raise BregmanCVError(f"data={data!r} must be True or False: whether to save the rows.")
    path, saved = checked_path(path), without_sample(state) if data else without_rows(state)
    write_archive(path, *to_document(saved))


def checked_path(path: object) -> str:
    """Return a file's name, with any ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise BregmanCVError(f"path must be a file's name or a Path, not {type(path).__name__}.")
    return os.path.expanduser(os.fsdecode(path))


def to_document(state: Fitted) -> tuple[Document, Arrays]:
    """Return a fit as a document and the arrays that it names."""
    return pack(encode(state))


def from_document(
    document: Document, arrays: Arrays, functions: Mapping[str, Any], losses: Mapping[str, Any]
) -> Fitted:
    """Rebuild a fit of any format, with the user's own `functions` and `losses` where supplied."""
    check_header(document)
    try:
        saved = Part(_tree(document, arrays), "fit")
        state = decode(saved, functions, losses)
    except WrongLoss:
        raise
    except _INCONSISTENT as error:
        raise damaged(error) from error
    if unknown := next(saved.unread(), None):
        raise newer(document, f"holds {unknown}, which this release lacks")
    return state


def _tree(document: Document, arrays: Arrays) -> Any:
    """Return the content in the current format."""
    number = document["format"]
    if number > 1 and document["digest"] != digest(document, arrays):
        raise ValueError("its content does not match its digest")
    tree = unpack(document["state" if number == 1 else "fit"], arrays)
    for migrate in (format1.migrate, format2.migrate, format3.migrate)[number - 1 :]:
        tree = migrate(tree)
    return tree
