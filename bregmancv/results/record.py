"""The one record of a fit. It is what a result holds, and what a file of any format becomes."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..assembly.labels import RandomLabel, TermLabel
from ..errors import needs_rows
from ..families.base import ResponseFamily
from ..families.conditional import Scatter
from ..formula.recipes.recipe import Recipe
from ..formula.records import INTERCEPT
from ..inference.errors import Errors, StoredErrors
from ..inference.hypotheses.verdicts import Verdict
from ..inference.sampling import Inference
from ..inference.wald import Test
from ..model.clusters import Strata
from ..model.covariance import Covariance
from ..model.equation import Equation
from ..model.estimates import Estimates
from ..model.fit import Fit
from ..model.problem import Problem
from ..model.readout import Readout
from ..penalised.glm_influence import as_penalised
from ..selection.choice import Choice
from ..selection.criteria import Scoring
from ..survival.baseline import Baseline
from ..survival.robust_baseline import RobustBaselines
from .predictions.aliases import Aliases
from .summary.rendering import Summary
from .terms.regions import Gap, Support

Value = TypeVar("Value")
Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a fit, as its engine sees them. Those of a Dask frame are a sample."""

    fit: Fit
    labels: pd.Index
    trials: Floats | None
    # For a sample: each row's finite population correction.
    unsampled: Floats | None = None
    strata: Strata | None = None
    # If the caller's rows were repeated: how many times each, in turn.
    copies: Ints | None = None


@dataclass(frozen=True)
class TermTest:
    """The test that one term of the formula has no effect."""

    term: str
    edf: float
    test: Test


