"""The head of the summary: what was fitted, and to which rows."""

import numpy as np

from ...arrays import Floats
from ...families.links import LOGIT
from ...families.losses import loss_name
from ...model.clusters import Strata
from ..quality.likelihood import family_params
from ..record import Fitted
from ..survival.model import cox_influence, event_levels
from .numerals import brief, counted
from .rendering import Facts


def model_facts(state: Fitted) -> Facts:
    """Describe the formula, the family, the rows and the kind of errors."""
    problem = state.problem
    rows = [("Formula", state.formula), *_family(state)]
    if state.positive_level is not None and not state.family.has_baseline:
        rows.append(("Response", f"{state.response_name} is 1 for {state.positive_level}"))
    rows.append(("Rows", _rows_used(state)))
    if state.family.has_baseline:
        rows.append(("Events", _events(state)))
        strata = cox_influence(state).likelihood.problem.follow_up.strata
        rows += [] if strata is None else [("Strata", f"{int(strata.max()) + 1:,}")]
    if state.family.is_censored:
        rows.append(("Censoring", _censoring(problem.response)))
    if (design := state.all_rows().strata) is not None:
        rows.append(("Survey", _survey(design, problem.weights, state.inference.dof)))
    elif problem.groups is not None:
        rows.append(("Groups", f"{int(problem.groups.max()) + 1:,}"))
    covariance = "model-based" if state.cov_type == "model" else f"robust ({state.cov_type})"
    rows.append(("Covariance", covariance + ", bias-reduced" * state.bias_reduced))
    if problem.settings.solver != "newton":
        rows.append(("Solver", problem.settings.solver))
    return Facts("", tuple(rows))


def _family(state: Fitted) -> list[tuple[str, str]]:
    family, levels = state.family, list(map(str, state.family.levels))
    if family.has_baseline:
        return [
            (
                "Family",
                f"cox{' for each cause' * bool(family.outputs)}, with Efron's method for ties",
            )
        ]
    if family.is_quantile:
        return [("Family", family.label)]
    if family.has_thresholds:
        model = (
            "proportional odds" if family.link_of(0) is LOGIT else f"{family.link_of(0).name} link"
        )
        named = f"{family.name} ({model}: a positive effect means a higher level)"
        return [("Family", named), ("Levels", " < ".join(levels))]
    if levels:
        named = f"{family.name} (log odds of each level against {levels[0]})"
        return [("Family", named), ("Levels", ", ".join(levels))]
    if not family.is_glm:
        fixed = {name: f" = {brief(value)}" for name, value in family_params(state).items()}
        each = (f"{p.name}{fixed.get(p.name, '')} ({p.link.name} link)" for p in family.parameters)
        return [("Family", family.name), ("Parameters", ", ".join(each))]
    detail = f" ({loss_name(family.loss)} loss)" if state.model.glm.is_bregman else ""
    for name, value in family.shapes.items():
        detail = f" ({name} {brief(value)}, {'estimated' if family.estimated else 'fixed'})"
    return [("Family", f"{family.name}{detail}, {family.link.name} link")]


def _events(state: Fitted) -> str:
    counts, levels = np.bincount(state.problem.response.astype(int)), event_levels(state)
    if not levels:
        return f"{counts[1]:,}"
    causes = ", ".join(f"{n:,} {cause}" for n, cause in zip(counts[1:], levels[1:], strict=True))
    return f"{causes}; {counts[0]:,} censored, as {levels[0]!r}"


def _censoring(limits: Floats) -> str:
    low, high, entry = limits.T
    kinds = {
        "exact": low == high,
        "on the right": np.isinf(high),
        "on the left": np.isinf(low),
        "in intervals": np.isfinite(high - low) & (low < high),
    }
    text = ", ".join(f"{rows.sum():,} {kind}" for kind, rows in kinds.items() if rows.any())
    return text + f"; {(entry > 0).sum():,} enter late" * bool((entry > 0).any())


def _survey(design: Strata, weights: Floats, dof: float) -> str:
    within = f" in {len(design.sizes):,} strata" * (len(design.sizes) > 1)
    worth = f"weights worth {weights.sum() ** 2 / (weights @ weights):,.0f} equal rows"
    return f"{counted(len(design.of_clusters), 'cluster')}{within}; {worth}; {dof:,.0f} df"


def _rows_used(state: Fitted) -> str:
    causes = (("missing values", state.rows_missing), ("zero weight", state.rows_zero_weight))
    dropped = [f"{count:,} dropped for {cause}" for cause, count in causes if count]
    text = ", ".join([f"{state.count:,} used", *(dropped or ["none dropped"])])
    whole = state.fit.whole_data
    return text + (f"; {whole.passes} passes over {whole.partitions:,} partitions" if whole else "")
