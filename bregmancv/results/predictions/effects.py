"""Adjusted means and contrasts, in the data's own columns."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Flags, Floats, Ints, chunks
from ...errors import BregmanCVError, one_of
from ...families import ModelFamily
from ...formula import NewRows
from ...formula.tables.sources import vector_length
from ...formula.tables.variables import Variable
from ...inference.averages import Averages, Question, Side, average, cells_of
from ...inference.bands import MANY, joint_quantile, quantile
from ...inference.parts import Parts
from ...inference.population import unseen
from ...inference.sampling import Inference
from ...model.covariance import Wanted
from ...model.problem import Problem
from ..state import FitState
from ..terms.tables import check_level, inference_for
from .cautions import warn_off_surfaces, warn_set_in_gaps
from .columns import Column, column_named, data_columns, set_rows
from .estimable import aliases, warn_inestimable
from .logged import logged
from .rows import BAND_COLUMNS, replay, warn_beyond_bounds

# The covariance of all the answers is held at once.
MOST_ANSWERS = 5000
# Whether an answer can be estimated is judged on at most this many distinct rows.
MOST_CELLS = 10_000

Settings = dict[str, Variable]
# What one side adds to some columns, in every row.
Steps = dict[str, Any]
# (fitted rows, settings) -> those rows under each of those settings in turn.
Replay = Callable[[Ints, Ints], tuple[Problem, NewRows]]


@dataclass(frozen=True)
class Answer:
    """A table of averages, and the columns that vary down it: the fastest last."""

    table: pd.DataFrame
    varied: tuple[Column, ...]


@dataclass(frozen=True)
class Reading:
    """What is averaged, and a family on whose link its limits are made. By default, the mean."""

    family: ModelFamily
    average: Callable[[Inference, Question, Wanted], Averages] = average
    is_mean: bool = True


@dataclass(frozen=True)
class _Found:
    estimate: Floats
    se: Floats
    critical: Floats
    dof: Floats


def effect(
    state: FitState,
    along: Any,
    by: Any,
    at: Any,
    scale: str,
    level: float,
    band: str,
    reading: Reading | None = None,
) -> Answer:
    """Average the predictions at each value of `along`, for each level of `by`."""
    scale, columns = one_of("type", scale, ("response", "link")), data_columns(state)
    reading = reading or Reading(state.problem.family)
    column_named(columns, along, "along")
    varied, settings = read_settings(state, columns, by, along, at)
    others = {name: one for name, one in settings.items() if name not in (along, by)}
    _check_single(others, "at", "Only along and by take several")
    of_means, chosen = scale == "response", at is not None
    found = _find(state, columns, varied, [settings], of_means, level, band, chosen, reading)
    margin, family = found.critical * found.se, reading.family
    limits = found.estimate + np.array([-margin, margin])
    if of_means:
        # Made on the scale of the link, the limits stay inside the family's range.
        with np.errstate(divide="ignore"):
            centre = family.clip(family.link.forward(found.estimate))
        margin = margin / np.maximum(np.abs(family.slope(centre)), 1e-300)
        limits = np.sort([family.mean(centre - margin), family.mean(centre + margin)], axis=0)
    return _answer(columns, varied, BAND_COLUMNS, [found.estimate, found.se, *limits])


def contrast(
    state: FitState,
    change: Any,
    reference: Any,
    along: Any,
    at: Any,
    scale: str,
    level: float,
    band: str,
    reading: Reading | None = None,
) -> Answer:
    """Average the difference between the predictions under two settings."""
    scale, columns = one_of("type", scale, ("link", "response", "ratio")), data_columns(state)
    reading = reading or Reading(state.problem.family)
    link = reading.family.link.name
    response = logged(state.response_name) if link == "identity" and reading.is_mean else None
    if scale == "ratio" and link not in ("log", "logit") and response is None:
        raise BregmanCVError(
            f"type='ratio' needs the log or logit link, or a response such as log(y), and this fit "
            f"has the {link} link. Use type='response' for a difference of means."
        )
    first, second = _read(columns, change, "change"), _read(columns, reference, "reference")
    if not first:
        raise BregmanCVError("change must set a column, as in contrast({'x': 1}, {'x': 0}).")
    _check_single(second, "reference", "Put a sequence in change")
    varied = {name: first[name] for name in first if vector_length(change[name]) is not None}
    shared: Settings = {}
    if along is not None:
        shared = _read_at(columns, along, at)
        if twice := [name for name in (along, *shared) if name in first or name in second]:
            raise BregmanCVError(
                f"{twice[0]!r} is set by along or at, and by change or reference too. To compare "
                "its values with one of them, put a sequence in change and leave out along."
            )
        varied[along] = shared.pop(along) if along in shared else _grid(state, columns[along])
        _check_single(shared, "at", "Only along takes several")
        shared[along] = varied[along]
    elif at is not None:
        shared = _held_at(columns, at, {*first, *second})
        varied |= {name: one for name, one in shared.items() if len(one.values) > 1}
    sides = [{**first, **shared}, {**second, **shared}]
    found = differences(state, columns, varied, sides, scale, level, band, at is not None, reading)
    if scale == "ratio":
        logs = found.table[BAND_COLUMNS] * (response.unit if response else 1.0)
        with np.errstate(over="ignore"):
            found.table[BAND_COLUMNS] = np.exp(logs)
        found.table["se"] = found.table["estimate"] * logs["se"]
        if response:
            found.table.attrs["estimate"] = response.ratio
    return found


def differences(
    state: FitState,
    columns: dict[str, Column],
    varied: Settings,
    sides: list[Settings],
    scale: str,
    level: float,
    band: str,
    chosen: bool,
    reading: Reading,
    steps: tuple[Steps, ...] = ({}, {}),
) -> Answer:
    """Average the first side less the second, and test that for zero."""
    from scipy.special import stdtr

    of_means = scale == "response"
    found = _find(state, columns, varied, sides, of_means, level, band, chosen, reading, steps)
    estimate, se, margin = found.estimate, found.se, found.critical * found.se
    pvalue = 2 * stdtr(np.minimum(found.dof, MANY), -np.abs(estimate) / np.maximum(se, 1e-150))
    values = [estimate, se, estimate - margin, estimate + margin, pvalue]
    return _answer(columns, varied, [*BAND_COLUMNS, "pvalue"], values)


def read_settings(
    state: FitState, columns: dict[str, Column], by: Any, along: Any, at: Any
) -> tuple[Settings, Settings]:
    """Return the columns that vary down an answer, and all that are set. Any may be left out."""
    if along is not None:
        held = _read_at(columns, along, at)
    else:
        held = {} if at is None else _held_at(columns, at, set())
    varied = {n: one for n, one in held.items() if len(one.values) > 1 and n not in (by, along)}
    if by is not None:
        column = column_named(columns, by, "by")
        if by == along:
            raise BregmanCVError(f"along and by both name {by!r}. Leave out by.")
        varied[by] = held[by] if by in held else column.levels()
    if along is not None:
        varied[along] = held[along] if along in held else _grid(state, columns[along])
    return varied, held | varied


def _read(columns: dict[str, Column], given: Any, argument: str) -> Settings:
    if not isinstance(given, Mapping):
        raise BregmanCVError(
            f"{argument} must be a dict from column to value, as in {{'x': 1}}, not {given!r}."
        )
    return {name: column_named(columns, name, argument).read(given[name]) for name in given}


def _read_at(columns: dict[str, Column], along: Any, at: Any) -> Settings:
    column_named(columns, along, "along")
    at = _as_mapping(at)
    return (
        {} if at is None else _read(columns, at if isinstance(at, Mapping) else {along: at}, "at")
    )


def _held_at(columns: dict[str, Column], at: Any, compared: set[str]) -> Settings:
    """Read the columns that `at` sets on both sides of a contrast that has no `along`."""
    if not isinstance(at, Mapping | pd.DataFrame):
        raise BregmanCVError(
            "at gives the values of along. Name that column, or pass a dict such as {'x': 1}."
        )
    held = _read(columns, _as_mapping(at), "at")
    if twice := [name for name in held if name in compared]:
        raise BregmanCVError(f"{twice[0]!r} is set by at, and by change or reference too.")
    return held


def _as_mapping(at: Any) -> Any:
    if isinstance(at, pd.DataFrame):
        return {name: at[name].drop_duplicates() for name in at.columns}
    return at


def _check_single(settings: Settings, argument: str, cure: str) -> None:
    for name, variable in settings.items():
        if len(variable.values) > 1:
            raise BregmanCVError(f"{argument} must give {name!r} one value. {cure}.")


def _grid(state: FitState, column: Column) -> Variable:
    along = [n for n, term in enumerate(state.terms) if term.variables == (column.name,)]
    return column.grid(max((state.fit.curve_edfs(n).max() for n in along), default=0.0))


def _crossed(settings: Settings) -> dict[str, Ints]:
    """Give each column's place among its values, in every combination. The last runs fastest."""
    shape = [len(variable.values) for variable in settings.values()]
    if (count := np.prod(shape, dtype=float)) > MOST_ANSWERS:
        raise BregmanCVError(
            f"The values of {', '.join(map(repr, settings))} make {count:,.0f} rows, and at most "
            f"{MOST_ANSWERS:,} are allowed. Give fewer, with at=."
        )
    return dict(zip(settings, np.indices(shape).reshape(len(shape), int(count)), strict=True))


