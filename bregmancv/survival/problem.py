"""A model of censored times, on plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import Floats, Ints
from ..families import resolve_family
from ..formula import Axis
from ..model.problem import Problem
from ..model.terms import Term
from ..terms.quantiles import summarise_index
from .risk_sets import RiskSets, find_risk_sets

# To whatever reads a link or a dispersion, a relative hazard is a Poisson rate.
COX = replace(resolve_family("poisson", None), name="cox")


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row is at risk in (start, stop], and ends in an event or is censored."""

    start: Floats | None
    stop: Floats
    event: Floats
    strata: Ints | None

    @cached_property
    def risk_sets(self) -> RiskSets:
        """Who is at risk at each event."""
        return find_risk_sets(self.start, self.stop, self.event, self.strata)

    def take(self, rows: Ints) -> "FollowUp":
        """Keep some rows."""
        start, strata = (None if one is None else one[rows] for one in (self.start, self.strata))
        return FollowUp(start, self.stop[rows], self.event[rows], strata)


@dataclass(frozen=True, kw_only=True)
class SurvivalProblem(Problem):
    """The response is the event. There is no intercept, and the constant columns are centred."""

    follow_up: FollowUp
    # The index of this name is time itself, which runs while a row is at risk.
    time_name: str
    axis: Axis
    # The prior precision of each raw constant. It is 0 unless the constant has no finite estimate.
    ridge: Floats
    # The weight of one row's worth of information. Sampling weights may come in any unit.
    weight_unit: float = 1.0
    # The whitened constants to start from.
    pilot_constants: Floats | None = None

    def time_axis(self, term: Term) -> int | None:
        """Return which of a term's indexes is time, if any is."""
        return term.variables.index(self.time_name) if self.time_name in term.variables else None

    @property
    def proportional(self) -> bool:
        """Whether no hazard ratio changes with time."""
        return all(self.time_axis(term) is None for term in self.terms)

    @property
    def implicit_curves(self) -> set[tuple[str, str]]:
        """The baseline is the intercept's curve in time."""
        return {(self.time_name, "Intercept")}

    def take(self, rows: Ints) -> Self:
        """Return the same model on some of the rows."""
        return replace(super().take(rows), follow_up=self.follow_up.take(rows))

    def with_nodes_at_events(self) -> Self:
        """Describe time by its events alone, since only they say anything of a curve along it."""
        follow_up = self.follow_up
        for term in self.terms:
            if (axis := self.time_axis(term)) is not None:
                indexes = list(term.indexes)
                indexes[axis] = follow_up.stop[np.flatnonzero(follow_up.event)]
                vars(term)["summaries"] = tuple(map(summarise_index, indexes, term.periods))
        return self
