"""What files and pickles both hold: a strict JSON document, and the arrays that it names.

A tree is the same content with arrays and infinities in their places.
"""

import hashlib
import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...version import __version__

KIND, FORMAT = "bregmancv fit", 4
# Under this key is JSON that another layer wrote, and that it alone reads.
OPAQUE = "meta"

Document = dict[str, Any]
Arrays = dict[str, Any]
Tree = dict[str, Any]


@dataclass(frozen=True)
class Omitted:
    """Marks the place of a vector that a file without rows does not hold."""

    length: int


class Unreadable(Exception):
    """Why a saved fit cannot be opened, as the rest of a sentence that starts with its name."""


def foreign() -> Unreadable:
    """Say that this is some other kind of file."""
    return Unreadable("is not a saved bregmancv fit. load opens only what fit.save(path) wrote.")


def damaged(cause: Exception) -> Unreadable:
    """Say that this was a saved fit."""
    return Unreadable(
        f"is damaged ({type(cause).__name__}: {cause}). Copy it again from its source, or fit "
        "and save the model again."
    )


def newer(document: Document, why: str) -> Unreadable:
    """Say that a later release is needed."""
    return Unreadable(
        f"was saved by a newer bregmancv ({document.get('written_by')}): it {why}. Upgrade "
        "bregmancv to open it."
    )


def check_header(document: Any) -> None:
    """Refuse what is not a saved fit, or is in a later format."""
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise foreign()
    number = document.get("format")
    if type(number) is not int or number < 1:
        raise damaged(ValueError(f"its format is {number!r}"))
    if number > FORMAT:
        raise newer(document, f"is in format {number}, and this release reads up to {FORMAT}")


def digest(document: Document, arrays: Arrays) -> str:
    """Return the SHA-256 of all but the digest itself, the same on any machine."""
    content = {key: value for key, value in document.items() if key != "digest"}
    hashed = hashlib.sha256(json.dumps(content, sort_keys=True, allow_nan=False).encode())
    for name in sorted(arrays):
        array = np.asarray(arrays[name], arrays[name].dtype.newbyteorder("<"), order="C")
        hashed.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        hashed.update(array.reshape(-1).view(np.uint8).data)
    return hashed.hexdigest()


def pack(tree: Tree) -> tuple[Document, Arrays]:
    """Turn a tree into a document, with its header and digest, and arrays."""
    arrays: Arrays = {}
    names: dict[tuple[Any, ...], str] = {}

    def keep(array: Any) -> str:
        # A column that the formula and the model share is kept once.
        place = (array.ctypes.data, array.shape, array.strides, array.dtype.str)
        name = names.setdefault(place, str(len(names)))
        arrays.setdefault(name, array)
        return name

    def packed(value: Any) -> Any:
        match value:
            case dict():
                return {key: item if key == OPAQUE else packed(item) for key, item in value.items()}
            case list() | tuple():
                return [packed(item) for item in value]
            case np.ndarray() if value.size > 1 and not any(value.strides):
                one = np.array(value.flat[0])
                return {"type": "repeated", "name": keep(one), "shape": list(value.shape)}
            case np.ndarray():
                return {"type": "array", "name": keep(value)}
            case Omitted():
                return {"type": "withheld", "length": value.length}
            case np.generic():
                return packed(value.item())
            case float() if not math.isfinite(value):
                return {"type": "float", "value": str(value)}
        return value

    document = {"kind": KIND, "format": FORMAT, "written_by": __version__, "fit": packed(tree)}
    return {**document, "digest": digest(document, arrays)}, arrays


def unpack(value: Any, arrays: Arrays) -> Any:
    """Put arrays and infinities in their places. A repeated value takes no memory."""
    match value:
        case list():
            return [unpack(item, arrays) for item in value]
        case {"type": "array", "name": name}:
            return np.asarray(arrays[name])
        case {"type": "repeated", "name": name, "shape": shape} if not arrays[name].ndim:
            return np.broadcast_to(arrays[name], shape)
        case {"type": "withheld", "length": int() as length}:
            return Omitted(length)
        case {"type": "float", "value": "inf" | "-inf" | "nan" as text}:
            return float(text)
        case dict():
            return {k: item if k == OPAQUE else unpack(item, arrays) for k, item in value.items()}
    return value
