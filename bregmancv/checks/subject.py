"""What every check is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..assembly.problem import Assembly
from ..dependence.rows import Rows
from ..formula.design import Design
from ..model.clusters import Strata
from ..model.fit import Fit
from ..selection.choice import Choice
from ..selection.criteria import Scoring

# Describes a fit on the first rows of a Dask frame, unless those would mislead.
LeadingRows = Callable[[Fit], Rows | None]


@dataclass(frozen=True, eq=False)
class FormulaPart:
    """One formula of a model, assembled by itself."""

    design: Design
    assembly: Assembly
    # What begins a message about it, unless it is for the location.
    where: str = ""


@dataclass(frozen=True, eq=False)
class Subject:
    """A finished fit, and what it was made from."""

    fit: Fit
    design: Design
    assembly: Assembly
    formulas: Sequence[FormulaPart]
    # The table that the design was read from. For a Dask frame, that is the sample.
    table: Any
    choices: Sequence[Choice]
    scoring: Scoring
    # For a Dask frame.
    leading_rows: LeadingRows | None
    cov_type: str
    bias_reduced: bool
    # Those of a survey.
    strata: Strata | None
    # Whether the rows are copies, made by their frequencies.
    repeated: bool

    @property
    def by_priors(self) -> bool:
        """Whether no term has local polynomials."""
        return all(request.priors for request in self.assembly.requests)

    @property
    def cure(self) -> str:
        """What to try if the fit has broken down."""
        if self.by_priors:
            return "Simplify the model, or limit its curves with k=."
        return "Fit it with gam(), or use a larger bandwidth."


# Words its warnings, or raises an error.
Check = Callable[[Subject], list[str]]
