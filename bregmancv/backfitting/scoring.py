"""Local scoring: expand the likelihood about the fit, solve that on the nodes, and repeat.

With the rows' scores ``s`` and information ``W`` at the coefficients ``x``, the summed working
responses are ``b = B's + G x``, and the next coefficients are ``A b``. No objective is being
lowered, so a step is only cut back where it would ruin the deviance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import CHUNK, Floats, chunks
from ..families.checks import is_binary
from ..model.bounds import inside_bounds, working_rows
from ..model.estimates import Curves, Estimates, Plan
from ..model.solvers import LOWER_BOUND_ITERATIONS, NEWTON_ITERATIONS
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram, NodeDesign
from ..progress import track
from .smoothers import SmootherBlock, make_smoothers, plans_of
from .system import System
from .variances import information_drift, level_information, update_variances

# In standard errors, over all coefficients together. The last step is taken too, so what is left
# is far less. Where rows are read from cells, further digits would be lost in that.
FINEST_TOL, BINNED_TOL = 1e-4, 3e-2
# An iteration that runs out this near its end has converged, unless the caller asked for more.
NEAR_ENOUGH = 0.1
# The one-step solver takes its single step from a fit this near.
ONE_STEP_TOL = 1.0
# The root mean square change in the rows' information that calls for new smoothers.
STALE = 0.01
# After so many sets of smoothers within so many standard errors of the end, windows keep their
# widths, so that the iteration can settle.
MOST_WIDENINGS, NEARLY_THERE = 8, 10.0
# Enough to make even a wild step harmless: the last one tried is taken, whatever it does.
HALVINGS = 64
# On a scale with no units. A mean that overshoots by more costs little, and is slow to come back.
LONGEST_STEP = 5.0


@dataclass(frozen=True, eq=False)
class Iterate:
    """Coefficients, and the rows' scores and information there."""

    design: NodeDesign
    coefficients: Floats
    penalties: tuple[float, ...] = ()

    @cached_property
    def predictor(self) -> Floats:
        """Each row's linear predictor."""
        return self.design.predictor(self.coefficients)

    @cached_property
    def rows(self) -> tuple[Floats, ...]:
        """Each row's score and information."""
        return working_rows(self.design.problem, self.predictor)

    @cached_property
    def squares(self) -> Floats:
        """Each row's squared score."""
        return self.rows[0] ** 2

    @cached_property
    def score(self) -> Floats:
        """The score of every coefficient."""
        return self.design.sums(self.rows[0])

    @cached_property
    def pearson(self) -> float:
        """The sum of squared Pearson residuals."""
        score, information = self.rows
        return float(np.einsum("n,n->", score, score / np.maximum(information, 1e-300)))

    @cached_property
    def dispersion(self) -> float:
        """The noise in the scores over their information, with no allowance for what was fitted."""
        problem, (score, information) = self.design.problem, self.rows
        if not (problem.glm.fixed_scale or problem.units.event):
            return self.pearson / problem.count
        # Pearson's statistic is ruled by any one event that the fit thought all but impossible.
        return float(np.einsum("n,n->", score, score) / max(information.sum(), 1e-300))

    @cached_property
    def least_scale(self) -> float:
        """Below this, a dispersion is rounding error or a sign of separation."""
        problem = self.design.problem
        if not problem.glm.fixed_scale:
            can_separate = problem.units.event and is_binary(problem.response)
            return (0.05 if can_separate else 1e-14) * problem.units.noise
        mean_weight = float(problem.weights.mean())
        return mean_weight if is_binary(problem.response) else min(problem.units.noise, mean_weight)

    @property
    def scale(self) -> float:
        """The dispersion against which steps and windows are measured."""
        return max(self.dispersion, self.least_scale)

    @cached_property
    def deviance(self) -> float:
        """Twice the loss, less a constant."""
        problem, predictor = self.design.problem, self.predictor

        def summed(rows: slice) -> float:
            inside = problem.glm.clip(inside_bounds(problem, predictor[rows]))
            half, score, information = problem.glm.derivatives(
                problem.fitted_response[rows], inside
            )
            beyond = predictor[rows] - inside
            each = 2 * half + beyond * (information * beyond - 2 * score)
            return float((problem.weights[rows] * each).sum())

        return sum(problem.each(summed, chunks(problem.count, 2 * CHUNK)))

    @cached_property
    def without_constants(self) -> Floats:
        """The coefficients without the constants, which every solution reproduces."""
        coefficients = self.coefficients.copy()
        coefficients[self.design.constants] = 0.0
        return coefficients

    def working(self, gram: Gram) -> tuple[Floats, float]:
        """Return the sums of the working response, less the constants, and its sum of squares."""
        sums = self.score + gram.times(self.without_constants)
        return sums, self.pearson + float(self.without_constants @ (sums + self.score))

    def forget_rows(self) -> None:
        """Free the arrays over the rows, which are made again if they are wanted."""
        for name in ("predictor", "rows", "squares"):
            vars(self).pop(name, None)


