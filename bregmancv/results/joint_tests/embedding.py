"""Write one fit's terms in the coefficients of another, which shows whether it is nested there."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...model.joint import JointProblem
from ...nodes.joint import JointDesign
from ...penalised.hypotheses import highest_degree
from ..record import Fitted
from .terms import working_model

# The share of a column's variance that may be left over: by constants, and by curves on nodes.
BY_CONSTANTS, BY_CURVES = 1e-10, 0.02


class NotNested(Exception):
    """The label of a term that the larger model cannot make."""


def embedded(small: Fitted, large: Fitted) -> tuple[Floats, bool]:
    """Return as directions in `large` all that `small` has, but for the smooth terms they share.

    Also tell whether the constants of `large` were enough for that.
    """
    _check_shared_terms(small, large)
    working, has_level = working_model(large), _has_hidden_level(large)
    directions, by_constants = [working.intercepts()[:, : working.size * has_level]], True
    for predictor in range(len(large.model.predictors)):
        design, places = _rows_of(large, predictor)
        for label, columns, checked in _parts(small, large, predictor):
            reads = small.recipe.columns_used().get(label, frozenset())
            for own, tolerance in ((frozenset[str](), BY_CONSTANTS), (reads, BY_CURVES)):
                usable = _usable(large, own)[places]
                mixes, left = _regressed(design[:, usable], columns, has_level)
                if (left[:checked] <= tolerance).all():
                    break
                if np.array_equal(usable, _usable(large, reads)[places]):
                    raise NotNested(label)
                by_constants = False
            directions.append(working.placed(places[usable], mixes))
    return np.hstack(directions), by_constants


def _check_shared_terms(small: Fitted, large: Fitted) -> None:
    """Refuse a smooth term that has one label in both fits, but was given other values."""

    def values(state: Fitted) -> dict[str, tuple[Floats, ...]]:
        pairs = zip(state.terms, state.problem.terms, strict=True)
        return {shown.label: (*term.indexes, *term.block.columns) for shown, term in pairs}

    theirs = values(large)
    for label, own in values(small).items():
        if not all(map(np.array_equal, own, theirs.get(label, own))):
            raise NotNested(f"its values in {label}")


def _has_hidden_level(state: Fitted) -> bool:
    """Tell whether a baseline, thresholds or a lone local term stand in for the intercept."""
    family, model = state.family, state.model
    return family.has_baseline or family.has_thresholds or bool(model.terms and not model.additive)


def _rows_of(state: Fitted, predictor: int) -> tuple[Any, Ints]:
    """Return one predictor's sparse design, and the places of its coefficients."""
    design = working_model(state).fit.design
    if not isinstance(state.model, JointProblem):
        return design.sparse.tocsc(), np.arange(design.constants.stop)
    joint = JointDesign(design)
    return joint.parts[predictor].sparse.tocsc(), joint.fixed[predictor]


def _usable(state: Fitted, reads: frozenset[str]) -> Any:
    """Flag the constants, and the nodes of each term that reads all of some columns."""
    design, used = working_model(state).fit.design, state.recipe.columns_used()
    usable = np.ones(design.constants.stop, dtype=bool)
    for term, places in zip(state.terms, design.places, strict=False):
        usable[places] = bool(reads) and used[term.label] >= reads
    return usable


def _parts(state: Fitted, large: Fitted, predictor: int) -> Iterator[tuple[str, Floats, int]]:
    """Yield each term's label, its (rows, functions), and how many of those must be matched."""
    fit, parts = working_model(state).fit, state.model.predictors[predictor]
    owners, shared = np.array(state.constant_terms, dtype=object), {t.label for t in large.terms}
    for label in dict.fromkeys(owners[parts.constants]):
        places = [n for n in parts.constants if owners[n] == label]
        yield (
            label,
            np.column_stack([fit.problem.constants.columns[n] for n in places]),
            len(places),
        )
    is_alone = not (state.model.additive or large.model.additive)
    for number in () if state.model.additive else parts.terms:
        # A lone local term holds levels that another fit has among its constants.
        label, columns = state.terms[number].label, fit.problem.terms[number].block.columns
        if not (is_alone and label in shared):
            yield label, np.column_stack(columns), len(columns)
    for number in (n for n in parts.terms if state.terms[n].label not in shared):
        block, at = fit.design.blocks[number], fit.design.places[number]
        term, degree = block.term, highest_degree(fit)
        shapes = term.kind.alternatives(block.grid, term.summaries, degree, False)
        every = block.centred(np.kron(np.eye(term.width), shapes), slice(0, term.width))
        # The smoothest shapes show that the term is nested. A line may not be all that it is.
        order = np.argsort(np.tile(np.arange(shapes.shape[1]), term.width), kind="stable")
        nodes = np.column_stack([every[:, order], fit.influence.at.coefficients[at]])
        yield state.terms[number].label, block.placement.sparse() @ nodes, 3 * term.width


def _regressed(design: Any, columns: Floats, with_level: bool) -> tuple[Floats, Floats]:
    """Return the columns' coefficients on a design, and the share of each that is left over."""
    from scipy.linalg import pinvh
    from scipy.sparse import hstack

    size, centred = design.shape[1], columns - columns.mean(axis=0)
    if with_level:
        design = hstack([design, np.ones((len(columns), 1))], format="csc")
    gram = (design.T @ design).toarray()
    units = 1 / np.sqrt(gram.diagonal() + 1e-12 * gram.diagonal().max(initial=0.0) + 1e-300)
    inverse = pinvh(gram * units * units[:, None], rtol=1e-11) * units * units[:, None]
    mixes = inverse @ (design.T @ columns)
    # One step of refinement restores the digits that a column far from zero loses.
    mixes += inverse @ (design.T @ (columns - design @ mixes))
    left = np.sum((columns - design @ mixes) ** 2, axis=0)
    # A column that does not vary is measured by its size.
    sizes = np.sum(centred**2 + columns**2 * np.where(np.ptp(columns, axis=0), 1e-14, 1.0), axis=0)
    return mixes[:size], left / (sizes + 1e-300)