def _answer(
    columns: dict[str, Column], varied: Settings, names: list[str], values: list[Floats]
) -> Answer:
    if clash := [name for name in varied if name in names]:
        raise BregmanCVError(f"The table has its own column {clash[0]!r}. Rename yours, and refit.")
    places = _crossed(varied)
    where = {name: varied[name].take(places[name]).series() for name in reversed(varied)}
    table = pd.DataFrame({**where, **dict(zip(names, values, strict=True))})
    return Answer(table, tuple(columns[name] for name in varied))


def _replays(
    state: FitState, columns: dict[str, Column], varied: Settings, given: Settings, steps: Steps
) -> tuple[Ints, Replay]:
    """Return each answer's setting, among those that are `varied`, and a way to apply them."""
    own = {name: variable for name, variable in varied.items() if given.get(name) is variable}
    every, places = _crossed(varied), _crossed(own)
    picks = np.zeros(int(np.prod([len(one.values) for one in varied.values()])), dtype=np.intp)
    for name, variable in own.items():
        picks = picks * len(variable.values) + every[name]
    single = np.zeros(picks.max() + 1, dtype=np.intp)
    settings = {name: one.take(places.get(name, single)) for name, one in given.items()}
    return picks, lambda rows, which: replay(state, set_rows(columns, settings, rows, which, steps))


