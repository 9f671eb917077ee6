"""`gam` for quantiles: what they cannot take, and the family that a design gets."""

from ..errors import BregmanCVError
from ..families.quantile import Quantile, Quantiles, typical_spread
from ..formula import Design


def quantile_family(asked: Quantile, design: Design) -> Quantiles:
    """Refuse a design that has no quantiles to fit, and return its family."""
    name = design.response_name
    if (
        design.survival is not None
        or design.trials is not None
        or design.positive_level is not None
    ):
        raise BregmanCVError(
            f"Quantile needs a response of plain numbers, which {name} is not. Use "
            f"family={'binomial' if design.survival is None else 'cox'!r}."
        )
    if design.serial is not None:
        raise BregmanCVError(
            f"Quantile has no model of the noise, so it cannot take {design.serial.label}. For "
            "dependent rows, pass groups=: the series, or long blocks of time."
        )
    shapes = {shape for smooth in design.smooths for shape in smooth.kind.shape}
    bends = shapes & {"convex", "concave"}
    ordering = "maximum" if bends == {"convex"} else "minimum" if bends == {"concave"} else "sorted"
    y = design.response
    rest = y if design.offset is None else y - design.offset
    family = Quantiles(asked, typical_spread(rest) or typical_spread(y), ordering)
    family.check(name, y)
    return family
