"""What local polynomials could not do for a model, in the user's words."""

import numpy as np

from ..model.problem import Term
from ..selection.criteria import APPROXIMATE, Scoring
from .fit import AdditiveFit
from .surfaces import neighbours_are_alike

# In standard errors: the gap between a surface and direct local fits that deserves a warning.
WARNED_GAP = 1.0

UNSETTLED = (
    "The search for the bandwidths did not settle, so they may not be the best. Give them in the "
    "formula, or fit the model with gam."
)


def _named(term: Term) -> str:
    kind = "curve along" if len(term.variables) == 1 else "surface over"
    return f"The {kind} {' and '.join(map(repr, term.variables))}"


def term_warnings(
    fit: AdditiveFit, number: int, scoring: Scoring, searched: bool, unresolved: bool, gap: float
) -> list[str]:
    """List one term's warnings. `gap` is between its nodes' fit and direct local fits."""
    problem, term, messages = fit.problem, fit.problem.terms[number], []
    # With groups or random effects, the user has said why neighbours are alike.
    independent = problem.groups is None and not problem.randoms
    if searched and not unresolved and len(term.indexes) > 1 and independent:
        unresolved = neighbours_are_alike(fit.design.blocks[number], *fit.iterate.rows)
    if unresolved:
        messages.append(
            f"{_named(term)} is too smooth: the data show finer structure than local polynomials "
            "can resolve in this model, and its band does not allow for that. Fit it with gam."
        )
    elif gap > WARNED_GAP:
        messages.append(
            f"{_named(term)} is about {gap:.1f} standard errors from the local fits that its "
            "bandwidth asks for, as its nodes cannot follow the rows more closely. Fit it with gam."
        )
    empirical = APPROXIMATE.get(scoring.criterion, (0.0, False))[1]
    if empirical and fit.widths(number, np.asarray(term.index[:1])) is None:
        messages.append(
            f"{_named(term)} has no empirical degrees of freedom, which are for one bandwidth "
            f"along an index with two ends. So criterion={scoring.criterion!r} used the model's "
            "own, and Control(design=) has no effect. Leave the criterion out."
        )
    return messages
