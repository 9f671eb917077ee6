"""From a fit to strict JSON and arrays. What JSON lacks becomes `{"type": ..., ...}`."""

from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from ...families import Loss, ModelFamily
from ...families.catalogue import describe_family
from ...families.losses import loss_name
from ...formula import Recipe, encode_index, encode_value
from ...kernels.kernels import Kernel
from ..state import FitState
from .schema import FORMAT, KIND, RECORDS, Arrays, Document

_NAMES = {record: name for name, record in RECORDS.items()}


def encode(state: FitState) -> tuple[Document, Arrays]:
    """Return a fit as a document and the arrays that it names."""
    from ... import __version__

    encoder = _Encoder(state.problem.family)
    header = {"kind": KIND, "format": FORMAT, "written_by": __version__}
    return {**header, "state": encoder.value(state)}, encoder.arrays


class _Encoder:
    def __init__(self, family: ModelFamily) -> None:
        self.family = family
        self.arrays: Arrays = {}
        self._names: dict[tuple[Any, ...], str] = {}

    def value(self, value: Any) -> Any:
        if type(value) in _NAMES:
            # Fields only: the instance's dictionary also holds caches.
            stored = {field.name: self.value(getattr(value, field.name)) for field in fields(value)}
            return {"type": "record", "name": _NAMES[type(value)], "fields": stored}
        match value:
            case None | int() | float() | str() | np.bool_() | np.number():
                return encode_value(value)
            case tuple():
                return [self.value(item) for item in value]
            case np.ndarray():
                return self._array(value)
            case pd.Index():
                return self._part("labels", *encode_index(value))
            case Recipe():
                return self._part("recipe", *value.state())
            case Kernel():
                return {"type": "kernel", "name": value.name}
            case ModelFamily():
                described = describe_family(value)
                return {"type": "family", "described": described, "means": self.value(value.means)}
            case Loss():
                name = "deviance" if value is self.family.loss else loss_name(value)
                return {"type": "loss", "name": name}
        raise TypeError(f"{type(value).__name__} has no saved form; see RECORDS in schema.py.")

    def _part(self, kind: str, meta: Document, arrays: Arrays) -> Document:
        stored = {name: self._array(np.asarray(array)) for name, array in arrays.items()}
        return {"type": kind, "meta": meta, "arrays": stored}

    def _array(self, array: Any) -> Document:
        if array.size and not any(array.strides):
            one = np.array(array.flat[0])
            return {"type": "repeated", "name": self._keep(one), "shape": list(array.shape)}
        return {"type": "array", "name": self._keep(array)}

    def _keep(self, array: Any) -> str:
        """Name an array. A column that the formula and the engine share is kept once."""
        place = (array.ctypes.data, array.shape, array.strides, array.dtype.str)
        name = self._names.setdefault(place, str(len(self._names)))
        self.arrays.setdefault(name, array)
        return name
