"""A problem whose responses are censored, under a family that has a distribution function."""

from dataclasses import dataclass

import pandas as pd

from ..arrays import Floats
from ..errors import BregmanCVError
from ..families.densities.censored import Censored
from ..formula import Axis
from ..formula.columns.survival import where
from .joint import JointProblem


@dataclass(frozen=True, kw_only=True)
class CensoredProblem(JointProblem):
    """Its response has a row ``(low, high, entry)`` for each row of the data."""

    # What the response is called where a survival curve runs along it.
    time_name: str
    axis: Axis
    # The greatest of the rows' finite limits, and whether any row is known only to exceed its own.
    last_time: float
    has_survivors: bool


def check_limits(family: Censored, name: str, limits: Floats, labels: pd.Index) -> None:
    """Refuse the rows that the family cannot have produced."""
    if not (wrong := family.impossible(limits)).any():
        return
    (low, high, entry), (least, most) = limits[wrong][0], family.support
    found = f"is {low:g}" if low == high else f"lies between {low:g} and {high:g}"
    found += f", with an entry at {entry:g}" * bool(-float("inf") < entry < least)
    takes = f"values between {least:g} and {most:g}" if most < float("inf") else "positive values"
    cure = "A time of zero has no log: give it a small upper limit, and censor it on the left."
    cure = cure if 0 in (low, high) and not family.discrete else "Correct those rows."
    raise BregmanCVError(
        f"{name} {found} {where(wrong, labels)}, but the {family.name} family takes "
        f"{'counts' if family.discrete else takes} only. {cure}"
    )
