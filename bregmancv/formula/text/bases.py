"""What mgcv's `bs=` and `d=` say of each index of a smooth term."""

import re

from ...terms.margins import AREAS, GLOBE, LEVELS, LINE
from ...terms.registry import NAMED_KINDS
from .fragments import Fragment

# mgcv's bases for an ordinary curve or surface, and for a cycle.
PLAIN_BASES = {"tp", "ts", "ds", "cr", "cs", "ps", "bs", "gp", "ad"}
CYCLIC_BASES = {"cc", "cp"}
# These make a whole term something else, so they are no margin of te().
WHOLE_BASES = {"fs", "sz"}
# scam's bases that keep a shape, and what mgcv's xt= says beside bs="sc".
SHAPE_BASES = {
    "mpi": ("increasing",),
    "mpd": ("decreasing",),
    "cx": ("convex",),
    "cv": ("concave",),
    "micx": ("increasing", "convex"),
    "micv": ("increasing", "concave"),
    "mdcx": ("decreasing", "convex"),
    "mdcv": ("decreasing", "concave"),
    "sc": (),
}
MGCV_SHAPES = {"m+": "increasing", "m-": "decreasing", "c+": "convex", "c-": "concave"}
SHAPE_EXAMPLE = (
    'Write s(x, shape="increasing"), with by=z for a coefficient, or pc=0 to fix a zero.'
)
_ROLES = {"re": LEVELS, "mrf": AREAS, "sos": GLOBE}
_SOAP = (
    "There are no soap films. Write te(east, north), which smooths across the boundary; or to keep "
    "its sides apart, cut the map into areas and write s(area, neighbours=nb)."
)
_ADVICE = {
    **dict.fromkeys(("so", "sf", "sw"), _SOAP),
    **dict.fromkeys(
        ("tedmi", "tedmd", "tesmi1", "tesmi2", "tesmd1", "tesmd2", "temicx", "temicv", "tecxcx"),
        f"Only a curve can keep a shape. {SHAPE_EXAMPLE}",
    ),
    **dict.fromkeys(("mpiBy", "mpdBy", "cxBy", "cvBy", "miso", "mifo"), SHAPE_EXAMPLE),
}


def quoted_names(place: Fragment) -> tuple[str, ...]:
    """List the words that stand in quotes."""
    return tuple(re.findall(r"""["'](\w+)["']""", place.text))


def read_bases(place: Fragment | None) -> tuple[str, ...]:
    """Read the bases that are written out. For one that we lack, say what does its job."""
    named = () if place is None else quoted_names(place)
    known = {*PLAIN_BASES, *CYCLIC_BASES, *WHOLE_BASES, *SHAPE_BASES, *_ROLES}
    for name in named:
        if place and name not in known and not (name in NAMED_KINDS and len(named) == 1):
            advice = _ADVICE.get(name, "Leave bs= out, and the basis is chosen from the data.")
            raise place.error(f"This basis is not available. {advice}")
    return named


def read_groups(place: Fragment | None, indexes: int, isotropic: bool) -> tuple[int, ...]:
    """Number the group of each index. Those of one group share a length."""
    if place is None:
        return (0,) * indexes if isotropic else tuple(range(indexes))
    sizes = [int(size) for size in re.findall(r"\b\d+\b", place.text)]
    if isotropic or sum(sizes) != indexes or 0 in sizes:
        raise place.error(
            f"d= belongs in te() or ti(), and counts the indexes of each margin in numbers that "
            f"add up to {indexes}, as in te(east, north, year, d=c(2, 1))."
        )
    return tuple(group for group, size in enumerate(sizes) for _ in range(size))


def by_index(bases: tuple[str, ...], groups: tuple[int, ...], place: Fragment) -> tuple[str, ...]:
    """Give each index the basis of its margin."""
    if len(bases) > 1 and (len(bases) != groups[-1] + 1 or WHOLE_BASES & {*bases}):
        raise place.error(
            'bs= takes one basis, or one for each margin, and "fs" or "sz" only alone.'
        )
    return tuple(bases[group % len(bases)] for group in groups) if bases else ()


def roles_of(bases: tuple[str, ...], groups: tuple[int, ...], place: Fragment) -> tuple[str, ...]:
    """Say what each index is."""
    roles = tuple(_ROLES.get(basis, LINE) for basis in bases) or (LINE,) * len(groups)
    for role, group in zip(roles, groups, strict=True):
        if role == GLOBE and groups.count(group) != 2:
            raise place.error(
                'The globe takes latitude and longitude: s(lat, lon, bs="sos"), or '
                'te(lat, lon, year, bs=c("sos", "cr"), d=c(2, 1)).'
            )
        if role == AREAS and (groups.count(group) > 1 or roles.count(AREAS) > 1):
            raise place.error(
                "Areas are one index: s(area, neighbours=nb), or te(area, year, neighbours=nb)."
            )
    return roles
