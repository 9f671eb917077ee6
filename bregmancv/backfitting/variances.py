"""The variances of random effects, by the restricted marginal likelihood.

Fellner and Schall's update sets a term's variance to ``u'u / edf``: its effects' sum of squares
over their degrees of freedom. That converges slowly, so Newton's method finds its fixed point, in
the logarithm of each penalty (the dispersion over the variance). Outside the Gaussian family the
likelihood is Laplace's approximation, as in lme4 and mgcv, so the update allows for the rows'
information moving with the effects.
"""

import numpy as np

from ..arrays import Floats
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, NodeDesign
from .system import System

UPDATES = 20
# The change in a term's degrees of freedom, as a share of them plus one, at which to stop.
SETTLED = 1e-4
# A variance is held between these multiples of the noise in one level's mean.
LEAST_RATIO, MOST_RATIO = 1e-8, 1e10
# Newton's step is at most so many times the plain update, and moves a logarithm by at most so much.
MOST_GAIN, LONGEST_STEP = 30.0, 3.0
# The change in a logarithm by which derivatives are found.
NUDGE = 0.01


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
    if problem.glm.form == "linear":
        return None
    steps = step * (1.0 if problem.glm.link.unitless else np.abs(predictor) + 1e-300)
    rates = problem.information(predictor + steps) - problem.information(predictor - steps)
    return design.sums(absorbed.inverse.forms(design.level_rows) * rates / (2 * steps))


def least_dispersion(system: System, effects: Floats, edfs: Floats | None = None) -> float:
    """Return the dispersion at which no term's variance passes its bound.

    Where the levels leave next to no noise, it is the noise that gives way, and not their variance.
    """
    design, gram = system.absorbed.design, system.absorbed.whole
    edfs = effect_edfs(system) if edfs is None else edfs
    variances = _by_term(design, effects**2) / edfs.clip(1e-12)
    return float((variances * level_information(design, gram)).max() / MOST_RATIO)


def _fellner_schall(
    system: System, sums: Floats, squares: float, drift: Floats | None
) -> tuple[Floats, Floats]:
    """Return the logarithms of the penalties after one plain update, and the terms' edf."""
    absorbed, design = system.absorbed, system.absorbed.design
    problem, coefficients = design.problem, system.solve(sums)
    effects = coefficients[design.constants.stop :]
    edfs, scale = effect_edfs(system).clip(1e-12), 1.0
    if not problem.glm.fixed_scale:
        spent = edfs.sum() + np.einsum("ij,ji->", system.operator, absorbed.gram)
        residual = squares - coefficients @ (2 * sums - absorbed.whole.times(coefficients))
        scale = max(residual, 1e-14 * squares, 1e-300) / max(problem.count - spent, 1.0)
        scale = max(scale, least_dispersion(system, effects, edfs))
    adjusted = edfs
    if drift is not None:
        moved = system.solve(drift)[design.constants.stop :]
        adjusted = edfs + np.array(absorbed.penalties) * _by_term(design, moved * effects)
        adjusted = np.maximum(adjusted, edfs / 4)
    return np.log(scale * adjusted / (_by_term(design, effects**2) + 1e-300)), edfs


def update_variances(system: System, sums: Floats, squares: float, drift: Floats | None) -> System:
    """Return the system at the best variances, given the working response's sum of `squares`."""
    design, gram = system.absorbed.design, system.absorbed.whole
    typical = np.log(level_information(design, gram))
    bounds = typical - np.log(MOST_RATIO), typical - np.log(LEAST_RATIO)

    def at(logs: Floats) -> System:
        return System(Absorbed(design, gram, tuple(np.exp(logs).tolist())), system.smoothers)

    def plain_update(system: System) -> tuple[Floats, Floats]:
        wanted, edfs = _fellner_schall(system, sums, squares, drift)
        return wanted.clip(*bounds) - np.log(system.absorbed.penalties), edfs

    identity = np.eye(len(typical))
    slopes, last, longest = identity, np.zeros(len(typical)), np.full(len(typical), LONGEST_STEP)
    for _ in range(UPDATES):
        logs, (plain, edfs) = np.log(system.absorbed.penalties), plain_update(system)
        remaining = np.abs(np.linalg.solve(slopes, plain))
        # A variance near zero has no degrees of freedom to show that it is still growing.
        if (remaining * edfs < SETTLED * (1 + edfs)).all() and (plain > -0.01).all():
            break
        if np.abs(plain).max() > LONGEST_STEP:
            system = at(logs + plain)
            continue
        nudged = np.array([plain_update(at(logs + NUDGE * unit))[0] for unit in identity])
        slopes = (plain - nudged).T / NUDGE
        slopes += max(1 / MOST_GAIN - np.linalg.eigvals(slopes).real.min(), 0.0) * identity
        step = np.linalg.solve(slopes, plain)
        # Overshooting shortens the steps that follow, so that they cannot cycle.
        longest[step * last < 0] /= 2
        last = step.clip(-longest, longest)
        system = at((logs + last).clip(*bounds))
    return system
