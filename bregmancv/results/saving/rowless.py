"""A fit without its rows. What it can still answer is worked out beforehand, as tables."""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...engines import resume
from ...inference.hypotheses.verdicts import EVERY_NULL
from ...inference.sampling import Inference
from ...local.auxiliary import local_linear
from ...model.estimates import Blend, Estimates, Prior
from ...survival.baseline import estimate_baselines
from ..joint_tests.terms import term_tests
from ..predictions.estimable import aliases
from ..quality import likelihood
from ..quality.error import left_out_total
from ..record import Fitted, Tables
from ..summary.sections import fresh_summary
from ..survival.model import concordances, cox_influence, robust_baselines_of
from ..terms.gaps import gaps
from ..terms.levels import shown_levels
from ..terms.support import support
from ..terms.tables import curve_verdicts
from .tabulation import reading_at, tabulate_curves, tabulate_errors

# Errors are kept for the curves and for their slopes. Each order takes a whole matrix.
HIGHEST_DERIVATIVE = 1

# In a file without rows, each mean of the risk sets stands for about this many events. Those of
# single events would differ by the rows that left between them.
POOLED_EVENTS = 5


def without_rows(state: Fitted) -> Fitted:
    """Work out the tables, unless it has them, and let go of the rows."""
    if state.tables is None:
        tables = _tabulate(state, state.problem.weights)
        state = replace(state, estimates=_estimates(state.from_rows), tables=tables)
    return without_sample(state)


def without_sample(state: Fitted) -> Fitted:
    """Let go of any rows that a fit keeps beside its tables."""
    if state.tables is None or state.rows is None:
        return state
    return replace(state, recipe=state.recipe.without_rows(local_linear), rows=None)


def with_sample(state: Fitted, unsampled: Floats, prior: Floats) -> Fitted:
    """Tabulate a fit to partitions, and keep of its sample only what averages need."""
    rows, estimates = state.all_rows(), _estimates(state.from_rows)
    fit = replace(resume(state.problem, estimates), whole_data=rows.fit.whole_data)
    sample = replace(rows, fit=fit.knowing(leverage=rows.fit.leverage), unsampled=unsampled)
    return replace(state, estimates=estimates, tables=_tabulate(state, prior), rows=sample)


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


def _tabulate(state: Fitted, prior: Floats) -> Tables:
    """Derive the tables from rows whose own weights are `prior`. A sample's count for more."""
    inference, fit, numbers = state.from_rows, state.fit, range(len(state.terms))
    degrees = [
        max(smoother.degree for smoother in plan)
        for plan, label in zip(fit.estimates.plans, state.terms, strict=True)
        if not label.is_surface
    ]
    highest, corrected = min(HIGHEST_DERIVATIVE, *degrees) if degrees else 0, None
    # Averages over a sample have a corrected band even where there are only surfaces.
    if (degrees or fit.whole_data) and inference.corrected is not inference:
        (covariance,) = tabulate_errors(inference.corrected, range(1))
        corrected = _estimates(inference.corrected), covariance
    tables = Tables(
        edf=fit.edf,
        curve_edfs=tuple(map(fit.curve_edfs, numbers)),
        dispersion=inference.dispersion,
        dof=inference.dof,
        deviance=likelihood.deviance(state),
        null_deviance=likelihood.null_deviance(state),
        aic=likelihood.akaike(state),
        covariances=tabulate_errors(inference, range(highest + 1)),
        corrected=corrected,
        verdicts=curve_verdicts(state, EVERY_NULL),
        summary=fresh_summary(state, named=False),
        shown_levels=tuple(shown_levels(state, number) for number in numbers),
        supports=tuple(support(state, n) if state.terms[n].is_surface else None for n in numbers),
        gaps=tuple(gaps(state, number) for number in numbers),
        aliases=aliases(state),
        left_out=left_out_total(state),
        term_tests=term_tests(state),
        scatter=likelihood.scatter_of_rows(state, prior) if state.family.is_glm else None,
    )
    if not state.family.has_baseline:
        return tables
    grids, robust = tables.covariances[0].grids, robust_baselines_of(state)
    if robust is not None:
        reading = reading_at(inference.covariance(), grids)
        robust = replace(robust, with_coefficients=robust.with_coefficients @ reading.T)
    baselines = estimate_baselines(cox_influence(state), grids, POOLED_EVENTS)
    return replace(
        tables, baselines=baselines, concordances=concordances(state), robust_baselines=robust
    )
