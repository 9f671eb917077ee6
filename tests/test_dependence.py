import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bregmancv as bcv
from bregmancv.dependence import Index, Rows, dependence_warning
from bregmancv.engine.model import predict_rows
from bregmancv.engine.problem import Term
from bregmancv.formula import build_design
from bregmancv.formula.tables import as_series, open_table


def rows_of(fit, formula, data):
    """Describe a fit to the check."""
    design, table = build_design(formula, data, context={}, smoother=None), open_table(data)
    problem, predictor = fit._state.problem, fit._state.fit.predictor

    def residuals(at):
        mean = problem.family.mean(predictor[at])
        scale = np.sqrt(problem.weights[at] / problem.family.variance(mean))
        return (problem.response[at] - mean) * scale, problem.family.slope(predictor[at]) * scale

    def curve(name, at):
        def held(block):
            return replace(block, columns=tuple(np.full(len(at), c.mean()) for c in block.columns))

        unused = np.ones(len(at))
        terms = tuple(
            Term(s.index[at if s.variable == name else 0 * at], held(t.block), t.kernel, unused)
            for s, t in zip(design.smooths, problem.terms, strict=True)
        )
        new = replace(problem, response=unused, weights=unused, offset=None, terms=terms)
        return predict_rows(problem, fit._state.fit, replace(new, constants=held(new.constants)))

    smooths = {smooth.variable: smooth for smooth in design.smooths}
    covariates = {name: smooth.index for name, smooth in smooths.items()}
    for block in (design.constants, *(smooth.columns for smooth in design.smooths)):
        covariates.update(zip(block.names, block.values, strict=True))
    covariates.pop("Intercept", None)
    return Rows(
        data=data,
        column=lambda name: as_series(table.column(name)),
        names=list(table.keys),
        positions=design.positions,
        rows_given=design.rows_given,
        response=design.response,
        predictor=predictor,
        indexes=tuple(
            Index(name, smooth.index, smooth.axis.kind != "number", partial(curve, name))
            for name, smooth in smooths.items()
        ),
        covariates=covariates,
        residuals=residuals,
    )


def smooth_glm(formula, data, family="gaussian", **options):
    """Fit, and then check the rows."""
    fit = bcv.smooth_glm(formula, data, family, **options)
    if "groups" not in options and (message := dependence_warning(rows_of(fit, formula, data))):
        warnings.warn(message, bcv.BregmanCVWarning, stacklevel=2)
    return fit
