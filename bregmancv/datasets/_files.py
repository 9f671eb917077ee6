"""From a path or a URL to bytes."""

import os

from ..errors import BregmanCVError

Source = str | os.PathLike[str]

# Thousands of times the bank table, so only a wrong file or an endless stream reaches it.
MAX_BYTES = 32 * 2**20
TIMEOUT_SECONDS = 30


def read_bytes(source: Source) -> bytes:
    """Read a file, or download an http(s) URL."""
    if not isinstance(source, str | os.PathLike):
        raise BregmanCVError(
            f"source is a {type(source).__name__}. Pass the path or the URL of the file."
        )
    name = os.fspath(source)
    content = _download(name) if name.lower().startswith(("http://", "https://")) else _read(name)
    if len(content) > MAX_BYTES:
        raise BregmanCVError(
            f"{name!r} is over {MAX_BYTES // 2**20} MB. Check that it is the right file."
        )
    return content


def _read(path: str) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise BregmanCVError(
            f"Cannot read {path!r}: {getattr(error, 'strerror', error)}. Give the path of a "
            "file, or an http(s) URL, as source or in BREGMANCV_BANK."
        ) from error


def _download(url: str) -> bytes:
    from http.client import HTTPException, IncompleteRead
    from urllib.request import urlopen

    try:
        with urlopen(url, timeout=TIMEOUT_SECONDS) as reply:
            content: bytes = reply.read(MAX_BYTES + 1)
            # A read with a limit returns quietly when the connection drops.
            if reply.length and len(content) <= MAX_BYTES:
                raise IncompleteRead(content, reply.length)
            return content
    except (OSError, ValueError, HTTPException) as error:
        raise BregmanCVError(
            f"Cannot download {url!r}: {error}. Check the address, or save the file and pass "
            "its path."
        ) from error
