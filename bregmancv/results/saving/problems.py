"""Read a saved fit's problem: its terms, its rows, and their labels."""

from ...arrays import Floats
from ...assembly.labels import RandomLabel, TermLabel
from ...families.base import ResponseFamily
from ...formula import Axis, decode_value
from ...formula.records import LevelCurve
from ...formula.text.smooths import MOST_INDEXES
from ...kernels.kernels import KERNELS
from ...model.basis import Basis
from ...model.problem import Problem
from ...model.serial import Serial
from ...model.settings import Settings
from ...model.terms import ColumnBlock, RandomTerm, Term
from .curves import read_kind
from .document import OPAQUE
from .parts import Part


def read_label(term: Part) -> TermLabel:
    """Read what a smooth term and its indexes are called."""
    indexes = term["indexes"].each()
    term["indexes"].require(1 <= len(indexes) <= MOST_INDEXES)
    variables = tuple(index["variable"].text() for index in indexes)
    return TermLabel(term["label"].text(), variables, tuple(map(_axis, indexes)))


def _axis(saved: Part) -> Axis:
    return Axis(
        kind=saved["kind"].text(("number", "datetime", "timedelta")),
        origin=saved["origin"].whole(-(2**63), 2**63 - 1),
        tz=saved["zone"].maybe(Part.text),
        unit=saved["unit"].text(("s", "ms", "us", "ns")),
        period=saved["period"].maybe(Part.positive),
        cycle=saved["cycle"].maybe(Part.text),
        levels=tuple(saved["levels"][OPAQUE].value) if saved.section("levels") else (),
    )


def read_random_label(term: Part) -> RandomLabel:
    """Read what a random term and its levels are called."""
    levels, curve = tuple(map(decode_value, term["levels"][OPAQUE].value)), term.section("curve")
    names = term["label"].text(), term["variable"].text()
    return RandomLabel(
        *names, levels, term["column"].text(), _level_curve(curve) if curve else None
    )


def _level_curve(saved: Part) -> LevelCurve:
    variable, points = saved["variable"].text(), saved["points"].nodes()
    return LevelCurve(variable, saved["dated"].flag(), points, saved["values"].finite(len(points)))


def _term(saved: Part, rows: Part, label: TermLabel, weights: Floats, count: int) -> Term:
    kind = read_kind(saved, tuple(axis.period for axis in label.axes))
    multiplier = saved["multiplier"].text() if kind.directions < len(kind.periods) else None
    shape = (count, None) if kind.summed else (count,)
    return Term(
        variables=(*label.variables, *filter(None, [multiplier])),
        indexes=tuple(index.finite(*shape) for index in rows["indexes"].each(len(kind.periods))),
        kind=kind,
        block=_block(saved["columns"], rows["columns"], count),
        kernel=KERNELS[saved["kernel"].text(KERNELS)],
        weights=weights,
        by_level=saved["by_level"].flag(),
    )


def _block(saved: Part, columns: Part, count: int) -> ColumnBlock:
    width = len(names := saved["names"].texts())
    shift, matrix = saved["shift"].finite(width), saved["whitening"].finite(width, width)
    values = tuple(column.finite(count) for column in columns.each(width))
    return ColumnBlock(names, values, Basis(shift, matrix, saved["intercept"].flag()))


def read_problem(
    saved: Part,
    count: int,
    labels: tuple[TermLabel, ...],
    randoms: tuple[RandomLabel, ...],
    family: ResponseFamily,
    settings: Settings,
) -> Problem:
    """Read the model on `count` rows, as if it had one linear predictor."""
    data = saved["data"]
    weights = data["weights"].finite(count)
    terms = tuple(
        _term(term, rows, label, weights, count)
        for label, term, rows in zip(
            labels, saved["terms"].each(), data["terms"].each(), strict=True
        )
    )
    effects = tuple(
        RandomTerm(
            codes=rows["codes"].codes(count, len(label.levels)),
            levels=len(label.levels),
            column=rows["column"].maybe(type(data).finite, count),
            joined=term["correlated_with_last"].flag(),
            shifts=tuple(term["shifts"].finite(None).tolist()) if term.section("shifts") else (),
            frequency=term["curve"]["frequency"].number() if label.curve else 0.0,
        )
        for label, term, rows in zip(
            randoms, saved["randoms"].each(), data["randoms"].each(), strict=True
        )
    )
    for before, term in zip((None, *effects), effects, strict=False):
        saved["randoms"].require(not term.joined or (before and before.levels == term.levels))
    return Problem(
        response=data["response"].finite(count),
        weights=weights,
        offset=data["offset"].maybe(type(data).finite, count),
        groups=data["groups"].maybe(type(data).codes, count, count),
        family=family,
        terms=terms,
        constants=_block(saved["constants"]["columns"], data["constants"], count),
        settings=settings,
        additive=saved["curves_centred"].flag(),
        randoms=effects,
        serial=_serial(saved["serial"], data, count),
    )


def _serial(saved: Part, data: Part, count: int) -> Serial | None:
    times = data["times"].maybe(type(data).finite, count)
    series = data["series"].maybe(type(data).codes, count, count)
    saved.require((saved.value is None) == (times is None))
    if times is None:
        return None
    correlation, share = saved["correlation"].number(), saved["share"].maybe(Part.positive)
    saved.require(abs(correlation) < 1 and (share or 0.0) < 1, "is not a correlation")
    serial = Serial(
        saved["label"].text(), times, series, saved["step"].positive(), correlation, share
    )
    if len(times):
        saved.require(
            serial.sequence.gaps.min() > 0 and (correlation >= 0 or serial.may_be_negative)
        )
    return serial