def _side(picks: Ints, apply: Replay, population: tuple[int, ...]) -> Side:
    return Side(picks, lambda rows, which: unseen(apply(rows, which)[0], population))


def _population(state: FitState, given: list[Settings]) -> tuple[int, ...]:
    """List the random terms whose grouping is not set: their levels are a sample."""
    names = "|".join(re.escape(name) for settings in given for name in settings)
    if not names:
        return tuple(range(len(state.randoms)))
    is_set = re.compile(rf"(?<![\w.])({names})(?![\w.])").search
    return tuple(n for n, term in enumerate(state.randoms) if not is_set(term.variable))


def _moving(state: FitState, labels: set[str]) -> Parts:
    return Parts(
        tuple(n for n, term in enumerate(state.terms) if term.label in labels),
        tuple(n for n, label in enumerate(state.constant_terms) if label in labels),
        tuple(n for n, term in enumerate(state.randoms) if term.label in labels),
        "offset" in labels,
    )


def _find(
    state: FitState,
    columns: dict[str, Column],
    varied: Settings,
    given: list[Settings],
    of_means: bool,
    level: float,
    band: str,
    chosen: bool,
    reading: Reading,
    steps: tuple[Steps, ...] = ({},),
) -> _Found:
    level, inference = check_level(level), inference_for(state, band)
    labels = {label for own in (*given, *steps) for name in own for label in columns[name].readers}
    always = set.intersection(*map(set, given))
    companions = tuple(
        column.variable.values
        for name, column in columns.items()
        if name not in always and column.readers & labels
    )
    replays = [_replays(state, columns, varied, *side) for side in zip(given, steps, strict=True)]
    population = _population(state, given)
    sides = tuple(_side(*pair, population) for pair in replays)
    # In a linear model the two scales are one, and that of the link takes less work.
    of_means &= reading.family.form != "linear"
    question = Question(sides, _moving(state, labels), companions, of_means, population)
    # One row under every setting shows the points to which an index is set.
    probes = [side.replay(np.zeros(1, dtype=np.intp), side.picks) for side in sides]
    pinned = [n for n, term in enumerate(state.terms) if always.issuperset(term.variables)]
    wanted = _wanted(state, probes, pinned)
    if any(steps):
        # A step takes each row off the points at which it was fitted.
        wanted = tuple(one if n in pinned else None for n, one in enumerate(wanted))
    warn_off_surfaces(state, question)
    warn_set_in_gaps(state, probes, pinned, always, tails=chosen)
    found = reading.average(inference, question, wanted)
    if of_means:
        warn_beyond_bounds(state, *found.extremes)
    dof = _dof(inference, question, probes, pinned, wanted, band)
    if inference.by_satterthwaite:
        dof = np.broadcast_to(found.dof, dof.shape)
    critical = quantile(level, dof)
    if band == "simultaneous" and varied:
        run = len([*varied.values()][-1].values)
        for rows in (slice(start, start + run) for start in range(0, len(dof), run)):
            critical[rows] = joint_quantile(level, found.covariance[rows, rows], dof[rows])
    estimate, se = found.estimate, np.sqrt(np.diag(found.covariance))
    if (lost := _inestimable(state, question, replays)).any():
        first = {name: place[lost][:1] for name, place in _crossed(varied).items()}
        values = {**given[0], **{name: varied[name].take(first[name]) for name in varied}}
        warn_inestimable(lost.sum(), "values", {n: v.series().iloc[0] for n, v in values.items()})
        estimate, se = np.where(lost, np.nan, [estimate, se])
    return _Found(estimate, se, critical, dof)


