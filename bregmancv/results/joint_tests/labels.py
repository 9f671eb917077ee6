"""A model's terms as its formula writes them, and which of them contain which."""

import re
from collections.abc import Iterable

from ...formula.records import INTERCEPT
from ..record import Fitted
from ..summary.alignment import factors_of


def as_written(state: Fitted, label: str) -> str:
    """Leave out a multinomial level's name, since one formula serves all of the levels."""
    if not state.family.levels:
        return label
    prefixes = map(state.family.prefix, state.family.modelled)
    return label.removeprefix(next((one for one in prefixes if label.startswith(one)), ""))


def _by_label(state: Fitted, labels: Iterable[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for number, label in enumerate(labels):
        found.setdefault(as_written(state, label), []).append(number)
    return found


def constant_terms(state: Fitted) -> dict[str, list[int]]:
    """Give the reported constants of each term, but for intercepts."""
    places, names = state.reported_places(), state.model.constants.names
    # A level that several curves share is named by its column, which may be one of a factor's.
    labels = (
        re.sub(r"\[[^]]*\]", "", owner) if state.sources[place] >= 0 else owner
        for owner, place in zip(state.constant_owners(), places, strict=True)
    )
    terms = _by_label(state, labels).items()
    return {label: own for label, own in terms if not names[places[own[0]]].endswith(INTERCEPT)}


def smooth_terms(state: Fitted) -> dict[str, list[int]]:
    """Give the numbers of each smooth term: one, or one for each level of the response."""
    return _by_label(state, (term.label for term in state.terms))


def random_terms(state: Fitted) -> dict[str, list[range]]:
    """Give the blocks of correlated effects of each random term."""
    blocks = state.model.random_blocks
    labels = _by_label(state, (_block_label(state, block) for block in blocks))
    return {label: [blocks[number] for number in own] for label, own in labels.items()}


def _block_label(state: Fitted, block: range) -> str:
    first = state.randoms[block[0]]
    if len(block) == 1 or first.curve:
        return first.label
    names = dict.fromkeys(re.sub(r"\[[^]]*\]", "", state.randoms[n].name) for n in block)
    effects = " + ".join(
        ["1" if INTERCEPT in names else "0", *(n for n in names if n != INTERCEPT)]
    )
    return f"{first.label.partition('(')[0]}({effects} | {first.variable})"


def contains(outer: str, inner: str) -> bool:
    """Tell whether a constant term is an interaction of another, in the same predictor."""
    (prefix, more), (own_prefix, factors) = factors_of(outer), factors_of(inner)
    return prefix == own_prefix and more > factors


def predictor_of(state: Fitted, place: int) -> int:
    """Return the linear predictor of one of the fitted constants."""
    return next(n for n, one in enumerate(state.model.predictors) if place in one.constants)
