"""From a fit to a tree. Its names are the format's, and stay when those of the classes change."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ...families.catalogue import describe_family
from ...families.losses import loss_name
from ...formula import Axis, encode_index, encode_value
from ...model.estimates import Blend, Prior, Smoothing
from ...model.joint import JointProblem
from ...model.serial import Serial
from ...model.terms import ColumnBlock
from ...selection.choice import Choice
from ...selection.criteria import Scoring
from ..record import Fitted
from .curves import describe_curves, describe_kind
from .distributions import describe_distribution
from .document import OPAQUE, Arrays, Omitted, Tree
from .rowless_format import describe_tables
from .survival import describe_survival


def encode(state: Fitted) -> Tree:
    """Describe a fit with its rows, or with the tables that take their place."""
    tables = state.tables and describe_tables(state.tables)
    tree = {**describe_model(state), "data": _data(state), "tables": tables}
    if state.family.is_glm:
        family = state.model.glm
        tree["family"] = {OPAQUE: describe_family(family), "means": family.means}
    if state.family.has_baseline:
        tree["survival"] = describe_survival(state)
    if isinstance(state.model, JointProblem):
        # Its section has an offset for each predictor.
        tree["distribution"], tree["data"]["offset"] = describe_distribution(state), None
    if state.rows is not None and (whole := state.rows.fit.whole_data) is not None:
        tree["sample"] = {"unsampled": state.rows.unsampled, "whole_data": asdict(whole)}
    return tree | {key: value for key, value in _weighting(state).items() if value is not None}


def _weighting(state: Fitted) -> Tree:
    """Describe what only some fits have. Cox's own section has its unit."""
    rows, unit = state.rows, state.model.weight_unit
    return {
        "bias_reduced": state.bias_reduced or None,
        "weight_unit": None if unit == 1 or state.family.has_baseline else unit,
        "weights_count": state.model.weights_count or None,
        "strata": rows and rows.strata and asdict(rows.strata),
        "copies": rows and rows.copies,
    }


def describe_model(state: Fitted) -> Tree:
    """Describe all but what has a value for each row."""
    problem, settings = state.model, state.model.settings
    return {
        "formula": state.formula,
        "recipe": _foreign(*state.recipe.state()),
        "response": {"name": state.response_name, "positive_level": state.positive_level},
        "rows": {
            "used": state.count,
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
        "random_correlations": state.estimates.correlations,
        "effects_at_mode": state.estimates.at_mode,
        **({"binding": list(state.estimates.binding)} if state.estimates.binding else {}),
        "serial": problem.serial and _serial(problem.serial),
        "converged": state.estimates.converged,
        "notes": state.notes,
    }


def _foreign(meta: Any, arrays: Arrays) -> Tree:
    return {OPAQUE: meta, "arrays": {name: np.asarray(array) for name, array in arrays.items()}}


def _data(state: Fitted) -> Tree:
    """Describe the rows. Without them, each vector that there would be is marked as omitted."""
    rows, none = state.rows, np.zeros(0)
    problem = state.model if rows is None else rows.fit.problem
    vectors = {
        "response": problem.values,
        "trials": rows.trials if rows else none if state.has_trials else None,
        "weights": problem.weights,
        "offset": problem.offset,
        "groups": problem.groups,
        "terms": [{"indexes": t.indexes, "columns": t.block.columns} for t in problem.terms],
        "constants": problem.constants.columns,
        "randoms": [{"codes": term.codes, "column": term.column} for term in problem.randoms],
        "times": problem.serial and problem.serial.times,
        "series": problem.serial and problem.serial.series,
        "predictor": rows.fit.predictor if rows else none,
        "leverage": rows.fit.leverage if rows else none,
    }
    if rows is None:
        return {"labels": None, **_omitted(vectors, state.count)}
    return {"labels": _foreign(*encode_index(rows.labels)), **vectors}


def _omitted(value: Any, count: int) -> Any:
    if isinstance(value, dict):
        return {key: _omitted(item, count) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_omitted(item, count) for item in value]
    return None if value is None else Omitted(count)


def _serial(serial: Serial) -> Tree:
    return {name: getattr(serial, name) for name in ("label", "step", "correlation", "share")}


def _scoring(state: Fitted) -> Tree:
    scoring = state.scoring
    return {
        "criterion": scoring.criterion,
        "loss": "deviance" if scoring.loss is state.family.loss else loss_name(scoring.loss),
        "penalty_factor": scoring.penalty_factor,
        "design": scoring.design,
        "marginal": scoring.marginal,
        "seed": scoring.resampling.seed,
        "resamples": scoring.resampling.count,
        "n_jobs": scoring.resampling.n_jobs,
    } | ({} if scoring.requests is None else _requests(scoring))


def _requests(scoring: Scoring) -> Tree:
    requests = [asdict(request) for request in scoring.requests or ()]
    return {"requests": requests, "searches_again": scoring.searches_again}


def _columns(block: ColumnBlock) -> Tree:
    basis = block.basis
    return {
        "names": block.names,
        "intercept": basis.intercept,
        "shift": basis.shift,
        "whitening": basis.matrix,
    }


def _term(state: Fitted, number: int) -> Tree:
    label, term, estimates = state.terms[number], state.model.terms[number], state.estimates
    return {
        "label": label.label,
        "indexes": list(map(_index, label.variables, label.axes)),
        "columns": _columns(term.block),
        "kernel": term.kernel.name,
        **describe_kind(term.kind),
        **({"multiplier": term.variables[-1]} if term.variables != label.variables else {}),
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
        **({"levels": {OPAQUE: list(axis.levels)}} if axis.levels else {}),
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


def _constants(state: Fitted) -> Tree:
    return {
        "columns": _columns(state.model.constants),
        "sources": state.sources,
        "terms": state.constant_terms,
        "values": state.estimates.constants,
        "reported_names": state.readout.names,
        "to_reported": state.readout.constants,
    }


def _randoms(state: Fitted) -> list[Tree]:
    estimates = state.estimates
    each = zip(
        state.randoms, state.model.randoms, estimates.effects, estimates.penalties, strict=True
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
            **({"shifts": np.array(term.shifts)} if term.shifts else {}),
            **(
                {"curve": {**vars(label.curve), "frequency": term.frequency}} if label.curve else {}
            ),
        }
        for label, term, effects, penalty in each
    ]
