"""How smooth terms share intercepts, and what no two of them may hold."""

from collections.abc import Sequence

from ..records import INTERCEPT, Columns
from ..tables.axis import Axis
from ..text.parser import ParsedFormula
from ..text.smooths import SmoothTerm
from .expansion import TermSum


def constant_sum(parsed: ParsedFormula) -> TermSum:
    """A varying intercept replaces the constant one."""
    varies = any(term.varying.intercept and term.has_level for term in parsed.smooths)
    asked = parsed.constant.intercept
    return TermSum(parsed.constant.terms, asked and not varies, asked or varies)


def varying_sum(term: SmoothTerm, smooths: Sequence[SmoothTerm]) -> TermSum:
    """Along each index one term keeps the intercept: the plain curve, or else the first."""
    rivals = [other for other in smooths if _overlap(other, term) and other.varying.intercept]
    keeper = min(rivals, key=lambda other: bool(other.varying.terms), default=None)
    return TermSum(term.varying.terms, term is keeper or not term.varying.terms, bool(rivals))


def check_repeats(
    smooths: Sequence[SmoothTerm], axes: Sequence[Sequence[Axis]], columns: Sequence[Columns]
) -> None:
    """Refuse a coefficient that varies along the same indexes in two terms."""
    for number, term in enumerate(smooths):
        for other, its, made in zip(smooths[:number], axes, columns, strict=False):
            if not _overlap(other, term):
                continue
            along = " and ".join(repr(index.label) for index in term.indexes)
            differ = _cycles(other, its) != _cycles(term, axes[number])
            if differ and term.varying.intercept and other.varying.intercept:
                raise term.place.error(
                    f"The intercept varies along {along} in two terms with different periods. For "
                    "a trend and a cycle, or two cycles, give each its own copy of the column: "
                    "data.assign(season=data['t']), then s(t) + s(season, period='year')."
                )
            for name in (name for name in columns[number].names if name in made.names):
                what = "The intercept" if name == INTERCEPT else f"The coefficient of {name!r}"
                raise term.place.error(
                    f"{what} varies along {along} in two terms. Keep one of them."
                )


def _cycles(term: SmoothTerm, axes: Sequence[Axis]) -> set[tuple[object, ...]]:
    return {(index, a.period, a.cycle) for index, a in zip(term.indexes, axes, strict=True)}


def _overlap(one: SmoothTerm, other: SmoothTerm) -> bool:
    return one.along == other.along and one.holds_main_effects == other.holds_main_effects
