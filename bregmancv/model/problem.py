"""What an engine is asked to fit."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from ..arrays import (
    CHUNK,
    Floats,
    Ints,
    Part,
    Result,
    chunks,
    in_threads,
    is_uniform,
    ones,
    per_row,
    take,
    vectors_of,
)
from ..families import ModelFamily
from ..families.base import ResponseFamily
from ..formula.records import INTERCEPT
from .basis import Basis
from .glm import fit_glm
from .guarded import Maxima
from .guards import Units, measure_units
from .serial import Serial
from .settings import Settings
from .stack import Stack, sparse_stack
from .terms import ColumnBlock, RandomTerm, Term

# Below this many rows, starting threads costs more than they save.
THREADED_ROWS = 200_000

Extended = TypeVar("Extended", bound="Problem")


@dataclass(frozen=True)
class Predictor:
    """Which of a problem's terms, constant columns and random terms make one linear predictor."""

    terms: range
    constants: range
    randoms: range
    # That in which its constants are fitted.
    basis: Basis
    # Its value in the model that has nothing else, less any offset.
    start: float


@dataclass(frozen=True)
class Problem:
    """A model on plain arrays."""

    response: Floats
    weights: Floats
    offset: Floats | None
    groups: Ints | None
    family: ResponseFamily
    terms: tuple[Term, ...]
    constants: ColumnBlock
    settings: Settings
    # Whether the curves are centred, with their levels among the constants.
    additive: bool = False
    randoms: tuple[RandomTerm, ...] = ()
    serial: Serial | None = None
    # The weight of one row's worth of information. Sampling weights may come in any unit.
    weight_unit: float = 1.0
    # Whether a row stands for as many independent ones as its weight.
    weights_count: bool = False

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.response)

    @property
    def values(self) -> Floats:
        """One number for each row: its response, or a value within its limits."""
        return self.family.typical(self.response)

    @property
    def glm(self) -> ModelFamily:
        """The family, where it must have one linear predictor."""
        assert isinstance(self.family, ModelFamily)
        return self.family

    @cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        """The parts of each parameter's linear predictor."""
        parts = self.terms, self.constants.names, self.randoms
        terms, constants, randoms = (range(len(part)) for part in parts)
        return (Predictor(terms, constants, randoms, self.constants.basis, 0.0),)

    def owner(self, term: Term) -> int:
        """Return the predictor of a term, or of some of its columns."""
        return 0

    def offset_of(self, number: int) -> Floats | None:
        """Return one predictor's offset."""
        return self.offset

    def time_axis(self, term: Term) -> int | None:
        """Return which of a term's indexes is the time at risk of a survival model, if any is."""
        return None

    @property
    def plain(self) -> bool:
        """Whether this is one smooth term and nothing else."""
        return not self.constants.columns and not self.additive

    @property
    def implicit_curves(self) -> set[tuple[str, str]]:
        """The index and column of each curve that the likelihood holds, as Cox's baseline is."""
        return set()

    @property
    def known_scale(self) -> bool:
        """Whether the dispersion is 1. Serial noise adds to what any family fixes."""
        return self.family.fixed_scale and self.serial is None

    @property
    def noise_dof(self) -> float:
        """The degrees of freedom of whatever stands in for a dispersion that is known."""
        return np.inf

    @property
    def blocks(self) -> Ints | None:
        """Each row's block, if only those are about independent: its group, or part of a series."""
        return self.serial.blocks() if self.serial else self.groups

    @property
    def copies(self) -> Floats:
        """How many rows each stands for, of which only one is left out at a time."""
        return self.weights if self.weights_count else ones(self.count)

    @property
    def random_blocks(self) -> list[range]:
        """The runs of random terms whose effects are correlated."""
        starts = [number for number, term in enumerate(self.randoms) if not term.joined]
        return list(map(range, starts, [*starts[1:], len(self.randoms)]))

    @property
    def mixed_predictors(self) -> list[int]:
        """The numbers of the linear predictors that have random effects."""
        return [number for number, predictor in enumerate(self.predictors) if predictor.randoms]

    @cached_property
    def units(self) -> Units:
        """The natural units of the response."""
        return measure_units(self.response, self.weights, self.glm)

    @cached_property
    def constant_columns(self) -> Floats:
        """The whitened constant columns, as (columns, rows)."""
        if self.constants.basis.intercept and len(self.constants.columns) == 1:
            return np.broadcast_to(1.0, (1, self.count))
        return self.constants.basis.apply(self.constants.columns, self.count)

    @cached_property
    def sparse_constants(self) -> Stack | None:
        """The same columns, if a large factor makes them cheaper to hold sparse."""
        block = self.constants
        return sparse_stack(block.columns, block.basis.shift, block.basis.matrix)

    @cached_property
    def pilot(self) -> Maxima:
        """The GLM with every coefficient constant. The constant terms come last."""
        columns: Floats | Stack
        settings = self.settings
        if self.terms or self.randoms:
            settings = Settings(tol=1e-3)
        if self.terms and not self.additive:
            block = self.terms[0].block
            columns = np.vstack(
                [block.basis.apply(block.columns, self.count), self.constant_columns]
            )
        else:
            columns = self.sparse_constants or self.constant_columns
        arrays = (columns, self.response, self.weights, self.offset)
        if self.additive and self.offset is None and self.constants.names == (INTERCEPT,):
            # An intercept alone depends on the rows only through their mean.
            weight = self.weights.sum(keepdims=True)
            arrays = (
                np.ones((1, 1)),
                np.einsum("i,i->", self.response, self.weights) / weight,
                weight,
                None,
            )
        return fit_glm(*arrays, self.glm, self.units, settings)

    @cached_property
    def separated(self) -> bool:
        """Whether constant terms predict some rows perfectly."""
        return bool(self.constants.columns and self.units.event and self.pilot.separated[0])

    @cached_property
    def fitted_response(self) -> Floats:
        """The response, with pseudo-events if constant terms would otherwise be infinite."""
        if not self.separated:
            return self.response
        return self.glm.toward_interior(self.response, float(self.pilot.pseudo[0]))

    def fixed_part(self, constants: Floats) -> Floats:
        """Return the offset plus the constant terms."""
        if len(constants) == 1:
            part = constants[0] * self.constant_columns[0]
        else:
            part = (self.sparse_constants or Stack(self.constant_columns)).combine(constants)
        return part if self.offset is None else part + self.offset

    def fixed_parts(self, constants: Floats) -> list[Floats]:
        """Return that part of each predictor."""
        return [self.fixed_part(constants)]

    def without_rows(self) -> Self:
        """Return the model alone: its terms, with their names and bases, on no rows."""
        return self.take(np.zeros(0, dtype=np.intp)) if self.count else self

    def unfitted(self) -> Self:
        """Return the model as a search of these rows would start from it."""
        return self

    def take(self, rows: Ints) -> Self:
        """Return the same model on some of the rows."""
        weights = take(self.weights, rows)
        return replace(
            self,
            response=self.response[rows],
            weights=weights,
            offset=None if self.offset is None else self.offset[rows],
            groups=None if self.groups is None else self.groups[rows],
            terms=tuple(term.take(rows, weights) for term in self.terms),
            constants=self.constants.take(rows),
            randoms=tuple(term.take(rows) for term in self.randoms),
            serial=self.serial and self.serial.take(rows),
        )

    def describe_groups(self, groups: Ints) -> list[Floats]:
        """Return numbers that tell groups apart, whatever their labels and the rows' order."""
        arrays = (self.values, *(per_row(term.index) for term in self.terms))
        return [np.bincount(groups, values) for values in arrays]

    def as_a(self, kind: type[Extended], **added: Any) -> Extended:
        """Return the same model as a kind of problem that says more."""
        return kind(**{field.name: getattr(self, field.name) for field in fields(self)} | added)

    def derived(self, **changes: Any) -> Self:
        """Change the terms or the family's parameter, and keep what is known of the constants."""
        found = replace(self, **changes)
        kept = ["constant_columns", "sparse_constants", "pilot", "separated", "fitted_response"]
        kept += [] if "family" in changes else ["units"]
        vars(found).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return found

    def canonical_order(self) -> Ints:
        """Order the rows by content, so that a seed gives each the same draws in any order."""
        columns = [
            c for term in self.terms for c in (*term.block.columns, *vectors_of(term.indexes))
        ]
        return np.lexsort([self.weights, self.values, *self.constants.columns, *columns])

    def each(self, job: Callable[[Part], Result], parts: Iterable[Part]) -> list[Result]:
        """Run a job on each part, in threads if there are rows enough."""
        return in_threads(job, parts, self.settings.threads if self.count >= THREADED_ROWS else 1)

    def information(self, predictor: Floats, observed: bool = False) -> Floats:
        """Return each row's information at a linear predictor, with its prior weight."""
        return self.score_and_information(predictor, observed)[1]

    def score_and_information(
        self, predictor: Floats, observed: bool = False
    ) -> tuple[Floats, Floats]:
        """Return each row's score and information at a linear predictor, with its prior weight."""
        family, response = self.glm, self.fitted_response
        score, information = np.empty(self.count), np.empty(self.count)

        def fill(rows: slice) -> None:
            arrays = response[rows], family.clip(predictor[rows])
            if observed:
                _, score[rows], information[rows] = family.derivatives(*arrays, True)
            else:
                score[rows], information[rows] = family.score_and_information(*arrays)

        self.each(fill, chunks(self.count, 2 * CHUNK))
        if not (is_uniform(self.weights) and self.weights[0] == 1):
            score *= self.weights
            information *= self.weights
        return score, information
