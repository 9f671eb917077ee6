"""Choose each smooth term's kind, from its text, its settings and its indexes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...errors import BregmanCVError
from ...terms.kind import Kind
from ...terms.margins import DEPARTURES, FUNCTIONS, GLOBE, LINE, MULTIPLIER
from ...terms.products import FIRST_FOR_LEVEL, MOST_PRODUCTS, Product, crossed_levels
from ...terms.registry import kind_of
from ...terms.shapes import ShapedCurve
from ..tables.axis import Axis
from ..tables.variables import Variable
from ..text.expressions import Expression
from ..text.parser import ParsedFormula
from ..text.smooths import SmoothTerm
from ..text.terms import TermList
from .settings import TermSettings
from .shapes import check_shape

# A multiplier may lie this many standard deviations from zero.
FAR = 2000.0

Reader = Callable[[Expression], list[Variable]]


def settle_sums(parsed: ParsedFormula, columns_of: Reader) -> ParsedFormula:
    """Mark the terms that read a matrix. A number in their `by` then multiplies each column."""

    def reads_matrix(expression: Expression) -> bool:
        return any(column.is_matrix for column in columns_of(expression))

    def settled(term: SmoothTerm) -> SmoothTerm:
        if term.summed or not any(map(reads_matrix, term.expressions)):
            return term
        if term.kind or term.label.startswith("vc(") or "pc" in dict(term.settings):
            raise term.place.error(
                "A matrix can stand only in s(), te() and ti() with no pc, as in s(X, by=L), or "
                "as a term of its own."
            )
        term, by = replace(term, summed=True), term.by
        if by is None or not (reads_matrix(by) or (by.is_name and columns_of(by)[0].is_numeric)):
            return term
        indexes, roles = (*term.indexes, by), (*term.roles, MULTIPLIER)
        term = replace(term, indexes=indexes, roles=roles, groups=(*term.groups, term.groups[-1]))
        return replace(term, by=None, varying=TermList(True, ()))

    return replace(parsed, smooths=tuple(map(settled, parsed.smooths)))


def is_product(term: SmoothTerm, settings: TermSettings) -> bool:
    """Tell whether a term is more than a plain curve or surface."""
    plain = term.is_plain_product and term.holds_main_effects and len(term.indexes) <= 2
    return not term.kind and (not plain or bool(settings.fixed))


def kind_for(
    term: SmoothTerm, settings: TermSettings, axes: Sequence[Axis], indexes: Sequence[Floats]
) -> Kind:
    """Return the kind of a term."""
    periods, pin = tuple(axis.period for axis in axes), _pin(term, settings, axes, indexes)
    if settings.shape:
        # Whether a term reads a matrix is known only now.
        check_shape(term, settings.shape, False, False)
        return ShapedCurve(pin=pin, shape=settings.shape)
    if not is_product(term, settings):
        return replace(kind_of(term.kind, periods, term.isotropic), pin=pin)
    roles, groups, counts = term.roles, term.groups, tuple(len(axis.levels) for axis in axes)
    if term.departs:
        roles = tuple(DEPARTURES if count else LINE for count in counts)
        groups = tuple(axis + 1 if count else 0 for axis, count in enumerate(counts))
    _check(term, settings, roles, counts, indexes)
    steady = (n for n, index in enumerate(indexes) if term.summed and _is_steady(index, roles[n]))
    return Product(
        periods,
        term.isotropic,
        pin,
        roles=roles,
        groups=groups,
        counts=counts,
        required=settings.required,
        summed=term.summed,
        steady=tuple(steady),
        fixed=settings.fixed,
        neighbours=settings.neighbours,
    )


def _is_steady(index: Floats, role: str) -> bool:
    values = index.sum(axis=1) if role == MULTIPLIER else index
    return bool(np.ptp(values, axis=0).max() <= 1e-10 * np.abs(index).max())


def _pin(
    term: SmoothTerm, settings: TermSettings, axes: Sequence[Axis], indexes: Sequence[Floats]
) -> tuple[float, ...] | None:
    if settings.pin is None:
        return None
    each = zip(axes, settings.pin, term.indexes, strict=True)
    pin = tuple(float(axis.to_numbers(value, index.label)[0]) for axis, value, index in each)
    for value, axis, index, name in zip(pin, axes, indexes, term.indexes, strict=True):
        # Rows seldom reach the round number at the end of their range.
        margin = np.inf if axis.period or axis.levels else 0.05 * np.ptp(index)
        if not index.min() - margin <= value <= index.max() + margin:
            raise BregmanCVError(
                f"In {term.label}, pc lies outside the values of {name.label!r}, where the curve "
                "is not known. Choose a point among them."
            )
    return pin


def _check(
    term: SmoothTerm,
    settings: TermSettings,
    roles: tuple[str, ...],
    counts: tuple[int, ...],
    indexes: Sequence[Floats],
) -> None:
    if term.departs and (DEPARTURES not in roles or LINE not in roles or settings.fixed):
        raise term.place.error(
            'bs="sz" needs a factor and a number, as in s(t, g, bs="sz"), and has no fx. If the '
            "levels are numbers, write C(g)."
        )
    levels = crossed_levels(counts, roles)
    if levels * FIRST_FOR_LEVEL > MOST_PRODUCTS:
        raise term.place.error(
            f"This term has {levels:,} levels, and may have {MOST_PRODUCTS // FIRST_FOR_LEVEL}. "
            "For so many, write random curves: (s(t) | id)."
        )
    if (
        MULTIPLIER in roles
        and np.abs(indexes[-1]).mean() > FAR * indexes[-1].std(axis=0).mean() > 0
    ):
        name = term.indexes[-1].written
        raise term.place.error(
            f"{name} varies so little beside its distance from zero that rounding would spoil this "
            f"sum. Subtract a typical value, as in I({name} - {indexes[-1].mean():.6g})."
        )
    if GLOBE in roles and np.abs(indexes[first := roles.index(GLOBE)]).max() > 90:
        raise term.place.error(
            f"On the globe the latitude comes first, in degrees, but {term.indexes[first].label!r} "
            'goes beyond 90. Write s(lat, lon, bs="sos").'
        )
    for group, size in enumerate(settings.fixed):
        own = [n for n, one in enumerate(term.groups) if one == group and roles[n] != MULTIPLIER]
        distinct = len(np.unique(np.column_stack([indexes[n].ravel() for n in own]), axis=0))
        if size > (most := min(distinct, FUNCTIONS ** len(own), MOST_PRODUCTS)):
            raise term.place.error(
                f"With fx=TRUE this term would have {size} functions of "
                f"{term.indexes[own[0]].label!r}, which can carry {most}. Lower k, or leave out fx."
            )
