"""Find a kind of term by its name."""

from .cubics import Cycle, OpenCurve, Surface
from .kind import Kind

# The kinds that a formula asks for by name, as in ``s(x, bs="name")``. Only `gam` fits them.
NAMED_KINDS: dict[str, type[Kind]] = {}


def kind_of(name: str | None, periods: tuple[float | None, ...], isotropic: bool) -> Kind:
    """Return the named kind or, with no name, the usual one for indexes with these periods."""
    if name is not None:
        return NAMED_KINDS[name](periods, isotropic)
    if len(periods) > 1:
        return Surface(periods, isotropic)
    return (OpenCurve if periods[0] is None else Cycle)(periods, isotropic)
