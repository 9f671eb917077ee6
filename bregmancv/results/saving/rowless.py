"""A fit without its rows. What it can still answer is worked out beforehand, as tables."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...inference.hypotheses import EVERY_NULL, Verdict
from ...inference.sampling import Inference
from ...local.auxiliary import local_linear
from ...model.covariance import Covariance
from ...model.estimates import Blend, Estimates, Prior
from ...model.problem import Problem
from ...model.terms import ColumnBlock
from ..predictions.estimable import Aliases, aliases
from ..quality import likelihood
from ..quality.error import left_out_total
from ..state import FitState
from ..summary.rendering import Remarks, Summary
from ..summary.sections import summarise
from ..terms.gaps import Gap, gaps
from ..terms.levels import shown_levels
from ..terms.support import Support, support
from ..terms.tables import curve_verdicts
from .tabulation import tabulate_curves, tabulate_errors
from .withheld import FitWithoutRows, Withheld

# Errors are kept for the curves and for their slopes. Each order takes a whole matrix.
HIGHEST_DERIVATIVE = 1


@dataclass(frozen=True)
class Tables:
    """What is otherwise derived from the rows."""

    edf: float
    curve_edfs: tuple[Floats, ...]
    dispersion: float
    dof: float
    deviance: float
    null_deviance: float
    aic: float
    # By order of derivative.
    covariances: tuple[Covariance, ...]
    # The fit on which the wider bands are centred, if it is another.
    corrected: tuple[Estimates, Covariance] | None
    verdicts: list[Verdict]
    summary: Summary
    # For each term.
    shown_levels: tuple[Floats | None, ...]
    supports: tuple[Support | None, ...]
    gaps: tuple[tuple[Gap, ...], ...]
    aliases: Aliases | None
    # The left-out deviance, which a file of format 2 lacks.
    left_out: float = np.nan


def tables_of(state: FitState) -> Tables | None:
    """Return the tables of a fit that has no rows."""
    return state.remembered.get("tables")


def without_rows(state: FitState, count: int | None = None) -> FitState:
    """Work out the tables, and let go of the rows. If those are a sample, `count` were fitted."""
    if tables_of(state) is not None:
        return state
    count = count or state.problem.count
    bare = replace(
        state,
        labels=Withheld(None),
        trials=_withheld(state.trials, count),
        recipe=state.recipe.without_rows(local_linear),
    )
    problem = withheld_problem(state.problem, count)
    return with_tables(bare, problem, _estimates(state.inference), _tabulate(state))


def with_tables(
    state: FitState, problem: Problem, estimates: Estimates, tables: Tables
) -> FitState:
    """Put each table where a result would keep it once it had been derived."""
    rows = Withheld(problem.count)

    def inference_of(own: Estimates, covariances: tuple[Covariance, ...]) -> Inference:
        fit = FitWithoutRows(problem, own, tables.curve_edfs)
        fit.knowing(predictor=rows, leverage=rows, edf=tables.edf)
        inference = Inference(fit, state.readout, state.cov_type)
        inference._whole.update(enumerate(covariances))
        vars(inference).update(dispersion=tables.dispersion, dof=tables.dof, corrected=inference)
        return inference

    inference = inference_of(estimates, tables.covariances)
    if tables.corrected is not None:
        vars(inference)["corrected"] = inference_of(tables.corrected[0], tables.corrected[1:])
    state = replace(state, fit=inference.fit)
    vars(state)["inference"] = inference
    state.remembered.update(tables=tables, summary=tables.summary, verdicts=tables.verdicts)
    for number, pair in enumerate(zip(tables.shown_levels, tables.supports, strict=True)):
        state.remembered.update({f"shown levels {number}": pair[0], f"support {number}": pair[1]})
        state.remembered[f"gaps {number}"] = tables.gaps[number]
    state.remembered["aliases"] = tables.aliases
    return state


def _withheld(values: Any, count: int) -> Any:
    return None if values is None else Withheld(count)


def withheld_problem(problem: Problem, count: int) -> Problem:
    """Return a model with stand-ins for `count` rows."""
    rows: Any = Withheld(count)

    def bare(block: ColumnBlock) -> ColumnBlock:
        return replace(block, columns=(rows,) * len(block.columns))

    terms = (
        replace(term, indexes=(rows,) * len(term.indexes), block=bare(term.block), weights=rows)
        for term in problem.terms
    )
    randoms = (replace(t, codes=rows, column=_withheld(t.column, count)) for t in problem.randoms)
    return replace(
        problem,
        response=rows,
        weights=rows,
        offset=_withheld(problem.offset, count),
        groups=_withheld(problem.groups, count),
        terms=tuple(terms),
        constants=bare(problem.constants),
        randoms=tuple(randoms),
        serial=problem.serial and replace(problem.serial, times=rows, series=None),
    )


def _estimates(inference: Inference) -> Estimates:
    """Tabulate the curves, and keep of the smoothers only what does not lie on the old nodes."""

    def bare(smoother: Blend | Prior) -> Blend | Prior:
        if isinstance(smoother, Prior):
            return replace(smoother, factor=np.zeros((0, 0)), spread=None, bands=None)
        return Blend(smoother.smoothings, smoother.weights.mean(axis=1, keepdims=True))

    estimates = inference.fit.estimates
    return replace(
        estimates,
        plans=tuple(tuple(map(bare, plan)) for plan in estimates.plans),
        curves=tuple(tabulate_curves(inference, n) for n in range(len(estimates.curves))),
    )


def _tabulate(state: FitState) -> Tables:
    inference, fit, numbers = state.inference, state.fit, range(len(state.terms))
    degrees = [
        max(smoother.degree for smoother in plan)
        for plan, label in zip(fit.estimates.plans, state.terms, strict=True)
        if not label.is_surface
    ]
    highest, corrected = min(HIGHEST_DERIVATIVE, *degrees) if degrees else 0, None
    if degrees and inference.corrected is not inference:
        (covariance,) = tabulate_errors(inference.corrected, range(1))
        corrected = _estimates(inference.corrected), covariance
    return Tables(
        edf=fit.edf,
        curve_edfs=tuple(map(fit.curve_edfs, numbers)),
        dispersion=inference.dispersion,
        dof=inference.dof,
        deviance=float(likelihood.deviances(state).sum()),
        null_deviance=likelihood.null_deviance(state.problem),
        aic=likelihood.akaike(state),
        covariances=tabulate_errors(inference, range(highest + 1)),
        corrected=corrected,
        verdicts=curve_verdicts(state, EVERY_NULL),
        summary=_summary(state),
        shown_levels=tuple(shown_levels(state, number) for number in numbers),
        supports=tuple(support(state, n) if state.terms[n].is_surface else None for n in numbers),
        gaps=tuple(gaps(state, number) for number in numbers),
        aliases=aliases(state),
        left_out=left_out_total(state),
    )


def _summary(state: FitState) -> Summary:
    """Summarise under blank labels, since the notes name the rows that stand out."""
    blank = replace(state, labels=pd.Index(np.zeros(state.problem.count, dtype=np.int8)))
    vars(blank)["inference"] = state.inference
    blank.remembered["verdicts"] = curve_verdicts(state, EVERY_NULL)

    def unlabelled(notes: Remarks) -> Remarks:
        items = (re.sub(r" \(labelled [0, .]*\)", "", item) for item in notes.items)
        return replace(notes, items=tuple(items))

    sections = summarise(blank)._sections
    return Summary(tuple(unlabelled(one) if isinstance(one, Remarks) else one for one in sections))
