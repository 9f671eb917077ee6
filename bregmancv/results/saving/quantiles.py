"""The section of a saved fit that only a model of quantiles has."""

from dataclasses import asdict, fields

from ...families.quantile import ORDERINGS, Quantile, Quantiles
from ...model.problem import Problem
from ...quantile.problem import QuantileProblem, SmoothedLoss
from .document import Tree
from .parts import Part


def describe_quantiles(problem: QuantileProblem) -> Tree:
    """Describe the probabilities, and how each one's loss was smoothed."""
    family = problem.family
    return {
        "probabilities": list(family.probabilities),
        "listed": bool(family.outputs),
        "unit": family.unit,
        "ordering": family.ordering,
        "smoothed": [{k: float(v) for k, v in asdict(loss).items()} for loss in problem.smoothed],
        "spreads": problem.spreads,
    }


def read_quantile_family(saved: Part) -> Quantiles:
    """Read the family."""
    listed = saved["listed"].flag()
    each = [part.number() for part in saved["probabilities"].each(None if listed else 1)]
    asked = Quantile(each if listed else each[0])
    return Quantiles(asked, saved["unit"].positive(), saved["ordering"].text(ORDERINGS))


def read_quantile_problem(saved: Part, problem: Problem) -> QuantileProblem:
    """Add the smoothed losses to a joint problem."""
    smoothed = tuple(
        SmoothedLoss(*(part[field.name].positive() for field in fields(SmoothedLoss)))
        for part in saved["smoothed"].each(len(problem.predictors))
    )
    spreads = saved["spreads"].maybe(Part.finite, problem.count)
    saved["spreads"].require(not problem.count if spreads is None else (spreads > 0).all())
    return problem.as_a(QuantileProblem, spreads=spreads, smoothed=smoothed)
