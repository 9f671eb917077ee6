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
