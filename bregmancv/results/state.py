"""Everything that a result holds. It is what `save` writes."""

from dataclasses import dataclass

import pandas as pd

from ..arrays import Floats
from ..engine.fit import Blends, ModelFit
from ..model.problem import Problem
from ..formula import Axis, Recipe
from ..inference.base import Readout
from ..selection.criteria import Scoring
from ..selection.tuning import Choice


@dataclass(frozen=True)
class TermLabel:
    """How a smooth term and its index are shown."""

    label: str
    variable: str
    axis: Axis


@dataclass(frozen=True)
class FitState:
    """A finished fit, with no caches."""

    formula: str
    response_name: str
    positive_level: str | None
    labels: pd.Index
    rows_missing: int
    rows_zero_weight: int
    trials: Floats | None
    recipe: Recipe
    terms: tuple[TermLabel, ...]
    # For each fitted constant, the number of the term whose column it is, or -1.
    sources: tuple[int, ...]
    problem: Problem
    fit: ModelFit
    readout: Readout
    scoring: Scoring
    # One for each term, or for each coefficient of a blended term.
    choices: tuple[Choice, ...]
    cov_type: str
    preset: str
    notes: tuple[str, ...]

    def means(self) -> Floats:
        """Return the fitted means."""
        return self.problem.family.mean(self.fit.predictor)

    def per_row(self, values: Floats, name: str) -> pd.Series:
        """Label a copy of `values` with the rows used."""
        return pd.Series(values, index=self.labels.copy(), name=name, copy=True)

    def choice_labels(self) -> list[tuple[str, int]]:
        """Name what each choice smooths, and give the number of its term."""
        labels = []
        for number, (term, plan) in enumerate(zip(self.terms, self.fit.plans, strict=True)):
            names = self.problem.terms[number].block.names
            if isinstance(plan, Blends) and len(names) > 1:
                labels += [(f"{term.label}: {name}", number) for name in names]
            else:
                labels.append((term.label, number))
        return labels

    def is_lone_curve(self, number: int) -> bool:
        """Tell whether a term is one curve with no column to multiply, as `s(x)` is."""
        return self.problem.terms[number].block.names == ("Intercept",)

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
