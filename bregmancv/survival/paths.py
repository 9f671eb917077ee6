"""The steps by which the hazards of all causes rise, and what they do to some rows.

In step j, cause k has the hazard ``a_k = r_k h_kj``: the row's relative hazard times the baseline's
jump. With A their sum, survival falls by the factor ``exp(-A)``, and the causes share that fall in
proportion to their hazards, as in R's multi-state ``survfit``. So incidences and survival add to 1.

An outcome V at any later time has the slope ``G_kj - V`` in a_k. For survival, G is 0. For the
incidence F of cause c, with S the survival before the step, and ``p = (1 - exp(-A)) / A``,

    G_kj = F_j + S (a_c / A) (exp(-A) - p) + S p [k = c].
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from .baseline import Baseline, Steps

# An incidence or a restricted mean has a step for each time of an event, or else about this many.
MOST_STEPS = 1000


def step_times(baselines: Sequence[Baseline], times: Floats, every_event: bool) -> Floats:
    """Return the times at which steps end. Survival alone needs no step between those asked for."""
    marks = [baseline.time.edges for baseline in baselines]
    if every_event:
        events = np.unique(np.concatenate([baseline.times for baseline in baselines]))
        if len(events) > MOST_STEPS:
            even = np.linspace(0.0, events[-1], MOST_STEPS // 4)
            events = np.append(even, events[:: 4 * len(events) // MOST_STEPS])
        marks.append(events)
    ends = np.concatenate(marks)
    return np.union1d(times, ends[ends < times.max()])


@dataclass(frozen=True)
class Path:
    """The steps of one stratum in which any cause has a jump. Most arrays are (causes, steps)."""

    # The place of the time that ends each step, and the mean time of its jumps.
    ends: Ints
    times: Floats
    jumps: Floats
    variances: Floats
    cells: Ints
    # For each cause: where its own steps of the stratum lie among its `Steps`, and among these.
    own: list[slice]
    places: list[Ints]

    @classmethod
    def of(cls, each: Sequence[Steps], cells: Ints, stratum: int) -> "Path":
        """Merge the causes' steps, given each one's cell at every time that ends a step."""
        own = [steps.of_stratum(stratum) for steps in each]
        pairs = list(zip(each, own, strict=True))
        ends = np.unique(np.concatenate([steps.ends[at] for steps, at in pairs]))
        places = [ends.searchsorted(steps.ends[at]) for steps, at in pairs]
        jumps, variances, times = spread = np.zeros((3, len(each), len(ends)))
        for cause, (steps, at) in enumerate(pairs):
            spread[:, cause, places[cause]] = steps.jumps[at], steps.variances[at], steps.times[at]
        times = np.average(times, axis=0, weights=jumps) if len(ends) else np.zeros(0)
        return cls(ends, times, jumps, variances, cells[:, ends], own, places)

    def spread(self, cause: int, values: Floats) -> Floats:
        """Put a row for each of a cause's own steps in its place, with zeros at the others."""
        found = np.zeros((len(self.ends), values.shape[1]))
        found[self.places[cause]] = values
        return found

    def follow(self, risks: Sequence[Floats]) -> Floats:
        """Return the (causes, rows, steps) hazards a, given each cause's (rows, cells) risks."""
        each = zip(risks, self.cells, self.jumps, strict=True)
        return np.array([own[:, cells] * jumps for own, cells, jumps in each])


def incidence(hazards: Floats, cause: int) -> tuple[Floats, list[Floats]]:
    """Return a cause's (rows, steps) F, and G for each cause."""
    total = hazards.sum(axis=0).clip(1e-300)
    before = np.ones(total.shape)
    np.exp(-total[:, :-1].cumsum(axis=1), out=before[:, 1:])
    fall, reaching = -np.expm1(-total), before * hazards[cause] / total
    risk = (reaching * fall).cumsum(axis=1)
    shared = risk + reaching * (1 - fall - fall / total)
    return risk, [
        shared + before * fall / total if k == cause else shared for k in range(len(hazards))
    ]
