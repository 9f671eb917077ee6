"""Average a function of the linear predictors over some rows, with some columns set."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Flags, Floats, Ints, chunks
from ...formula.records import NewRows
from ...inference.averages import Averages, Question, Side, average, cells_of
from ...inference.errors import Errors
from ...inference.parts import Parts
from ...inference.population import unseen
from ...inference.quantities import RowQuantity
from ...model.covariance import Wanted
from ...model.problem import Problem
from ..record import Fitted
from ..terms.tables import inference_for
from .cautions import warn_off_surfaces, warn_set_in_gaps
from .estimable import aliases, warn_inestimable
from .new_rows import replay, warn_beyond_bounds
from .populations import Population
from .scenarios import MOST_ANSWERS, Scenarios, Settings, Steps, combinations_of

# Whether an answer can be estimated is judged on at most this many distinct rows.
MOST_CELLS = 10_000

# (rows, settings) -> those rows under each of those settings in turn.
Replay = Callable[[Ints, Ints], tuple[Problem, NewRows]]


@dataclass(frozen=True)
class OverRows:
    """The average of a quantity that each row has."""

    quantity: RowQuantity

    def limits(self, scenarios: Scenarios, estimate: Floats, margin: Floats) -> Floats:
        """Return lower and upper limits, within the quantity's range."""
        return self.quantity.limits(estimate, margin)

    def average(self, state: Fitted, scenarios: Scenarios, band: str) -> Averages:
        """Return the average of one side, or the difference of two."""
        inference, columns, varied = inference_for(state, band), scenarios.columns, scenarios.varied
        over, given, steps = (
            scenarios.over,
            scenarios.sides,
            scenarios.steps[: len(scenarios.sides)],
        )
        population = _population(state, over, given)
        over = _without_levels(state, over, population)
        labels = {
            label for side in (*given, *steps) for name in side for label in columns[name].readers
        }
        always = set.intersection(*map(set, given))
        if len(given) == 2 and self.quantity.is_linear:
            over = over.with_one_history(always)
        companions = over.companions(labels, always)
        replays = [_replays(state, over, varied, *side) for side in zip(given, steps, strict=True)]
        sides = tuple(_side(*pair, population) for pair in replays)
        moving = _moving(state, labels)
        rows = over.rows
        if inference is not state.inference:
            # A wider band is centred on another fit, which must supply every term.
            rows = replace(rows, predictors=inference.fit.predict_each(rows.problem))
        question = Question(rows, sides, moving, companions, self.quantity, population)
        # One row under every setting shows the points to which an index is set.
        probes = [side.replay(np.zeros(1, dtype=np.intp), side.picks) for side in sides]
        pinned = [n for n, term in enumerate(state.terms) if always.issuperset(term.variables)]
        wanted = _wanted(over.rows.problem, probes, pinned)
        if any(steps):
            # A step takes each row off the points at which it was fitted.
            wanted = tuple(points if n in pinned else None for n, points in enumerate(wanted))
        warn_off_surfaces(state, question)
        warn_set_in_gaps(state, probes, pinned, always, tails=scenarios.chosen)
        averages = average(inference, question, wanted)
        if not self.quantity.on_link:
            warn_beyond_bounds(state, *averages.extremes)
        if not inference.by_satterthwaite:
            averages = replace(
                averages, dof=_dof(inference, question, probes, pinned, wanted, band)
            )
        if not (lost := _inestimable(state, question, replays)).any():
            return averages
        first = {name: place[lost][:1] for name, place in combinations_of(varied).items()}
        values = {**given[0], **{name: varied[name].take(first[name]) for name in varied}}
        warn_inestimable(lost.sum(), "values", {n: v.series().iloc[0] for n, v in values.items()})
        return replace(averages, estimate=np.where(lost, np.nan, averages.estimate))


