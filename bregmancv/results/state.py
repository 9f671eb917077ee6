"""Everything that a result holds. It is what `save` writes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..formula import INTERCEPT, Axis, Recipe
from ..inference.sampling import Inference
from ..model.fit import Fit
from ..model.problem import Problem
from ..model.readout import Readout
from ..selection.choice import Choice
from ..selection.criteria import Scoring

Value = TypeVar("Value")


@dataclass(frozen=True)
class TermLabel:
    """How a smooth term and its indexes are shown."""

    label: str
    variables: tuple[str, ...]
    axes: tuple[Axis, ...]

    @property
    def is_surface(self) -> bool:
        """Whether the term has two indexes."""
        return len(self.variables) > 1

    @property
    def variable(self) -> str:
        """The name of the index, or of both."""
        return ", ".join(self.variables)

    @property
    def axis(self) -> Axis:
        """The first index's axis: for a curve, the only one."""
        return self.axes[0]


@dataclass(frozen=True)
class RandomLabel:
    """How a random term and its levels are shown."""

    label: str
    variable: str
    levels: tuple[Any, ...]
    # That of its column.
    name: str


@dataclass(frozen=True, eq=False)
class FitState:
    """A finished fit, with the names under which it is shown."""

    formula: str
    response_name: str
    positive_level: str | None
    labels: pd.Index
    rows_missing: int
    rows_zero_weight: int
    trials: Floats | None
    recipe: Recipe
    terms: tuple[TermLabel, ...]
    randoms: tuple[RandomLabel, ...]
    # For each fitted constant: the number of the smooth term whose column it is, or -1; and the
    # label of its term.
    sources: tuple[int, ...]
    constant_terms: tuple[str, ...]
    fit: Fit
    readout: Readout
    scoring: Scoring
    # One for each smoother of the estimates' plans.
    choices: tuple[Choice, ...]
    cov_type: str
    preset: str
    notes: tuple[str, ...]
    # The terms that predictions leave out. A result's own state has none.
    excluded: frozenset[str] = frozenset()

    @property
    def problem(self) -> Problem:
        """What was fitted."""
        return self.fit.problem

    @cached_property
    def inference(self) -> Inference:
        """The fit's sampling errors."""
        searched = (self.choices_of(n)[0].method == "search" for n in range(len(self.terms)))
        return Inference(self.fit, self.readout, self.cov_type, tuple(searched))

    @cached_property
    def remembered(self) -> dict[str, Any]:
        """What `once` has computed."""
        return {}

    def once(self, name: str, compute: Callable[[], Value]) -> Value:
        """Compute something that is costly on first use, and keep it under `name`."""
        if name not in self.remembered:
            self.remembered[name] = compute()
        return self.remembered[name]

    def reported_places(self) -> list[int]:
        """Return the place of each reported constant among the fitted ones."""
        to_raw = self.problem.constants.basis.to_raw()
        return [int(np.abs(to_raw - row).sum(axis=1).argmin()) for row in self.readout.constants]

    def constant_owners(self) -> list[str]:
        """Label each reported constant's term. A level that curves share is a term of its own."""
        names = self.problem.constants.names
        return [
            names[place]
            if self.sources[place] >= 0 or names[place] == INTERCEPT
            else self.constant_terms[place]
            for place in self.reported_places()
        ]

    def term_names(self) -> list[str]:
        """Label the parts that add up to the linear predictor."""
        labels = [term.label for term in self.terms] + [term.label for term in self.randoms]
        return list(dict.fromkeys([*self.constant_owners(), *labels, *self.offsets(self.problem)]))

    def excludable(self) -> list[str]:
        """Label the parts that a prediction can leave out."""
        return self.term_names()

    def family_name(self) -> str:
        """Name the family in a few words."""
        return f"{self.problem.family.name} ({self.problem.family.link.name})"

    def counts(self) -> dict[str, int]:
        """Count whatever a paper reports beside the rows."""
        return {f"Levels of {term.variable}": len(term.levels) for term in self.randoms}

    def adds_to_mean(self, name: str) -> bool:
        """Tell whether a constant is in the units of the response's mean."""
        return self.problem.family.link.name == "identity"

    def in_time(self, number: int) -> bool:
        """Tell whether a term runs along the time of a survival model."""
        return False

    def means(self) -> Floats:
        """Return the fitted means."""
        return self.problem.family.mean(self.fit.predictor)

    def offsets(self, rows: Problem) -> dict[str, Floats]:
        """Name any offset of some rows."""
        return {} if rows.offset is None else {"offset": rows.offset}

    def kept_offset(self, rows: Problem) -> Floats | None:
        """Return the offset of some rows, or zeros if it is excluded."""
        return np.zeros(rows.count) if "offset" in self.excluded else rows.offset

    def link_name(self, number: int) -> str:
        """Name the scale of a term's linear predictor."""
        return self.problem.family.link.name

    def per_row(self, values: Floats, name: str) -> pd.Series:
        """Label a copy of `values` with the rows used."""
        return pd.Series(values, index=self.labels.copy(), name=name, copy=True)

    def choice_labels(self) -> list[tuple[str, int]]:
        """Name what each choice smooths, and give the number of its term."""
        labels = []
        for number, (term, plan) in enumerate(
            zip(self.terms, self.fit.estimates.plans, strict=True)
        ):
            names = self.problem.terms[number].block.names
            if len(plan) > 1:
                labels += [(f"{term.label}: {name}", number) for name in names]
            else:
                labels.append((term.label, number))
        return labels

    def is_lone_curve(self, number: int) -> bool:
        """Tell whether a term is one curve with no column to multiply, as `s(x)` is."""
        return self.problem.terms[number].block.names == (INTERCEPT,)

    def curve_names(self) -> list[tuple[int, str]]:
        """Give the number of each curve's term, and a name that tells it from the others."""
        names = []
        for number, term in enumerate(self.terms):
            where = f" in {term.label}" if len(self.terms) > 1 else ""
            for name in self.problem.terms[number].block.names:
                names.append((number, term.label if self.is_lone_curve(number) else name + where))
        return names

    def choices_of(self, number: int) -> list[Choice]:
        """Return the choices that belong to one term."""
        owners = (owner for _, owner in self.choice_labels())
        return [c for c, owner in zip(self.choices, owners, strict=True) if owner == number]