def first_iterate(design: NodeDesign) -> Iterate:
    """Start from the GLM of the constants alone."""
    coefficients = np.zeros(design.places[-1].stop)
    if design.problem.constants.columns:
        coefficients[design.constants] = design.problem.pilot.coefficients[0]
    return Iterate(design, coefficients)


def is_stale(iterate: Iterate, held: Floats | None, limit: float = STALE) -> bool:
    """Tell whether the rows' information has moved from that `held`, by more than `limit`."""
    if held is None or iterate.design.problem.glm.form == "linear":
        return held is None
    some = slice(None, None, len(held) // 50_000 + 1)
    now, held = iterate.rows[1][some], held[some]
    squared_change = ((now - held) ** 2 / (now + held + 1e-300)).sum()
    return bool(squared_change > limit**2 * held.sum() / 2)


def absorb(iterate: Iterate, gram: Gram) -> Absorbed:
    """Eliminate the random effects. At first each is taken to be as large as its own noise."""
    typical = tuple(level_information(iterate.design, gram).tolist())
    return Absorbed(iterate.design, gram, iterate.penalties or typical)


def with_variances(iterate: Iterate, system: System) -> System:
    """Estimate the variances of any random effects."""
    if not iterate.design.random:
        return system
    drift = information_drift(system.absorbed, iterate.predictor)
    return update_variances(system, *iterate.working(system.absorbed.whole), drift)


def step_of(iterate: Iterate, system: System) -> tuple[Floats, float]:
    """Return the step to a system's solution, and its length in standard errors."""
    gram = system.absorbed.whole
    step = system.solve(iterate.working(gram)[0]) - iterate.without_constants
    return step, float(np.sqrt(abs(step @ gram.times(step)) / iterate.scale))


def furthest(iterate: Iterate, reached: Iterate) -> float:
    """Return the most that any row's linear predictor moves, or 0 where that has units."""
    family = iterate.design.problem.glm
    if family.form == "linear" or not family.link.unitless:
        return 0.0
    before, after = iterate.predictor, reached.predictor
    return max(float(np.abs(after[rows] - before[rows]).max()) for rows in chunks(len(after)))


def advance(iterate: Iterate, system: System, step: Floats) -> Iterate:
    """Take a step, or as much of a long one as does not ruin the fit."""
    problem, penalties = iterate.design.problem, system.absorbed.penalties
    unit = 1.0 if problem.glm.link.unitless else 0.2 * abs(problem.units.level)
    harmless = problem.glm.form == "linear" or np.abs(step).max() < 0.2 * unit
    for _ in range(HALVINGS):
        reached = Iterate(iterate.design, iterate.coefficients + step, penalties)
        if harmless:
            break
        if furthest(iterate, reached) > LONGEST_STEP:
            step = step / 2
            continue
        # More smoothing may rightly raise the deviance, by about what the step's length says.
        allowed = 2 * abs(step @ system.absorbed.whole.times(step)) + iterate.scale
        promised = 2 * step @ iterate.score > allowed / 2
        if reached.deviance <= iterate.deviance + (iterate.scale if promised else allowed):
            break
        step = step / 2
    return reached


def solve(iterate: Iterate, plans: tuple[Plan, ...], known: Gram | None = None) -> Estimates:
    """Iterate to the fixed point of given smoothers. The first Gram matrix may be `known`."""
    design, settings = iterate.design, iterate.design.problem.settings
    tol, stale = _tolerances(design)
    bounded = settings.solver == "lower_bound"
    limit = settings.max_iter or (LOWER_BOUND_ITERATIONS if bounded else NEWTON_ITERATIONS)
    held, previous, pace, renewals = None, np.inf, 1.0, 0
    bound = design.gram(design.problem.weights / 4) if bounded else None
    for _ in track(range(limit), None, "Local scoring", settings.progress):
        if is_stale(iterate, held, stale):
            held, gram, known = iterate.rows[1], known or design.gram(iterate.rows[1]), None
            smoothers = make_smoothers(
                design, plans, gram.dense, iterate.scale, renewals < MOST_WIDENINGS
            )
            renewals += previous < NEARLY_THERE
            plans = plans_of(smoothers) if renewals == MOST_WIDENINGS else plans
            system = System(absorb(iterate, gram), smoothers)
        system = with_variances(iterate, system)
        step, moved = step_of(iterate, system)
        if moved <= tol:
            break
        if bound is not None:
            slow = System(Absorbed(design, bound, system.absorbed.penalties), smoothers, system)
            step = step_of(iterate, slow)[0]
        elif moved > previous:
            # With no objective to climb, steps can overshoot back and forth.
            pace = max(pace / 2, 0.1)
        else:
            pace = min(1.3 * pace, 1.0) if moved < 0.5 * previous else pace
        before, iterate, previous = iterate, advance(iterate, system, pace * step), moved
        # The caller still holds the first iterate.
        before.forget_rows()
    else:
        step = 0.0 * step
    converged = moved <= (tol if settings.max_iter or settings.tol_given else max(tol, NEAR_ENOUGH))
    return _estimates(iterate, system, iterate.coefficients + step, converged)


def _tolerances(design: NodeDesign) -> tuple[float, float]:
    """Return the step at which to stop, and the change in the information that matters."""
    settings = design.problem.settings
    if settings.solver == "one_step":
        return ONE_STEP_TOL, STALE
    if settings.tol_given:
        # Smoothers that lag behind the information would move the end by more than was asked.
        return settings.tol, min(settings.tol, STALE)
    if settings.evaluation == "exact":
        return max(settings.tol, FINEST_TOL**1.5), max(settings.tol, FINEST_TOL)
    binned = any(block.placement.corrections for block in design.blocks)
    return max(settings.tol, BINNED_TOL if binned else FINEST_TOL), STALE


def _estimates(
    iterate: Iterate, system: System, coefficients: Floats, converged: bool
) -> Estimates:
    design, absorbed = iterate.design, system.absorbed
    reduced = absorbed.reduce(iterate.working(absorbed.whole)[0])
    # The working response left out the iterate's constants.
    solution = coefficients[: len(reduced)].copy()
    solution[design.constants] -= iterate.coefficients[design.constants]
    partial = reduced[: system.size] - system.coupling @ solution
    curves = []
    for number, block in enumerate(design.blocks):
        own = [one for one in system.smoothers if one.component.number == number]
        degree = max(one.spec.degree for one in own) if len(block.grid.nodes) == 1 else 0
        taylor = [_taylor(one, degree, coefficients, partial) for one in own]
        carried = min(degree, max(one.carried for one in own))
        curves.append(Curves(block.grid, np.concatenate(taylor, axis=2), carried))
    effects = tuple(coefficients[at] for at in design.places[len(design.fixed) :])
    constants, plans = coefficients[design.constants], plans_of(system.smoothers)
    return Estimates(plans, tuple(curves), constants, converged, effects, absorbed.penalties)


def _taylor(smoother: SmootherBlock, degree: int, coefficients: Floats, partial: Floats) -> Floats:
    """Return a block's (nodes, powers, columns) coefficients, from the scores that others leave."""
    component = smoother.component
    powers = [coefficients[component.places]]
    powers += [smoother.taylor(p) @ partial[component.places] for p in range(1, degree + 1)]
    return np.reshape(powers, (degree + 1, component.width, -1)).transpose(2, 0, 1)
