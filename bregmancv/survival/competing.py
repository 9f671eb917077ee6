"""Competing risks: Cox's model for the hazard of each cause, with the others counted as censored.

The partial likelihood is a product over the causes, which share no coefficient. So each is fitted
alone, and the fits are then laid side by side. Their errors are correlated only if they are robust.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NoReturn, Self

import numpy as np

from ..arrays import Floats
from ..families.base import Parameter
from ..families.densities import Density
from ..families.links import LOG
from ..families.losses import Loss
from ..model.estimates import Estimates
from ..model.joint import JointProblem
from ..model.problem import Problem
from .problem import COX, SurvivalProblem


def _no_distribution(*_: Any) -> NoReturn:
    COX.check_distribution()


class Causes(Density):
    """A relative hazard for each cause. A response is 0 if censored, or its cause's number."""

    name, loss, has_baseline = COX.name, COX.loss, True
    check_distribution = derivatives = information = distribution = _no_distribution  # type: ignore[assignment]

    def __init__(self, events: Sequence[Any]) -> None:
        """`events` has the level that means censored, and then the causes."""
        self.events = tuple(events)
        self.parameters = tuple(Parameter(str(cause), LOG) for cause in events[1:])

    @property
    def outputs(self) -> tuple[Any, ...]:
        """The causes."""
        return self.events[1:]

    @property
    def output_name(self) -> str:
        return "cause"

    @property
    def has_events(self) -> bool:
        return True

    def prefix(self, number: int) -> str:
        return f"{self.parameters[number].name}: "

    def place(self, name: str) -> None:
        """A cause that is called "scale" is none."""

    def start(self, y: Floats, weights: Floats) -> list[float]:
        return [0.0] * len(self.parameters)

    def expectation(self, predictors: Sequence[Floats]) -> Floats:
        return self.parameters[0].natural(np.array(np.broadcast_arrays(*predictors)))

    def checked_loss(self, loss: Loss, name: str, y: Floats) -> Loss:
        return COX.checked_loss(loss, name, y)


@dataclass(frozen=True, kw_only=True)
class CompetingProblem(SurvivalProblem, JointProblem):
    """Its `follow_up` has an event of any cause."""

    family: Causes

    @cached_property
    def causes(self) -> list[SurvivalProblem]:
        """The model of each cause."""
        return [self.cause(number) for number in range(len(self.predictors))]

    def cause(self, number: int) -> SurvivalProblem:
        """Return the model of one cause."""
        single, parts = self.singles[number], self.predictors[number]
        events, pilot = 1.0 * (self.response == number + 1), self.pilot_constants
        if (key := f"follow-up {number}") not in vars(self.follow_up):
            # Its risk sets then serve every model of these rows.
            vars(self.follow_up)[key] = self.follow_up.of_cause(events)
        return single.as_a(
            SurvivalProblem,
            response=events,
            groups=self.groups,
            family=COX,
            terms=tuple(term for term in self.terms if self.owner(term) == number),
            weight_unit=self.weight_unit,
            weights_count=self.weights_count,
            follow_up=vars(self.follow_up)[key],
            time_name=self.time_name,
            axis=self.axis,
            ridge=self.ridge[parts.constants],
            pilot_constants=None if pilot is None else pilot[parts.constants],
        )

    @property
    def implicit_curves(self) -> set[tuple[str, str]]:
        """Each baseline is the curve in time of its cause's intercept."""
        prefixes = map(self.family.prefix, range(len(self.predictors)))
        return {(self.time_name, f"{prefix}Intercept") for prefix in prefixes}

    def unfitted(self) -> Self:
        """Return the model as a search of these rows would start from it."""
        return self.with_nodes_at_events()

    def without_terms(self) -> Self:
        """Return the model that has the baselines and any offset alone."""
        bare, none = super().without_terms(), range(0)
        empty = (replace(one, terms=none, constants=none, randoms=none) for one in self.layout)
        layout = tuple(replace(one, basis=bare.constants.basis) for one in empty)
        return replace(bare, layout=layout)


def _constraint_counts(problem: Problem, estimates: Estimates) -> list[int]:
    """Count the constraints of each term's shape."""
    pairs = zip(problem.terms, estimates.curves, strict=True)
    return [term.width * len(term.kind.constraints(own.grid)) for term, own in pairs]


def joined(causes: Sequence[Problem], each: Sequence[Estimates]) -> Estimates:
    """Lay the causes' estimates side by side."""
    from scipy.linalg import block_diag

    counts = (sum(_constraint_counts(*pair)) for pair in zip(causes, each, strict=True))
    firsts = zip(accumulate(counts, initial=0), each, strict=False)
    correlations = [one.correlations for one in each if one.correlations is not None]
    return Estimates(
        plans=tuple(plan for one in each for plan in one.plans),
        curves=tuple(curves for one in each for curves in one.curves),
        constants=np.concatenate([one.constants for one in each]),
        converged=all(one.converged for one in each),
        effects=tuple(effects for one in each for effects in one.effects),
        penalties=tuple(penalty for one in each for penalty in one.penalties),
        correlations=block_diag(*correlations) if correlations else None,
        binding=tuple(first + row for first, one in firsts for row in one.binding),
    )


def by_cause(problem: Problem, estimates: Estimates) -> list[Estimates]:
    """Take them apart again. Cox's model of one event is its own one cause."""
    firsts, each = [0, *accumulate(_constraint_counts(problem, estimates))], []
    for parts in problem.predictors:
        terms, randoms = (slice(own.start, own.stop) for own in (parts.terms, parts.randoms))
        rows, shared = range(firsts[terms.start], firsts[terms.stop]), estimates.correlations
        each.append(
            replace(
                estimates,
                plans=estimates.plans[terms],
                curves=estimates.curves[terms],
                constants=estimates.constants[parts.constants],
                effects=estimates.effects[randoms],
                penalties=estimates.penalties[randoms],
                correlations=None if shared is None else shared[randoms, randoms],
                binding=tuple(row - rows.start for row in estimates.binding if row in rows),
            )
        )
    return each