def _replays(
    state: Fitted, over: Population, varied: Settings, given: Settings, steps: Steps
) -> tuple[Ints, Replay]:
    """Return each answer's setting, among those that are `varied`, and a way to apply them."""
    own = {name: variable for name, variable in varied.items() if given.get(name) is variable}
    every, places = combinations_of(varied), combinations_of(own)
    picks = np.zeros(int(np.prod([len(one.values) for one in varied.values()])), dtype=np.intp)
    for name, variable in own.items():
        picks = picks * len(variable.values) + every[name]
    single = np.zeros(picks.max() + 1, dtype=np.intp)
    settings = {name: one.take(places.get(name, single)) for name, one in given.items()}
    return picks, lambda rows, which: replay(state, over.set_rows(settings, rows, which, steps))


def _side(picks: Ints, apply: Replay, population: tuple[int, ...]) -> Side:
    return Side(picks, lambda rows, which: unseen(apply(rows, which)[0], population))


def _population(state: Fitted, over: Population, given: Sequence[Settings]) -> tuple[int, ...]:
    """List the random terms whose levels are a sample: some column of their grouping is not known.

    So a treatment that is set, as ``a`` is in ``(1 | block:a)``, does not fix the plots.
    """
    known = {*(name for side in given for name in side), *(one.name for one in over.group)}
    groupings = (_grouping(state, number) for number in range(len(state.randoms)))
    return tuple(n for n, names in enumerate(groupings) if not (names and names <= known))


def _grouping(state: Fitted, number: int) -> set[str]:
    """Name the columns that make a random term's levels."""
    text, names = (
        state.randoms[number].variable,
        state.recipe.columns_used()[state.randoms[number].label],
    )
    return {name for name in names if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text)}


def _without_levels(state: Fitted, over: Population, population: tuple[int, ...]) -> Population:
    """Drop the columns that only name sampled levels. Beside a set one, they might name none."""
    labels = {state.randoms[number].label for number in population}
    names = {name for number in population for name in _grouping(state, number)}
    kept = {
        name: variable
        for name, variable in over.variables.items()
        if not (name in names and over.columns[name].readers <= labels)
    }
    return replace(over, variables=kept)


def _moving(state: Fitted, labels: set[str]) -> Parts:
    return Parts(
        tuple(n for n, term in enumerate(state.terms) if term.label in labels),
        tuple(n for n, label in enumerate(state.constant_terms) if label in labels),
        tuple(n for n, term in enumerate(state.randoms) if term.label in labels),
        "offset" in labels,
    )


def _inestimable(state: Fitted, question: Question, replays: list[tuple[Ints, Replay]]) -> Flags:
    """Flag the answers that set some row to a combination which the data cannot tell."""
    lost, first = np.zeros(len(replays[0][0]), dtype=bool), np.zeros(1, dtype=np.intp)
    if (relations := aliases(state, replays[0][1](first, first)[1])) is None:
        return lost
    # Terms that do not move keep to the relations, so one row of each cell is enough.
    examples = cells_of(list(question.companions), question.rows.problem.count)[1]
    examples = np.random.default_rng(0).permutation(examples)[:MOST_CELLS]
    for part in chunks(len(lost), MOST_CELLS * 10 // len(examples)):
        each = [apply(examples, picks[part])[1] for picks, apply in replays]
        departures = np.array([relations.departures(rows) for rows in each])
        if question.cancels:
            departures = np.diff(departures, axis=0)
        broken = np.abs(departures) > sum(relations.allowances(rows) for rows in each)
        lost[part] = broken.any(axis=(0, 1)).reshape(-1, len(examples)).any(axis=1)
    return lost


def _wanted(rows: Problem, probes: list[Problem], pinned: list[int]) -> Wanted:
    """List the points at which each term will be read."""
    wanted = []
    for number, term in enumerate(rows.terms):
        sources = [probe.terms[number].indexes for probe in probes]
        sources += [] if number in pinned else [term.indexes]
        whole = number not in pinned and len(term.index) > MOST_ANSWERS
        wanted.append(None if whole else tuple(map(np.concatenate, zip(*sources, strict=True))))
    return tuple(wanted)


def _dof(
    inference: Errors,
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
