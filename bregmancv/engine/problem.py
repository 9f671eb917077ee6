"""What the engine is asked to fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, take
from ..families import ModelFamily
from .basis import Basis
from .glm import fit_glm
from .guarded import Maxima
from .guards import Units, measure_units
from .kernels import Kernel
from .layout import Layout, lay_out
from .local import Smoother
from .settings import Settings


@dataclass(frozen=True)
class Block:
    """Raw design columns, with their names and the basis in which they are fitted."""

    names: tuple[str, ...]
    columns: tuple[Floats, ...]
    basis: Basis

    def take(self, rows: Ints) -> "Block":
        """Keep some rows."""
        return replace(self, columns=tuple(take(column, rows) for column in self.columns))


NO_COLUMNS = Block((), (), Basis(np.zeros(0), np.zeros((0, 0)), False))


@dataclass(frozen=True)
class Term:
    """Columns whose coefficients vary along one index."""

    index: Floats
    block: Block
    kernel: Kernel
    weights: Floats

    @cached_property
    def layout(self) -> Layout:
        """The rows in the order of the index."""
        return lay_out(self.index, self.block.columns, self.block.basis, self.weights)

    @cached_property
    def sorted(self) -> "Term":
        """The same term with its rows in order and its columns whitened. It copies nothing."""
        layout, width = self.layout, len(self.block.columns)
        basis = Basis(np.zeros(width), np.eye(width), layout.intercept)
        block = Block(self.block.names, tuple(layout.columns), basis)
        term = Term(layout.index, block, self.kernel, layout.weights)
        vars(term)["layout"] = replace(layout, order=None)
        return term


@dataclass(frozen=True)
class Problem:
    """A model on plain arrays."""

    response: Floats
    weights: Floats
    offset: Floats | None
    groups: Ints | None
    family: ModelFamily
    terms: tuple[Term, ...]
    constants: Block
    settings: Settings
    # Whether the curves are centred, with their levels among the constants.
    additive: bool = False

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.response)

    @property
    def plain(self) -> bool:
        """Whether this is one smooth term and nothing else."""
        return not self.constants.columns and not self.additive

    @cached_property
    def units(self) -> Units:
        """The natural units of the response."""
        return measure_units(self.response, self.weights, self.family)

    @cached_property
    def constant_columns(self) -> Floats:
        """The whitened constant columns, as (columns, rows)."""
        return self.constants.basis.apply(self.constants.columns, self.count)

    @cached_property
    def pilot(self) -> Maxima:
        """The GLM with every coefficient constant. The constant terms come last."""
        columns, settings = self.constant_columns, self.settings
        if self.terms:
            settings = Settings(tol=1e-3)
        if self.terms and not self.additive:
            block = self.terms[0].block
            columns = np.vstack([block.basis.apply(block.columns, self.count), columns])
        arrays = (columns, self.response, self.weights, self.offset)
        return fit_glm(*arrays, self.family, self.units, settings)

    @cached_property
    def fitted_response(self) -> Floats:
        """The response, with pseudo-events if constant terms would otherwise be infinite."""
        if self.plain or not self.units.event or not self.pilot.pseudo[0]:
            return self.response
        return self.family.toward_interior(self.response, float(self.pilot.pseudo[0]))

    @cached_property
    def smoother(self) -> Smoother:
        """The local likelihood of the first term, with the offset alone beside it."""
        return self.smoother_of(self.terms[0], self.offset)

    def smoother_of(self, term: Term, offset: Floats | None) -> Smoother:
        """Return a term's local likelihood, given all else as `offset`."""
        layout = term.layout
        arrays = (
            layout.sort(self.fitted_response),
            None if offset is None else layout.sort(offset),
        )
        return Smoother(layout, term.kernel, self.family, *arrays, self.units, self.settings)

    def along(self, term: Term, offset: Floats | None) -> "Problem":
        """Return the plain, sorted problem of one term, given all else as `offset`."""
        sort = term.layout.sort
        return Problem(
            sort(self.response),
            term.layout.weights,
            None if offset is None else sort(offset),
            None if self.groups is None else sort(self.groups),
            self.family,
            (term.sorted,),
            NO_COLUMNS,
            self.settings,
        )

    def take(self, rows: Ints) -> "Problem":
        """Return the same model on some of the rows."""
        weights = take(self.weights, rows)
        terms = tuple(
            Term(t.index[rows], t.block.take(rows), t.kernel, weights) for t in self.terms
        )
        return replace(
            self,
            response=self.response[rows],
            weights=weights,
            offset=None if self.offset is None else self.offset[rows],
            groups=None if self.groups is None else self.groups[rows],
            terms=terms,
            constants=self.constants.take(rows),
        )

    def canonical_order(self) -> Ints:
        """Order the rows by content, so that a seed gives each the same draws in any order."""
        columns = [column for term in self.terms for column in (*term.block.columns, term.index)]
        return np.lexsort([self.weights, self.response, *self.constants.columns, *columns])

    def information(self, predictor: Floats, observed: bool = False) -> Floats:
        """Return each row's information at a linear predictor, with its prior weight."""
        return self.score_and_information(predictor, observed)[1]

    def score_and_information(
        self, predictor: Floats, observed: bool = False
    ) -> tuple[Floats, Floats]:
        """Return each row's score and information at a linear predictor, with its prior weight."""
        clipped = self.family.clip(predictor)
        _, score, information = self.family.derivatives(self.fitted_response, clipped, observed)
        return score * self.weights, information * self.weights
