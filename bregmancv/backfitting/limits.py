"""What local polynomials could not do for a model, in the user's words."""

import numpy as np

from ..errors import BregmanCVError
from ..model.terms import Term
from .fit import AdditiveFit
from .surfaces import neighbours_are_alike

# In standard errors: the gap between a surface and direct local fits that deserves a warning.
WARNED_GAP = 1.0
# Random effects that vary so many times more than the whole predictor are cancelling a curve.
CANCELLING = 10.0

UNSETTLED = (
    "The search for the bandwidths did not settle, so they may not be the best. Give them in the "
    "formula, or fit the model with gam."
)


def _named(term: Term) -> str:
    kind = "curve along" if len(term.variables) == 1 else "surface over"
    return f"The {kind} {' and '.join(map(repr, term.variables))}"


def term_warnings(
    fit: AdditiveFit, number: int, searched: bool, unresolved: bool, gap: float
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
    return messages


def refuse_runaway(fit: AdditiveFit) -> None:
    """Refuse a fit whose curves and random effects are both huge, and cancel."""
    problem, effects = fit.problem, fit.estimates.effects
    if not (problem.terms and effects):
        return
    pairs = zip(problem.randoms, effects, strict=True)
    random_part = sum(term.loads * own[term.codes] for term, own in pairs)
    whole = fit.predictor if problem.offset is None else fit.predictor - problem.offset
    noise = np.sqrt(problem.units.noise / problem.units.information)
    if np.std(random_part) > CANCELLING * max(float(np.std(whole)), noise):
        raise BregmanCVError(
            "Local polynomials cannot tell this model's curves from its random effects, which can "
            "make the same shapes. Fit it with gam."
        )
