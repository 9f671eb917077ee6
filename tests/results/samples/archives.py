"""Take saved files apart and put them together again, to damage them."""

import io
import zipfile

import numpy as np


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, content):
    with zipfile.ZipFile(path, "w") as archive:
        for name, member in content.items():
            archive.writestr(name, member)


def arrays_of(content):
    return {name: np.load(io.BytesIO(one)) for name, one in content.items() if name != "fit.json"}


def as_member(array, claimed=None):
    """Return the bytes of an array, under a header that may claim another shape."""
    stream, header = io.BytesIO(), {"descr": array.dtype.str, "fortran_order": False}
    shape = array.shape if claimed is None else claimed
    np.lib.format.write_array_header_1_0(stream, {**header, "shape": shape})
    return stream.getvalue() + array.tobytes()


def places(value):
    """Yield every (container, key) of a JSON value."""
    if isinstance(value, dict | list):
        for key in list(value if isinstance(value, dict) else range(len(value))):
            yield value, key
            yield from places(value[key])
