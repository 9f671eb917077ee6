"""A problem with one curve, seen as that curve's local likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

from ..arrays import Floats
from ..model.problem import Problem
from ..model.terms import NO_COLUMNS
from .fits import Smoother


@dataclass(frozen=True)
class LocalProblem(Problem):
    """One smooth term, whose curves hold their own levels."""

    @cached_property
    def smoother(self) -> Smoother:
        """The local likelihood, with the offset alone beside it."""
        return self.smoother_with(self.offset)

    def smoother_with(self, offset: Floats | None) -> Smoother:
        """Return the local likelihood, given all else as `offset`."""
        term = self.terms[0]
        sort = term.layout.sort
        arrays = (sort(self.fitted_response), None if offset is None else sort(offset))
        return Smoother(term.layout, term.kernel, self.glm, *arrays, self.units, self.settings)

    def sorted(self, offset: Floats | None) -> "LocalProblem":
        """Return the plain problem in the order of the index, given all else as `offset`."""
        term = self.terms[0]
        sort = term.layout.sort
        return replace(
            self,
            response=sort(self.response),
            weights=term.layout.weights,
            offset=None if offset is None else sort(offset),
            groups=None if self.groups is None else sort(self.groups),
            terms=(term.sorted,),
            constants=NO_COLUMNS,
        )


def localised(problem: Problem) -> LocalProblem:
    """View a problem as a local one, keeping whatever has been computed."""
    if isinstance(problem, LocalProblem):
        return problem
    local = object.__new__(LocalProblem)
    vars(local).update(vars(problem))
    return local
