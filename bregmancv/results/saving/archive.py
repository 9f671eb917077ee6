"""The file itself: a zip of one JSON document and `.npy` arrays."""

import contextlib
import io
import json
import math
import os
import secrets
import shutil
import zipfile
from typing import Any, BinaryIO

import numpy as np

from .document import Arrays, Document, Unreadable, check_header, damaged, foreign

DOCUMENT, FOLDER, SUFFIX = "fit.json", "arrays/", ".npy"

# In a zip's first member, the name starts at this byte.
_NAME_AT = 30


def write_archive(path: str, document: Document, arrays: Arrays) -> None:
    """Write beside `path` and then rename, so that a failure leaves any old file whole."""
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".bregmancv-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            # The file holds data, so one that was private stays private.
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
            _write_members(file, document, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        # The caller has never heard of the draft's name.
        raise OSError(error.errno, error.strerror or str(error), path) from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def _write_members(file: BinaryIO, document: Document, arrays: Arrays) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(DOCUMENT, "w") as member:
            member.write(json.dumps(document, allow_nan=False).encode())
        for name, array in arrays.items():
            large = array.nbytes > 2**30
            with archive.open(FOLDER + name + SUFFIX, "w", force_zip64=large) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: str) -> tuple[Document, Arrays]:
    """Read a whole file. The zip's checksums reveal any damage."""
    with open(path, "rb") as file:
        # The start of a file that was cut short still tells that it was ours.
        ours = file.read(_NAME_AT + len(DOCUMENT))[_NAME_AT:] == DOCUMENT.encode()
        try:
            with zipfile.ZipFile(file) as archive:
                ours = ours or DOCUMENT in archive.namelist()
                return _read_members(archive)
        except (Unreadable, MemoryError):
            raise
        except Exception as error:
            # Each decompressor and parser has its own exceptions for corrupt bytes.
            raise (damaged(error) if ours else foreign()) from error


def _read_members(archive: zipfile.ZipFile) -> tuple[Document, Arrays]:
    document, arrays = json.loads(archive.read(DOCUMENT)), {}
    check_header(document)
    for name in archive.namelist():
        if name.startswith(FOLDER) and name.endswith(SUFFIX):
            # Reading to the end first has the checksum tested before NumPy trusts a header.
            arrays[name.removeprefix(FOLDER).removesuffix(SUFFIX)] = _array(archive.read(name))
    return document, arrays


def _array(content: bytes) -> Any:
    """Read an array, but set no memory aside until its header is known to match its bytes."""
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array has an unknown kind of header")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    size = len(content) - stream.tell()
    if not dtype.itemsize or math.prod(shape) * dtype.itemsize != size:
        raise ValueError(f"an array of {size} bytes claims the shape {shape}")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
