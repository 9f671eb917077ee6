"""The variances of random effects, by the restricted marginal likelihood.

Each update is that of Fellner and Schall: a variance is the effects' sum of squares over their
degrees of freedom. Outside the Gaussian family the likelihood is Laplace's approximation, as in
lme4 and mgcv, so the update allows for the rows' information moving with the effects.
"""

import numpy as np

from ..arrays import Floats
from ..nodes.design import Gram, NodeDesign
from .system import Absorbed, System

UPDATES = 40
# The change in a term's degrees of freedom, as a share of them plus one, at which to stop.
SETTLED = 1e-4
# A variance is held between these multiples of the noise in one level's mean.
LEAST_RATIO, MOST_RATIO = 1e-8, 1e10
# Updates shrink geometrically, and their sum is taken at once up to this many times the last.
MOST_LEAP, LONGEST_LEAP = 30.0, 3.0


def level_information(design: NodeDesign, gram: Gram) -> Floats:
    """Return each random term's mean information about one level."""
    if not design.random:
        return np.zeros(0)
    return _by_term(design, gram.levels.diagonal()) / [part.size for part in design.random]


def _by_term(design: NodeDesign, values: Floats) -> Floats:
    return np.add.reduceat(values, np.cumsum([0, *(part.size for part in design.random[:-1])]))


def effect_edfs(system: System) -> Floats:
    """Return each random term's degrees of freedom, less what the other terms could supply."""
    absorbed = system.absorbed
    shared = np.einsum("lk,lk->l", absorbed.loading @ system.operator, absorbed.loading)
    free = 1 - absorbed.inverse.ridge * (absorbed.inverse.diagonal + shared)
    return _by_term(absorbed.design, free)


def information_drift(absorbed: Absorbed, predictor: Floats) -> Floats | None:
    """Return the slope of the effects' log determinant in each coefficient, through the weights."""
    design = absorbed.design
    problem, step = design.problem, 1e-4
    if problem.family.form == "linear":
        return None
    steps = step * (1.0 if problem.family.link.unitless else np.abs(predictor) + 1e-300)
    rates = problem.information(predictor + steps) - problem.information(predictor - steps)
    return design.sums(absorbed.inverse.forms(design.level_rows) * rates / (2 * steps))


def update_variances(system: System, sums: Floats, squares: float, drift: Floats | None) -> System:
    """Return the system at the best variances, given the working response's sum of `squares`."""
    design, gram = system.absorbed.design, system.absorbed.whole
    problem, typical = design.problem, np.log(level_information(design, gram))
    bounds = typical - np.log(MOST_RATIO), typical - np.log(LEAST_RATIO)
    before = None
    for _ in range(UPDATES):
        absorbed, coefficients = system.absorbed, system.solve(sums)
        penalties, effects = np.array(absorbed.penalties), coefficients[design.constants.stop :]
        edfs, scale = effect_edfs(system).clip(1e-12), 1.0
        if not problem.family.fixed_scale:
            spent = edfs.sum() + np.einsum("ij,ji->", system.operator, absorbed.gram)
            left = squares - coefficients @ (2 * sums - gram.times(coefficients))
            scale = max(left, 1e-14 * squares, 1e-300) / max(problem.count - spent, 1.0)
        pull = edfs
        if drift is not None:
            answer = system.solve(drift)[design.constants.stop :]
            pull = np.maximum(edfs + penalties * _by_term(design, answer * effects), edfs / 4)
        now = np.log(penalties)
        wanted = np.log(scale * pull / (_by_term(design, effects**2) + 1e-300))
        step = leap = wanted.clip(*bounds) - now
        if before is not None:
            falling = (before[1] - step) / np.where(now == before[0], np.inf, now - before[0])
            leap = step / falling.clip(1 / MOST_LEAP, 2.0)
            leap = np.where(falling == 0, step, leap.clip(-LONGEST_LEAP, LONGEST_LEAP))
            leap = np.where(np.abs(step) > LONGEST_LEAP, step, leap)
        if (np.abs(leap) * edfs < SETTLED * (1 + edfs)).all() and (step > -0.01).all():
            break
        before = now, step
        penalties = np.exp((now + leap).clip(*bounds))
        system = System(Absorbed(design, gram, tuple(penalties.tolist())), system.pieces)
    return system
