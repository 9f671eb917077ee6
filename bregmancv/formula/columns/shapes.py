"""Read the shape that a curve must keep, in our spelling, scam's or mgcv's."""

from typing import Any

import numpy as np

from ...errors import suggestion
from ...terms.shapes import SHAPES
from ..text.bases import MGCV_SHAPES, SHAPE_BASES
from ..text.smooths import SmoothTerm


def _names(given: Any) -> list[Any]:
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def read_shape(term: SmoothTerm, given: Any, xt: Any) -> tuple[str, ...]:
    """Join what `shape=`, `bs=` and `xt=` ask for, and refuse what cannot hold."""
    names = [name for basis in term.bases for name in SHAPE_BASES.get(basis, ())]
    for code in _names(xt) if "sc" in term.bases and xt is not None else ():
        if str(code) not in MGCV_SHAPES:
            raise term.place.error(
                f"xt={code!r} is no shape here. The choices are {', '.join(map(repr, MGCV_SHAPES))}"
                ". For a mean that stays positive, use link='log'."
            )
        names.append(MGCV_SHAPES[code])
    for name in () if given is None else _names(given) or [given]:
        if str(name) not in SHAPES:
            raise term.place.error(
                f"shape={name!r} is not known. Use {', '.join(map(repr, SHAPES))}, or a pair such "
                f"as ('increasing', 'concave').{suggestion(str(name), SHAPES)}"
            )
        names.append(str(name))
    if "sc" in term.bases and not names:
        raise term.place.error('bs="sc" needs a shape. Write s(x, shape="increasing").')
    for one, other in (("increasing", "decreasing"), ("convex", "concave")):
        if one in names and other in names:
            raise term.place.error(
                f"A curve cannot be both {one} and {other}. Keep one. For a straight line, write "
                f"{term.indexes[0].written} as a term of its own."
            )
    return tuple(name for name in SHAPES if name in names)


def check_shape(term: SmoothTerm, shape: tuple[str, ...], is_cycle: bool, is_fixed: bool) -> None:
    """Refuse a shape on anything but a penalised curve with two ends."""
    named = " and ".join(shape)
    if is_cycle:
        raise term.place.error(
            f"A cycle ends where it began, so it cannot be {named}. Leave out shape= or period=."
        )
    if len(term.indexes) > 1 or not term.is_plain_product or term.summed or term.kind:
        raise term.place.error(
            f"Only a curve along one column of numbers or times can be {named}. Write "
            f"s(x, shape={shape[0]!r}), with by= if it differs between groups."
        )
    if is_fixed:
        raise term.place.error(f"A curve with fx=TRUE cannot be made {named}. Leave out fx.")
