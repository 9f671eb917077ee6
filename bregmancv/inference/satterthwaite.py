"""Degrees of freedom where a covariance rests on estimated variances and correlations.

Satterthwaite's rule gives a variance v the degrees of freedom ``2 v^2 / var(v)``. Here var(v) is
by the delta method, from the average information of the restricted likelihood.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Floats
from ..model.covariance import Covariance, RandomErrors
from ..model.equation import Equation
from ..model.estimates import Estimates
from ..model.problem import Problem

# Effects with fewer degrees of freedom than this have a variance of zero, which is taken as known.
AT_ZERO = 1e-3


def dispersion_dof(problem: Problem, count: int) -> float:
    """Return the degrees of freedom of the dispersion, were its ratios to the variances known."""
    return np.inf if problem.known_scale else max(count - len(problem.constants.names), 1)


def satterthwaite(covariance: Covariance, forms: Callable[[Floats], Floats], dof: float) -> Floats:
    """Return the degrees of freedom of the variances that `forms` reads from a matrix."""
    variances = np.maximum(forms(covariance.matrix), 1e-300)
    squares = ((forms(change) / variances) ** 2 for change in covariance.changes)
    relative = sum(squares, np.full(len(variances), 2 / dof))
    return np.maximum(2 / np.maximum(relative, 1e-12), 1.0)


def with_estimated_variances(covariance: Covariance, fit: Equation, dof: float) -> Covariance:
    """Add what the random effects' variances change. `dof` is that of the dispersion."""
    if (random := covariance.random) is None:
        return covariance
    changes, of_levels = _changes(covariance.matrix, random, fit.problem, fit.estimates, dof)
    random = random if random.changes else replace(random, changes=of_levels)
    return replace(covariance, random=random, changes=covariance.changes + changes)


def _directions(random: RandomErrors, problem: Problem, estimates: Estimates) -> list[Floats]:
    """List a basis for the changes in one level's covariance, but for variances of zero."""
    whole, found = estimates.level_covariance, []
    for terms in problem.random_blocks:
        block = [n for n in terms if not problem.randoms[n].frequency]
        # The rougher functions of random curves rise and fall together.
        rough = np.diag(whole.diagonal() * np.isin(np.arange(len(whole)), [*{*terms} - {*block}]))
        spent = sum(
            estimates.effects[n] @ estimates.effects[n] / whole[n, n] for n in terms[len(block) :]
        )
        found += [rough] if spent > AT_ZERO * random.scale else []
        root = np.linalg.cholesky(whole[np.ix_(block, block)])
        standard = np.linalg.solve(root, np.array([estimates.effects[term] for term in block]))
        edfs, axes = np.linalg.eigh(standard @ standard.T / random.scale)
        loads = np.zeros((len(block), len(whole)))
        loads[:, block] = (root @ axes).T
        # The edfs rise. At a perfect correlation, the line that the effects lie on can still turn.
        places = combinations_with_replacement(range(len(block)), 2)
        pairs = [(loads[a], loads[b]) for a, b in places if edfs[b] > AT_ZERO]
        found += [(np.outer(one, other) + np.outer(other, one)) / 2 for one, other in pairs]
    return found


def _changes(
    matrix: Floats, random: RandomErrors, problem: Problem, estimates: Estimates, dof: float
) -> tuple[tuple[Floats, ...], tuple[Floats, ...]]:
    """Return what one standard error does to the covariance, and to that of a level's effects."""
    directions = _directions(random, problem, estimates) if random.scale > 0 else []
    if not directions:
        return (), ()
    inverse, scale = random.inverse, random.scale
    within = [replace(inverse, precision=direction).penalise for direction in directions]
    residuals = inverse.penalise(np.concatenate(estimates.effects))
    variates = np.column_stack([times(residuals) for times in within])
    shrunk, response = inverse.penalise(variates), random.loading @ matrix / scale
    explained = inverse.solve(shrunk) + response @ (random.loading.T @ shrunk)
    # The dispersion's own estimate falls as a variance rises.
    falls = residuals @ variates / (scale * dof)
    information = shrunk.T @ (variates - explained) / scale
    information -= np.outer(falls, residuals @ variates / scale)
    sizes = np.sqrt(np.abs(information.diagonal()) + 1e-300)
    values, vectors = np.linalg.eigh(information / sizes / sizes[:, None] / 2)
    # Variances that cannot be told apart matter only through their sum.
    errors = (vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])).T / sizes
    loads, level = inverse.penalise(response), estimates.level_covariance
    of_matrix = [
        scale * loads.T @ times(loads) - f * matrix for times, f in zip(within, falls, strict=True)
    ]
    of_level = [scale * (one - fall * level) for one, fall in zip(directions, falls, strict=True)]
    return tuple(np.tensordot(errors, of_matrix, 1)), tuple(np.tensordot(errors, of_level, 1))
