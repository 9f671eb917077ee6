"""A model of censored times, on plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, Self

import numpy as np

from ..arrays import Floats, Ints, per_row
from ..errors import BregmanCVError
from ..families.family import ModelFamily
from ..families.links import LOG
from ..families.losses import POISSON_DEVIANCE, Loss
from ..formula import Axis
from ..model.problem import Problem
from ..model.terms import NO_COLUMNS, Term
from ..terms.quantiles import summarise_index
from .risk_sets import RiskSets, find_risk_sets


@dataclass(frozen=True)
class RelativeHazard(ModelFamily):
    """To whatever reads a link or a dispersion, a relative hazard is a Poisson rate."""

    is_glm, has_baseline = False, True

    @property
    def label(self) -> str:
        """Its name."""
        return self.name

    def checked_loss(self, loss: Loss, name: str, y: Floats) -> Loss:
        """Refuse all but the partial likelihood."""
        if loss is not self.loss:
            raise BregmanCVError(
                "A Cox model is scored by its partial likelihood alone. Leave out loss=, or see "
                "concordance."
            )
        return loss

    def check_distribution(self) -> NoReturn:
        """Refuse: the distribution of a time rests on the baseline too."""
        raise BregmanCVError(
            "This cox family states no distribution of the response, so it has no parameters, "
            "quantiles, z-scores or full likelihood. Use predict(type='survival')."
        )


COX = RelativeHazard("cox", POISSON_DEVIANCE, LOG, LOG.means, fixed_scale=True)

# A curve in time needs events at so many different times.
FEWEST_EVENT_TIMES = 3


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row is at risk in (start, stop], and ends in an event or is censored."""

    start: Floats | None
    stop: Floats
    event: Floats
    strata: Ints | None
    # Beside competing causes, whether each row ends in any.
    any_event: Floats | None = None

    @property
    def node_times(self) -> Floats:
        """The times that place the nodes of a curve: the events', or if those are too few, all."""
        own = self.stop[np.flatnonzero(self.event)]
        if self.any_event is None or len(np.unique(own)) >= FEWEST_EVENT_TIMES:
            return own
        return self.stop[np.flatnonzero(self.any_event)]

    def of_cause(self, events: Floats) -> "FollowUp":
        """Count only some of the events, and the others as censored."""
        return replace(self, event=events, any_event=self.event)

    @cached_property
    def risk_sets(self) -> RiskSets:
        """Who is at risk at each event."""
        return find_risk_sets(self.start, self.stop, self.event, self.strata)

    def take(self, rows: Ints) -> "FollowUp":
        """Keep some rows."""
        optional = self.start, self.strata, self.any_event
        start, strata, any_event = (None if one is None else one[rows] for one in optional)
        return FollowUp(start, self.stop[rows], self.event[rows], strata, any_event)


@dataclass(frozen=True, kw_only=True)
class SurvivalProblem(Problem):
    """The response is the event. There is no intercept, and the constant columns are centred."""

    follow_up: FollowUp
    # The index of this name is time itself, which runs while a row is at risk.
    time_name: str
    axis: Axis
    # The prior precision of each raw constant. It is 0 unless the constant has no finite estimate.
    ridge: Floats
    # The whitened constants to start from.
    pilot_constants: Floats | None = None

    @property
    def causes(self) -> list["SurvivalProblem"]:
        """The model of each kind of event."""
        return [self]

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

    def unfitted(self) -> Self:
        """Return the model as a search of these rows would start from it."""
        return self.with_nodes_at_events()

    def describe_groups(self, groups: Ints) -> list[Floats]:
        """Take the largest values, which stay the same however time is cut into rows."""
        arrays = (self.response, self.follow_up.stop, *(per_row(term.index) for term in self.terms))
        largest = np.full((len(arrays), groups.max() + 1), -np.inf)
        for by_group, values in zip(largest, arrays, strict=True):
            np.maximum.at(by_group, groups, values)
        return list(largest)

    def without_terms(self) -> Self:
        """Return the model that has the baseline and any offset alone."""
        bare = replace(self, terms=(), randoms=(), constants=NO_COLUMNS, pilot_constants=None)
        return replace(bare, ridge=np.zeros(0))

    def with_nodes_at_events(self) -> Self:
        """Describe time by its events alone, since only they say anything of a curve along it."""
        for term in self.terms:
            if (axis := self.time_axis(term)) is not None:
                indexes = list(term.indexes)
                indexes[axis] = self.causes[self.owner(term)].follow_up.node_times
                term.set_summaries(tuple(map(summarise_index, indexes, term.periods)))
        return self
