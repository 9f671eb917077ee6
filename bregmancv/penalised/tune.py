"""Fit a model by penalised likelihood: search, and then finish."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Ints
from ..formula.records import INTERCEPT
from ..model.blas import blas_threads
from ..model.problem import Problem
from ..model.terms import Term
from ..nodes.design import NodeDesign
from ..nodes.folds import deal_folds
from ..selection.choice import Choice, Request
from ..selection.criteria import RESAMPLED, Scoring, row_errors
from ..selection.resampling import draws_from
from ..terms.margins import AREAS, LAG
from ..terms.products import Product
from .choices import describe
from .criteria import by_refits
from .curves import Curve
from .fit import PenalisedFit
from .influence import InfluenceOf
from .likelihood import Likelihood
from .search import Search, start_search
from .shapes import contradicted, with_shapes
from .solve import State, finish

# Chooses each curve's prior, given each row's fold if leaving those out is the criterion.
Searcher = Callable[[Problem, list[Request], Scoring, Ints | None], Search]


def search_priors(
    likelihood_of: Callable[[NodeDesign], Likelihood],
    problem: Problem,
    requests: list[Request],
    scoring: Scoring,
    folds: Ints | None,
) -> Search:
    """Choose each curve's prior, from one start."""
    options = requests, scoring.penalty_factor, folds, scoring.marginal
    search = start_search(problem, likelihood_of, *options)
    if search.curves:
        search.settle()
    return search


def tune(
    problem: Problem,
    requests: list[Request],
    scoring: Scoring,
    searcher: Searcher,
    influence_of: InfluenceOf,
) -> tuple[PenalisedFit, list[Choice]]:
    """Choose each curve's prior, and make the final fit."""
    by_groups = scoring.criterion == "group" and scoring.loss is problem.family.loss
    folds = deal_folds(problem) if by_groups and problem.terms and not scoring.marginal else None
    with blas_threads(problem):
        search = searcher(problem, requests, scoring, folds)
    return conclude(search, scoring, influence_of)


def conclude(
    search: Search, scoring: Scoring, influence_of: InfluenceOf
) -> tuple[PenalisedFit, list[Choice]]:
    """Make the final fit of a search that has ended."""
    problem = search.problem
    refits = bool(problem.terms) and not scoring.marginal and search.folds is None
    with blas_threads(problem):
        curves = _by_criterion(search, scoring, influence_of) if refits else search.curves
        state = search.state.with_priors([curve.finished() for curve in curves])
        if not refits and state.model.priors:
            # Only the spread is new, so the coefficients stand.
            state = replace(state, iterate=search.state.iterate)
        edfs = np.array([curve.edf for curve in curves])
        free = finish(state, float(edfs.sum()))
        state = with_shapes(free)
        fit, misshapen = _as_fit(search, state, influence_of), contradicted(free, state, edfs)
    order = [(search.parts[n].number, search.parts[n].columns[at]) for n, at in search.owners]
    choices = {}
    for place, ((number, column), curve) in enumerate(zip(order, curves, strict=True)):
        term, doubts = problem.terms[number], _doubts(search, number)
        doubts += (_wrong_shape(term, column),) if place in misshapen else ()
        choices[number, column] = replace(describe(term, curve, refits), warnings=doubts)
    return fit, [choices[key] for key in sorted(choices)]


def _wrong_shape(term: Term, column: int) -> str:
    (variable,), name = term.variables, term.block.names[column]
    what = f"The curve along {variable!r}" + f" for {name!r}" * (term.block.names != (INTERCEPT,))
    cure = "Fit it without shape= to see what they show."
    if term.width > 1 and term.block.basis.intercept and not column:
        cure = (
            f"To shape only a coefficient z, write s({variable}) + s({variable}, by=z, shape=...)."
        )
    return (
        f"{what} was made {' and '.join(term.kind.shape)}, which the data plainly contradict. It "
        f"and its band are biased. {cure}"
    )


def _doubts(search: Search, number: int) -> tuple[str, ...]:
    """Say what the search could not do for one term."""
    term, doubts = search.problem.terms[number], []
    if not search.settled:
        doubts.append(
            "The curves' smoothness had not settled when its search ended, so it may be off. "
            "Remove terms that overlap, or limit them with k=."
        )
    if number in search.outgrown:
        advice = "Fit parts of the range apart."
        advice += " A pattern that repeats can take period=." * term.kind.is_curve
        if isinstance(term.kind, Product) and term.kind.roles == (AREAS,):
            advice = f"Add (1 | {term.variables[0]}), for what is finer than the map's patterns."
        elif isinstance(term.kind, Product) and LAG in term.kind.roles:
            advice = "A trend or a season that the model lacks can do this: add s(day) for those."
        doubts.append(
            f"The data show finer detail along {' and '.join(map(repr, term.variables))} than a "
            f"term's nodes can hold, so the fit is too smooth there. {advice}"
        )
    return tuple(doubts)


def _as_fit(search: Search, state: State, influence_of: InfluenceOf) -> PenalisedFit:
    design = state.likelihood.design
    problem = design.problem.derived(terms=search.problem.terms)
    fit = PenalisedFit(problem, search.estimates(state), influence_of)
    return (
        fit.knowing(design=design.of(problem)) if len(design.blocks) == len(problem.terms) else fit
    )


def _by_criterion(search: Search, scoring: Scoring, influence_of: InfluenceOf) -> list[Curve]:
    """Weigh the inflations of the noise by any criterion, on the rows."""
    family = search.state.likelihood.problem.family
    if scoring.loss is search.problem.family.loss:
        scoring = replace(scoring, loss=family.loss)

    def fitted(curves: list[Curve]) -> PenalisedFit:
        state = search.state.with_priors([curve.finished() for curve in curves])
        return _as_fit(search, with_shapes(finish(state, None)), influence_of)

    resampled = scoring.criterion in RESAMPLED
    draws = draws_from(fitted(search.curves), scoring.criterion) if resampled else None

    def score(curves: list[Curve]) -> tuple[float, float, float]:
        fit = fitted(curves)
        apparent, penalty = row_errors(fit, scoring, draws)
        return float(apparent.sum()), float(penalty.sum()), fit.edf

    return by_refits(search.curves, score, scoring.penalty_factor)
