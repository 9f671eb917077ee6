"""Where clusters are too few for the errors that rest on them."""

import numpy as np

from ..formula.records import INTERCEPT
from ..formula.tables.coercion import listing
from ..inference.sampling import Inference, residual_design_dof
from ..penalised.glm_influence import as_penalised
from .subject import Subject

# With fewer equal clusters, a 5% test rejects over 7.5% of the time: by Cox's robust error, which
# has no correction, and by a sandwich that is only rescaled.
FEWEST_FOR_COX, FEWEST_FOR_RESCALED = 40, 30
# With fewer, tests of curves and a survey's tests miss their level.
VERY_FEW = 12
# Under this, Bell and McCaffrey's approximation errs either way (Tipton, 2015).
FEWEST_DOF = 4.0
BY_MODEL = "A random effect such as (1 | id) in place of the groups needs fewer."


def few_clusters(subject: Subject) -> list[str]:
    """Warn where clustered tests will miss their level."""
    problem = subject.fit.problem
    if subject.strata is not None:
        return _of_survey(subject)
    if subject.cov_type != "cluster" or problem.groups is None:
        return []
    totals = np.bincount(problem.groups, problem.weights)
    worth = float(totals.sum() ** 2 / (totals @ totals))
    if worth + 0.5 > (FEWEST_FOR_COX if problem.family.has_baseline else FEWEST_FOR_RESCALED):
        return []
    unequal = f", worth {worth:.0f} of equal size," if worth < len(totals) - 1 else ""
    clusters = f"{len(totals):,} clusters{unequal}"
    if not subject.bias_reduced:
        cure = BY_MODEL if problem.family.has_baseline else "gam() corrects them for that."
        return [
            f"{clusters} are too few for these robust errors, which come out too small, above all "
            f"for a term that is constant within clusters. {cure}"
        ]
    errors = Inference(
        as_penalised(subject.fit), subject.assembly.readout, "cluster", bias_reduced=True
    )
    pairs = zip(errors.readout.names, errors.constants_dof, strict=True)
    names = [
        name for name, dof in pairs if dof < FEWEST_DOF - 0.05 and not name.endswith(INTERCEPT)
    ]
    doubtful = [f"{listing(names)}, with under {FEWEST_DOF:.0f} degrees of freedom"] * bool(names)
    doubtful += ["the curves"] * (bool(problem.terms) and worth < VERY_FEW)
    return [
        f"{clusters} are too few to be sure of the tests and limits of "
        f"{', and of '.join(doubtful)}. They may err either way. {BY_MODEL}"
    ] * bool(doubtful)


def _of_survey(subject: Subject) -> list[str]:
    assert subject.strata is not None
    dof = subject.strata.dof
    if dof + 1 < VERY_FEW:
        return [
            f"The clusters of the survey are too few, with {dof} degrees of freedom. Its errors "
            "are those of svyglm, which then come out too small for a term that is constant within "
            "clusters."
        ]
    if residual_design_dof(subject.fit.problem, subject.strata) < 1:
        return [
            f"The model has more constant terms than the survey's {dof} degrees of freedom, so "
            f"svyglm would give no p-values. Tests and limits use those {dof}, which suits only "
            "terms that vary within clusters."
        ]
    return []
