"""Reading a tree, with each value checked as it is taken. What is wrong raises ValueError."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

import numpy as np

from ...arrays import Floats, Ints
from .document import Omitted

Read = TypeVar("Read")
# The length along each axis, or None for any.
Size = int | None


class Part:
    """A value in a tree, and where it is."""

    def __init__(self, value: Any, where: str) -> None:
        self.value, self.where = value, where
        self._taken: dict[str | int, Part] = {}

    def require(self, holds: Any, fault: str = "does not agree with the rest") -> None:
        """Insist on something about this value."""
        if not holds:
            raise ValueError(f"{self.where} {fault}")

    def _of(self, *kinds: type) -> Any:
        self.require(type(self.value) in kinds, f"is not of type {kinds[0].__name__}")
        return self.value

    def _child(self, key: str | int) -> "Part":
        return self._taken.setdefault(key, type(self)(self.value[key], f"{self.where}.{key}"))

    def __getitem__(self, key: str) -> "Part":
        self.require(key in self._of(dict), f"lacks {key!r}")
        return self._child(key)

    def as_a(self, key: str, kind: type["Part"]) -> "Part":
        """Have a field, and all that is in it, read by another kind of part from now on."""
        self._taken[key] = kind(self[key].value, self[key].where)
        return self._taken[key]

    def section(self, key: str) -> "Part | None":
        """Return a field that only some kinds of fit have."""
        return self[key] if key in self._of(dict) else None

    def each(self, count: Size = None) -> list["Part"]:
        """Return the items of a list."""
        self.require(count in (None, len(self._of(list))), f"does not have {count} items")
        return [self._child(number) for number in range(len(self.value))]

    def named(self) -> dict[str, "Part"]:
        """Return the items of a mapping whose keys are not fixed."""
        return {key: self._child(key) for key in self._of(dict)}

    def maybe(self, read: Callable[..., Read], *arguments: Any) -> Read | None:
        """Return ``read(self, *arguments)``, or None for null."""
        return None if self.value is None else read(self, *arguments)

    def unread(self) -> Iterator[str]:
        """Name the fields that were passed over, in mappings of which some were taken."""
        if self._taken and isinstance(self.value, dict):
            yield from (f"{self.where}.{key}" for key in self.value if key not in self._taken)
        for part in self._taken.values():
            yield from part.unread()

    def text(self, choices: Collection[str] | None = None) -> str:
        """Return a string, which must be among any `choices`."""
        text: str = self._of(str)
        self.require(choices is None or text in choices, f"cannot be {text!r}")
        return text

    def texts(self, count: Size = None) -> tuple[str, ...]:
        """Return a list of strings."""
        return tuple(part.text() for part in self.each(count))

    def flag(self) -> bool:
        """Return True or False."""
        return bool(self._of(bool))

    def whole(self, least: float = 0, most: float = np.inf) -> int:
        """Return an integer within limits."""
        self.require(least <= self._of(int) <= most, "is out of range")
        return int(self.value)

    def number(self) -> float:
        """Return any float."""
        return float(self._of(float, int))

    def positive(self) -> float:
        """Return a float above zero."""
        self.require(self.number() > 0, "is not positive")
        return self.number()

    def array(self, dtypes: tuple[str, ...] | None = None, shape: Any = None) -> Any:
        """Return an array, with one of `dtypes` such as "f8", and of `shape`, if they are given."""
        array = self._of(np.ndarray)
        self.require(dtypes is None or array.dtype.str[1:] in dtypes, f"is of dtype {array.dtype}")
        if shape is not None:
            fits = (want in (None, size) for want, size in zip(shape, array.shape, strict=False))
            self.require(len(shape) == array.ndim and all(fits), f"has the shape {array.shape}")
        # Only one number stands behind a repeated array, so nothing else would limit its size.
        free = shape is not None and None in shape
        self.require(not free or array.size < 2 or any(array.strides), "is one value repeated")
        return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))

    def floats(self, *shape: Size) -> Floats:
        """Return an array of floats."""
        return self.array(("f8",), shape)

    def finite(self, *shape: Size) -> Floats:
        """Return an array of finite floats."""
        self.require(np.isfinite(values := self.floats(*shape)).all(), "is not finite")
        return values

    def nodes(self) -> Floats:
        """Return a vector that rises."""
        nodes = self.finite(None)
        self.require(len(nodes) and (nodes[1:] > nodes[:-1]).all(), "is not in order")
        return nodes

    def codes(self, count: int, levels: int) -> Ints:
        """Return a vector of positions among `levels`."""
        codes = self.array(("i8", "i4"), (count,))
        self.require(0 <= codes.min() <= codes.max() < levels, "is out of range")
        return codes


class NoRows(Part):
    """The data of a fit that was saved without it, where every vector must be omitted."""

    def floats(self, *shape: Size) -> Floats:
        """Return a vector of no rows."""
        self.require((self._of(Omitted).length,) == shape[:1])
        return np.zeros(0)

    finite = floats

    def codes(self, count: int, levels: int) -> Ints:
        """Return a vector of no rows."""
        return self.floats(count).astype(np.intp)