def _inestimable(state: FitState, question: Question, replays: list[tuple[Ints, Replay]]) -> Flags:
    """Flag the answers that set some row to a combination which the data cannot tell."""
    lost, first = np.zeros(len(replays[0][0]), dtype=bool), np.zeros(1, dtype=np.intp)
    if (relations := aliases(state, replays[0][1](first, first)[1])) is None:
        return lost
    # Terms that do not move keep to the relations, so one row of each cell is enough.
    examples = cells_of(list(question.companions), state.problem.count)[1]
    examples = np.random.default_rng(0).permutation(examples)[:MOST_CELLS]
    for part in chunks(len(lost), MOST_CELLS * 10 // len(examples)):
        each = [apply(examples, picks[part])[1] for picks, apply in replays]
        departures = np.array([relations.departures(rows) for rows in each])
        if question.cancels:
            departures = np.diff(departures, axis=0)
        broken = np.abs(departures) > sum(relations.allowances(rows) for rows in each)
        lost[part] = broken.any(axis=(0, 1)).reshape(-1, len(examples)).any(axis=1)
    return lost


def _wanted(state: FitState, probes: list[Problem], pinned: list[int]) -> Wanted:
    """List the points at which each term will be read."""
    wanted = []
    for number, term in enumerate(state.problem.terms):
        sources = [probe.terms[number].indexes for probe in probes]
        sources += [] if number in pinned else [term.indexes]
        whole = number not in pinned and len(term.index) > MOST_ANSWERS
        wanted.append(None if whole else tuple(map(np.concatenate, zip(*sources, strict=True))))
    return tuple(wanted)


def _dof(
    inference: Inference,
    question: Question,
    probes: list[Problem],
    pinned: list[int],
    wanted: Wanted,
    band: str,
) -> Floats:
    """Return each answer's degrees of freedom: as for constants, or for the curves that move."""
    if question.moving.terms and band == "pointwise" and not inference.by_t:
        return np.full(probes[0].count, np.inf)
    dof = np.full(probes[0].count, inference.dof)
    covariance = inference.covariance(wanted) if pinned else None
    for number in pinned:
        for probe in probes:
            assert covariance is not None
            dof = np.minimum(
                dof, covariance.dof_at(number, probe.terms[number].indexes).min(axis=1)
            )
    return dof
