"""From a fit to a tree. Its names are the format's, and stay when those of the classes change."""

from typing import Any

import numpy as np

from ...families.catalogue import describe_family
from ...families.losses import loss_name
from ...formula import Axis, encode_index, encode_value
from ...model.estimates import Blend, Prior, Smoothing
from ...model.serial import Serial
from ...model.terms import ColumnBlock
from ...selection.choice import Choice
from ..distributions.state import JointState
from ..state import FitState
from ..survival.state import SurvivalState
from .curves import describe_curves, describe_kind
from .distributions import describe_distribution
from .document import OPAQUE, Arrays, Tree
from .rowless import tables_of
from .rowless_format import describe_tables
from .survival import describe_survival


def encode(state: FitState) -> Tree:
    """Describe a fit with its rows, or with the tables that take their place."""
    tables = tables_of(state)
    described = tables and describe_tables(tables)
    tree = {**describe_model(state), "data": _data(state), "tables": described}
    if isinstance(state, JointState):
        # Its section has the family, and an offset for each predictor.
        del tree["family"]
        tree["distribution"], tree["data"]["offset"] = describe_distribution(state), None
    if isinstance(state, SurvivalState):
        del tree["family"]
        tree["survival"] = describe_survival(state)
    return tree


def describe_model(state: FitState) -> Tree:
    """Describe all but what has a value for each row."""
    problem, family, settings = state.problem, state.problem.family, state.problem.settings
    return {
        "formula": state.formula,
        "recipe": _foreign(*state.recipe.state()),
        "response": {"name": state.response_name, "positive_level": state.positive_level},
        "family": {OPAQUE: describe_family(family), "means": family.means},
        "rows": {
            "used": problem.count,
            "missing": state.rows_missing,
            "zero_weight": state.rows_zero_weight,
        },
        "settings": {
            "preset": state.preset,
            "cov_type": state.cov_type,
            "solver": settings.solver,
            "evaluation": settings.evaluation,
            "tol": settings.tol,
            "tol_given": settings.tol_given,
            "max_iter": settings.max_iter,
            "progress": None if settings.progress is None else bool(settings.progress),
        },
        "scoring": _scoring(state),
        "curves_centred": problem.additive,
        "terms": [_term(state, number) for number in range(len(state.terms))],
        "constants": _constants(state),
        "randoms": _randoms(state),
        "random_correlations": state.fit.estimates.correlations,
        "effects_at_mode": state.fit.estimates.at_mode,
        "serial": problem.serial and _serial(problem.serial),
        "converged": state.fit.estimates.converged,
        "notes": state.notes,
    }


def _foreign(meta: Any, arrays: Arrays) -> Tree:
    return {OPAQUE: meta, "arrays": {name: np.asarray(array) for name, array in arrays.items()}}


def _data(state: FitState) -> Tree:
    problem = state.problem
    return {
        "labels": _foreign(*encode_index(state.labels)) if state.recipe.has_rows else None,
        "response": problem.response,
        "trials": state.trials,
        "weights": problem.weights,
        "offset": problem.offset,
        "groups": problem.groups,
        "terms": [{"indexes": t.indexes, "columns": t.block.columns} for t in problem.terms],
        "constants": problem.constants.columns,
        "randoms": [{"codes": term.codes, "column": term.column} for term in problem.randoms],
        "times": problem.serial and problem.serial.times,
        "series": problem.serial and problem.serial.series,
        "predictor": state.fit.predictor,
        "leverage": state.fit.leverage,
    }


def _serial(serial: Serial) -> Tree:
    return {name: getattr(serial, name) for name in ("label", "step", "correlation", "share")}


def _scoring(state: FitState) -> Tree:
    scoring = state.scoring
    return {
        "criterion": scoring.criterion,
        "loss": "deviance"
        if scoring.loss is state.problem.family.loss
        else loss_name(scoring.loss),
        "penalty_factor": scoring.penalty_factor,
        "design": scoring.design,
        "marginal": scoring.marginal,
        "seed": scoring.resampling.seed,
        "resamples": scoring.resampling.count,
        "n_jobs": scoring.resampling.n_jobs,
    }


def _columns(block: ColumnBlock) -> Tree:
    basis = block.basis
    return {
        "names": block.names,
        "intercept": basis.intercept,
        "shift": basis.shift,
        "whitening": basis.matrix,
    }


def _term(state: FitState, number: int) -> Tree:
    label, term, estimates = state.terms[number], state.problem.terms[number], state.fit.estimates
    return {
        "label": label.label,
        "indexes": list(map(_index, label.variables, label.axes)),
        "columns": _columns(term.block),
        "kernel": term.kernel.name,
        **describe_kind(term.kind),
        "by_level": term.by_level,
        "smoothers": list(map(_smoother, estimates.plans[number])),
        "choices": list(map(_choice, state.choices_of(number))),
        "curves": describe_curves(estimates.curves[number]),
        "levels": state.readout.levels[number],
        "centred": state.readout.centred[number],
    }


def _index(variable: str, axis: Axis) -> Tree:
    return {
        "variable": variable,
        "kind": axis.kind,
        "origin": axis.origin,
        "zone": axis.tz,
        "unit": axis.unit,
        "period": axis.period,
        "cycle": axis.cycle,
    }


def _polynomial(one: Smoothing) -> Tree:
    return {"size": one.size, "degree": one.degree, "span": one.nearest, "aspect": one.aspect}


def _smoother(smoother: Blend | Prior) -> Tree:
    if isinstance(smoother, Prior):
        return {
            "kind": "prior",
            "factor": smoother.factor,
            "precision_bands": smoother.bands,
            "spread": smoother.spread,
            "shares": smoother.shares,
            "inflation": smoother.inflation,
        }
    return {
        "kind": "local polynomials and trend" if smoother.exact_trend else "local polynomials",
        "polynomials": list(map(_polynomial, smoother.smoothings)),
        "weights": smoother.weights,
        "widths": smoother.widths,
        "ridges": smoother.ridges,
        "spread": smoother.spread,
    }


def _choice(choice: Choice) -> Tree:
    return {
        "polynomial": _polynomial(choice.smoothing),
        "scores": choice.table,
        "method": choice.method,
        "end": choice.end,
        "relative": choice.relative,
    }


def _constants(state: FitState) -> Tree:
    return {
        "columns": _columns(state.problem.constants),
        "sources": state.sources,
        "terms": state.constant_terms,
        "values": state.fit.estimates.constants,
        "reported_names": state.readout.names,
        "to_reported": state.readout.constants,
    }


def _randoms(state: FitState) -> list[Tree]:
    estimates = state.fit.estimates
    each = zip(
        state.randoms, state.problem.randoms, estimates.effects, estimates.penalties, strict=True
    )
    return [
        {
            "label": label.label,
            "variable": label.variable,
            "levels": {OPAQUE: list(map(encode_value, label.levels))},
            "column": label.name,
            "correlated_with_last": term.joined,
            "effects": effects,
            "penalty": penalty,
        }
        for label, term, effects, penalty in each
    ]
