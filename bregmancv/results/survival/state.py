"""The state of Cox's model. Functions of a state that differ for it are registered on this type."""

from dataclasses import dataclass
from typing import cast

from ...survival.problem import SurvivalProblem
from ..state import FitState

# The names under which a state remembers what a file without rows must hold too.
BASELINE, CONCORDANCE = "baseline", "concordance"


@dataclass(frozen=True, eq=False)
class SurvivalState(FitState):
    """A finished fit to censored times."""

    @property
    def problem(self) -> SurvivalProblem:
        """What was fitted."""
        return cast(SurvivalProblem, self.fit.problem)

    def family_name(self) -> str:
        """Name the family in a few words."""
        return "cox"

    def counts(self) -> dict[str, int]:
        """Count the events too, unless the rows were not saved."""
        events = {"Events": int(self.problem.response.sum())} if self.recipe.has_rows else {}
        return events | super().counts()

    def in_time(self, number: int) -> bool:
        """Tell whether a term runs along the time."""
        return self.problem.time_name in self.terms[number].variables