@dataclass(frozen=True)
class Tables:
    """What is otherwise derived from the rows, worked out before they were let go."""

    edf: float
    curve_edfs: tuple[Floats, ...]
    dispersion: float
    dof: float
    deviance: float
    null_deviance: float
    aic: float
    # The left-out deviance, which a file of format 2 lacks.
    left_out: float
    # By order of derivative.
    covariances: tuple[Covariance, ...]
    # The fit on which the wider bands are centred, if it is another.
    corrected: tuple[Estimates, Covariance] | None
    verdicts: list[Verdict]
    summary: Summary
    # For each term.
    shown_levels: tuple[Floats | None, ...]
    supports: tuple[Support | None, ...]
    gaps: tuple[tuple[Gap, ...], ...]
    aliases: Aliases | None
    # Of Cox's model, for each cause.
    baselines: tuple[Baseline, ...] = ()
    concordances: tuple[float, ...] = ()
    robust_baselines: RobustBaselines | None = None
    # Of a GLM. Earlier files lack it.
    scatter: Scatter | None = None
    # Earlier files lack them.
    term_tests: tuple[TermTest, ...] | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    """A finished fit, with the names under which it is shown.

    It has its `rows`, or `tables` in their place. A fit to a Dask frame has tables, and a sample.
    """

    formula: str
    response_name: str
    positive_level: str | None
    # The rows that were used, and those that were not.
    count: int
    rows_missing: int
    rows_zero_weight: int
    has_trials: bool
    recipe: Recipe
    terms: tuple[TermLabel, ...]
    randoms: tuple[RandomLabel, ...]
    # For each fitted constant: the number of the smooth term whose column it is, or -1; and the
    # label of its term.
    sources: tuple[int, ...]
    constant_terms: tuple[str, ...]
    # The family and the terms, on no rows.
    model: Problem
    estimates: Estimates
    readout: Readout
    scoring: Scoring
    # One for each smoother of the estimates' plans.
    choices: tuple[Choice, ...]
    cov_type: str
    preset: str
    notes: tuple[str, ...]
    rows: Rows | None
    tables: Tables | None = None
    # Whether errors are corrected for few clusters, or for few rows behind a scale. Those of Cox's
    # model, `smooth_glm` and older files are not.
    bias_reduced: bool = False
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def family(self) -> ResponseFamily:
        """That of the model."""
        return self.model.family

    @property
    def has_rows(self) -> bool:
        """Whether all else is derived from the rows."""
        return self.tables is None

    def all_rows(self) -> Rows:
        """Return the rows, or refuse what needs them."""
        if self.rows is None or not self.has_rows:
            raise needs_rows()
        return self.rows

    def some_rows(self) -> Rows:
        """Return the rows, or a sample of them, or refuse what needs either."""
        if self.rows is None:
            raise needs_rows()
        return self.rows

    @property
    def fit(self) -> Fit:
        """The engine's fit to the rows."""
        return self.all_rows().fit

    @property
    def problem(self) -> Problem:
        """The model on the rows."""
        return self.fit.problem

    @cached_property
    def from_rows(self) -> Inference:
        """The sampling errors, with the residuals behind them."""
        searched = (self.choices_of(n)[0].method == "search" for n in range(len(self.terms)))
        strata, reduced = self.all_rows().strata, self.bias_reduced
        fit = as_penalised(self.fit) if reduced or strata else self.fit
        return Inference(
            fit, self.readout, self.cov_type, tuple(searched), strata, bias_reduced=reduced
        )

    @cached_property
    def inference(self) -> Errors:
        """The sampling errors."""
        if (tables := self.tables) is None:
            return self.from_rows

        def stored(estimates: Estimates, covariances: tuple[Covariance, ...]) -> StoredErrors:
            fit = Equation(self.model, estimates)
            if self.rows is not None:
                fit = replace(self.rows.fit, estimates=estimates)
                fit.knowing(leverage=self.rows.fit.leverage)
            numbers = self.count, tables.dispersion, tables.dof
            return StoredErrors(
                fit,
                self.readout,
                self.cov_type,
                covariances,
                *numbers,
                bias_reduced=self.bias_reduced,
            )

        corrected = tables.corrected and stored(tables.corrected[0], tables.corrected[1:])
        return replace(stored(self.estimates, tables.covariances), less_biased=corrected)

    @property
    def equation(self) -> Equation:
        """What reads the estimates at any rows."""
        return self.inference.fit

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return self.fit.edf if self.tables is None else self.tables.edf

    def curve_edfs(self, number: int) -> Floats:
        """Return the degrees of freedom of each curve of a term, its level included."""
        return (
            self.fit.curve_edfs(number) if self.tables is None else self.tables.curve_edfs[number]
        )

    def once(self, key: Any, compute: Callable[[], Value]) -> Value:
        """Derive something costly from the rows on first use, and keep it."""
        if key not in self._derived:
            self._derived[key] = compute()
        return self._derived[key]

    def per_row(self, values: Floats, name: str) -> pd.Series:
        """Label a copy of `values` with the rows used."""
        return pd.Series(values, index=self.all_rows().labels.copy(), name=name, copy=True)

    def without_copies(self, values: Labelled, data: Any = None) -> Labelled:
        """Keep one copy of each repeated row, unless the values are for other `data`."""
        if data is not None or (copies := self.all_rows().copies) is None:
            return values
        is_first = np.zeros(self.count, dtype=bool)
        is_first[np.cumsum(copies) - copies] = True
        # A row may have a run of values: one for each level, or time.
        return values.iloc[is_first.repeat(len(values) // self.count)]

    def means(self) -> Floats:
        """Return the fitted means, or the levels' probabilities along a first axis."""
        return self.family.expectation(self.fit.predictors)

    def reported_places(self) -> list[int]:
        """Return the place of each reported constant among the fitted ones."""
        names = self.model.constants.names
        return [names.index(n if n in names else f"{n}: {INTERCEPT}") for n in self.readout.names]

    def constant_owners(self) -> list[str]:
        """Label each reported constant's term. A level that curves share is a term of its own."""
        names = self.model.constants.names
        return [
            names[place]
            if self.sources[place] >= 0 or names[place] == INTERCEPT
            else self.constant_terms[place]
            for place in self.reported_places()
        ]

    def choices_of(self, number: int) -> list[Choice]:
        """Return the choices that belong to one term."""
        owners = (owner for _, owner in self.choice_labels())
        return [c for c, owner in zip(self.choices, owners, strict=True) if owner == number]

    def offset_names(self) -> dict[int, str]:
        """Name the offset of each linear predictor that has one."""
        numbers = self.recipe.predictors_with_offsets() if self.model.offset is not None else []
        return {number: f"{self.family.prefix(number)}offset" for number in numbers}

    def term_names(self) -> list[str]:
        """Label the parts that add up to the linear predictors."""
        labels = [term.label for term in self.terms] + [term.label for term in self.randoms]
        return list(
            dict.fromkeys([*self.constant_owners(), *labels, *self.offset_names().values()])
        )

    def in_time(self, number: int) -> bool:
        """Tell whether a term runs along the time of a survival model."""
        return self.model.time_axis(self.model.terms[number]) is not None

    def link_name(self, number: int) -> str:
        """Name the scale of a term's linear predictor."""
        return self.family.link_of(self.model.owner(self.model.terms[number])).name

    def _prefix(self, number: int) -> str:
        return self.family.prefix(self.model.owner(self.model.terms[number]))

    def is_lone_curve(self, number: int) -> bool:
        """Tell whether a term is one curve with no column to multiply, as `s(x)` is."""
        return self.model.terms[number].block.names == (self._prefix(number) + INTERCEPT,)

    def holds_intercept(self, number: int, column: int) -> bool:
        """Tell whether a curve multiplies no column, so that only its shape is an effect."""
        return self.model.terms[number].block.names[column] == self._prefix(number) + INTERCEPT

    def holds_level(self, number: int, column: int) -> bool:
        """Tell whether a curve carries its predictor's level, so that its zero means nothing."""
        return self.holds_intercept(number, column) and not self.readout.centred[number][column]

    def short_name(self, number: int, column: int) -> str:
        """Name a curve in few letters, for a title or a line of print: ``s(hour): day = 1``."""
        term, prefix = self.terms[number], self._prefix(number)
        if self.is_lone_curve(number):
            return term.label
        is_product = len(term.axes) > 1 and not self.model.terms[number].isotropic
        function = term.label.removeprefix(prefix).partition("(")[0]
        function = function if function in ("ti", "t2") else "te" if is_product else "s"
        smooth = f"{prefix}{function}({term.variable})"
        name = self.model.terms[number].block.names[column].removeprefix(prefix)
        name = re.sub(r"\b(?:C|factor|ordered|as[._]factor)\(([\w.]+)\)", r"\1", name)
        name = re.sub(r"\[(?:T\.)?([^]]*)\]", r" = \1", name)
        return smooth if name == INTERCEPT else f"{smooth}: {name}"

    def choice_labels(self) -> list[tuple[str, int]]:
        """Name what each choice smooths, and give the number of its term."""
        labels = []
        for number, (term, plan) in enumerate(zip(self.terms, self.estimates.plans, strict=True)):
            names, prefix = self.model.terms[number].block.names, self._prefix(number)
            if len(plan) > 1:
                labels += [(f"{term.label}: {name.removeprefix(prefix)}", number) for name in names]
            else:
                labels.append((term.label, number))
        return labels

    def curve_names(self) -> list[tuple[int, str]]:
        """Give the number of each curve's term, and a name that tells it from the others."""
        names = []
        for number, term in enumerate(self.terms):
            label = term.label.removeprefix(self._prefix(number))
            where = f" in {label}" if len(self.terms) > 1 else ""
            for name in self.model.terms[number].block.names:
                names.append((number, term.label if self.is_lone_curve(number) else name + where))
        return names
