"""Read `lags(x, 21, time=day, by=city)`: a distributed lag."""

import ast
import re
from dataclasses import replace

from ...errors import suggestion
from ...terms.margins import LAG, LINE, MULTIPLIER
from .expressions import Expression, History, parse_python, parse_variable
from .fragments import Fragment
from .smooths import SmoothTerm, arguments_of
from .terms import Special, TermList

LONGEST_LAG = 1000
_SETTINGS = ("time", "by", "linear", "k")
_FLAGS = dict.fromkeys(("True", "TRUE", "T"), True) | dict.fromkeys(("False", "FALSE", "F"), False)


def read_lags(special: Special) -> SmoothTerm:
    """Read the call as a surface in the exposure and the lag, summed over the lags."""
    named, positional = arguments_of(special)
    named = {name: place for name, place in named.items() if place.text not in ("None", "NULL")}
    for name in named.keys() - _SETTINGS:
        raise named[name].error(
            f"lags() has no setting {name!r}; the choices are {', '.join(_SETTINGS)}."
            f"{suggestion(name, _SETTINGS)}"
        )
    if len(positional) != 2:
        raise special.place.error(
            "lags() takes a column and its longest lag, as in lags(x, 21, time=day, by=city)."
        )
    written = positional[1].text
    if not re.fullmatch(r"[1-9]\d{0,5}", written) or int(written) > LONGEST_LAG:
        raise positional[1].error(
            f"Write the longest lag out, as a whole number from 1 to {LONGEST_LAG:,}: lags(x, 21)."
        )
    linear = _FLAGS.get(named["linear"].text) if "linear" in named else False
    if linear is None:
        raise named["linear"].error("linear must be True or False.")
    time = _column(named["time"], "time") if "time" in named else None
    series = named["by"].split(":") if "by" in named else []
    history = History(int(written), time, tuple(_column(place, "by") for place in series))
    exposure = replace(parse_variable(positional[0]), history=history)
    lag = Expression(LAG, False, ast.Constant(history.longest), special.place, history=history)
    return SmoothTerm(
        label=f"lags({exposure.written}, {written}{', linear=True' * linear})",
        indexes=(lag, exposure) if linear else (exposure, lag),
        varying=TermList(True, ()),
        by=None,
        settings=(("k", parse_python(named["k"])),) if "k" in named else (),
        place=special.place,
        roles=(LAG, MULTIPLIER) if linear else (LINE, LAG),
        groups=(0, 1),
        summed=True,
    )


def _column(place: Fragment, setting: str) -> str:
    if re.fullmatch(r"""(["']).*\1""", place.text):
        return place.text[1:-1]
    if not (column := parse_variable(place)).is_name:
        raise place.error(f"In lags(), {setting}= names a column. Add this to the data as one.")
    return column.label
