"""Pieces of a formula that remember their place, so that an error can point at it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ...errors import BregmanCVError
from ..limits import MAX_LENGTH, MAX_NESTING
from .versions import VERSION

# Accents may be stored as separate combining marks, which \w does not match.
WORD = r"[^\W\d][\w\u0300-\u036f]*"
NAME = re.compile(rf"`_+`|{WORD}(?:\.[\w\u0300-\u036f]+)*")

_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SHOWN = 70


@dataclass(frozen=True, eq=False)
class Fragment:
    """The characters `start:stop` of a formula."""

    formula: str
    # The formula with "_" for all that is quoted, so that no search looks inside quotes.
    masked: str
    # Where each opening bracket closes.
    closes: Mapping[int, int]
    start: int
    stop: int
    # Which reading of the text applies: an old fit keeps its own.
    version: int = VERSION

    @property
    def text(self) -> str:
        return self.formula[self.start : self.stop]

    def cut(self, start: int, stop: int) -> "Fragment":
        """Return the formula's characters `start:stop`, less the space around them."""
        while start < stop and self.masked[start].isspace():
            start += 1
        while start < stop and self.masked[stop - 1].isspace():
            stop -= 1
        return replace(self, start=start, stop=stop)

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        return pattern.match(self.masked, self.start, self.stop)

    def is_name(self) -> bool:
        return NAME.fullmatch(self.masked, self.start, self.stop) is not None

    def inside(self) -> "Fragment | None":
        """Return what is between the brackets, if this is one group in round brackets."""
        if self.text.startswith("(") and self.closes[self.start] == self.stop - 1:
            return self.cut(self.start + 1, self.stop - 1)
        return None

    def split(self, separator: str) -> list["Fragment"]:
        """Split at each `separator` that is outside brackets and quotes."""
        pieces, begin, place = [], self.start, self.start
        while place < self.stop:
            if self.masked[place] == separator:
                pieces.append(self.cut(begin, place))
                begin = place + 1
            place = self.closes.get(place, place) + 1
        return [*pieces, self.cut(begin, self.stop)]

    def error(self, message: str, at: int | None = None) -> BregmanCVError:
        """Make an error with carets under this fragment, or under the one character `at`."""
        start, stop = (self.start, self.stop) if at is None else (at, at + 1)
        first = max(self.formula.rfind("\n", 0, start) + 1, start - _SHOWN)
        line = self.formula[first : start + _SHOWN].split("\n")[0]
        carets = "^" * max(1, min(stop, first + len(line)) - start)
        shown = re.sub(r"\s", " ", line)
        return BregmanCVError(f"{message}\n    {shown}\n    {' ' * (start - first)}{carets}")


def read_formula(formula: str, own: tuple[str, ...] = ()) -> Fragment:
    """Check a formula's length, quotes and brackets, and return it as one fragment.

    The names of the user's `own` functions are masked, so that none is taken for a term's.
    """
    if len(formula) > MAX_LENGTH:
        raise BregmanCVError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}. "
            "Compute long expressions as columns of the data."
        )
    masked = _QUOTED.sub(lambda m: m[0][0] + "_" * (len(m[0]) - 2) + m[0][0], formula)
    for name in own:
        masked = re.sub(rf"\b{name}\b", "_" * len(name), masked)
    whole = Fragment(formula, masked, {}, 0, len(formula))
    unquoted = _QUOTED.sub(lambda m: " " * len(m[0]), formula)
    if stray := re.search("[`'\"]", unquoted):
        raise whole.error("This quote is never closed.", stray.start())
    if comment := re.search("#", unquoted):
        raise whole.error("Put a name that holds '#' in backticks: `a#b`.", comment.start())
    return replace(whole, closes=_match_brackets(whole)).cut(0, len(formula))


def _match_brackets(whole: Fragment) -> dict[int, int]:
    closes: dict[int, int] = {}
    opened: list[int] = []
    for bracket in re.finditer(r"[][(){}]", whole.masked):
        place = bracket.start()
        if bracket[0] in _CLOSERS:
            opened.append(place)
            if len(opened) > MAX_NESTING:
                message = f"Brackets are nested more than {MAX_NESTING} deep, which is the limit."
                raise whole.error(f"{message} Compute the inner part as a column.", place)
        elif opened and _CLOSERS[whole.masked[opened[-1]]] == bracket[0]:
            closes[opened.pop()] = place
        else:
            raise whole.error(f"This {bracket[0]!r} has no bracket to close.", place)
    if opened:
        raise whole.error(f"This {whole.masked[opened[-1]]!r} is never closed.", opened[-1])
    return closes
