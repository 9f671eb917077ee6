"""Read `(s(t) | id)`: a random curve for each level."""

from dataclasses import replace
from typing import cast

from .randoms import RandomTerm, groupings_of
from .smooths import read_smooth
from .terms import Special, expand


def read_random_curves(special: Special) -> list[RandomTerm]:
    """Read a term with a bar, once for each grouping, if a smooth term stands before the bar."""
    left, right = special.arguments
    effects = expand(left)
    if not any(inner.function in ("s", "te") for inner in effects.specials):
        return []
    if (
        len(effects.specials) > 1
        or effects.terms
        or not effects.intercept
        or special.function != "|"
    ):
        raise special.place.error(
            "A random curve stands alone before one bar, and holds each level's intercept and "
            "trend: (s(t) | id). Add other effects as terms of their own, as in (0 + x | id)."
        )
    terms = [read_smooth(effects.specials[0], grouping) for grouping in groupings_of(right)]
    return [replace(cast(RandomTerm, term), place=special.place) for term in terms]
