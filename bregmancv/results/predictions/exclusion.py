"""Predictions without some terms. Rows are changed so that those terms give them nothing."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import BregmanCVError, suggestion
from ...formula.records import INTERCEPT
from ...formula.tables.coercion import listing
from ...formula.tables.sources import open_table
from ...inference.population import split_blocks, unseen
from ...model.basis import Basis
from ...model.problem import Problem
from ..record import Fitted


def excluded_terms(state: Fitted, exclude: Any, interval: str = "mean") -> frozenset[str]:
    """Return the labels of the terms that are named."""
    if exclude is None:
        return frozenset()
    given = list(exclude) if np.iterable(exclude) and not isinstance(exclude, str) else [exclude]
    labels = frozenset(label for name in given for label in _labels(state, name))
    if interval == "prediction" and (fixed := labels - {one.label for one in state.randoms}):
        raise BregmanCVError(
            f"A new response depends on {min(fixed)} too, so interval='prediction' cannot leave it "
            "out. Only random terms can be excluded, which gives the interval for a new level."
        )
    hidden = [number for number, one in enumerate(state.randoms) if one.label in labels]
    for block in split_blocks(state.model, hidden) if interval == "prediction" else ():
        raise BregmanCVError(
            f"The effects {listing([state.randoms[n].label for n in block])} are correlated, and "
            "a new response has all of them or none. Exclude them all, for a new level."
        )
    return labels


def _labels(state: Fitted, name: Any) -> list[str]:
    """Find a term by its label, however that is spaced; or else that term of every parameter."""
    # Thresholds and the like are parameters, and not terms.
    fixed = {f"{one.name}: {INTERCEPT}" for one in state.family.parameters if not one.takes_terms}
    known = [label for label in state.term_names() if label not in fixed]
    wanted = str(name).replace(" ", "")
    for spelling in (str, lambda label: label.partition(": ")[2]):
        if found := [one for one in known if wanted and spelling(one).replace(" ", "") == wanted]:
            return found
    raise BregmanCVError(
        f"exclude names {name!r}, which is not a term of the model. Those are, as in "
        f"predict(type='terms'): {listing(known)}.{suggestion(str(name), known)}"
    )


def with_stand_ins(state: Fitted, data: Any, excluded: frozenset[str]) -> Any:
    """Give `data` some value of each column that it lacks, if only excluded terms read it."""
    if not excluded:
        return data
    table, used = open_table(data), state.recipe.columns_used()
    randoms = {one.label for one in state.randoms}
    needed = {name for label in used.keys() - excluded for name in used[label]}
    # Without its grouping, a random term already gives nothing, and unseen levels do not warn.
    hidden = {one.variable for one in state.randoms if one.label in excluded} - needed
    spare = {name for label in excluded - randoms for name in used.get(label, ())} - needed
    made = {}
    for use, variable in state.recipe.sample.variables.items():
        if use.name in spare - table.keys.keys() and len(variable.values):
            made[use.name] = variable.take(np.zeros(len(table), dtype=np.intp)).series().array
    keys = {name: own for name, own in table.keys.items() if name not in hidden - spare}
    return replace(
        table,
        keys=keys | {name: [(made, name)] for name in made},
        fetch=lambda key: made[key[1]] if _is_own(key, made) else table.fetch(key),
    )


def _is_own(key: Any, made: object) -> bool:
    return isinstance(key, tuple) and key[0] is made


def without_terms(state: Fitted, new: Problem, gone: frozenset[str]) -> Problem:
    """Return rows whose linear predictor, and its gradient, lack the excluded terms."""
    if not gone:
        return new
    block, readout, terms = new.constants, state.readout, list(new.terms)
    # Each share is (a mix of the fitted constants) times (a column).
    each = zip(state.constant_owners(), readout.constants, state.reported_places(), strict=True)
    shares = [(mix, block.columns[place]) for owner, mix, place in each if owner in gone]
    for number, term in enumerate(new.terms):
        if state.terms[number].label in gone:
            shares += zip(readout.levels[number], term.block.columns, strict=True)
            nothing = Basis(term.block.basis.shift, 0 * term.block.basis.matrix, False)
            terms[number] = replace(term, block=replace(term.block, basis=nothing))
    columns = list(block.columns)
    for mix, column in shares if columns else ():
        raw = np.linalg.solve(block.basis.matrix, mix)
        for place in np.flatnonzero(raw):
            columns[place] = columns[place] - raw[place] * column
    # The first column need no longer be ones, which a basis with an intercept takes for granted.
    constants = replace(block, columns=tuple(columns), basis=replace(block.basis, intercept=False))
    kept = [state.offset_names().get(number) not in gone for number in range(len(new.predictors))]
    offset = None if new.offset is None else new.offset * kept
    new = replace(new, terms=tuple(terms), constants=constants, offset=offset)
    return unseen(new, [n for n, one in enumerate(state.randoms) if one.label in gone])
