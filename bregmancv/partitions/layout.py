"""Put any partition's rows on the nodes, the cells and the whitened columns of the sample."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, chunks, take
from ..assembly.new_rows import on_new_rows
from ..errors import BregmanCVError
from ..families.base import ResponseFamily
from ..formula import Recipe, as_series, open_table
from ..kernels.grid import SPARSE_NODES, Grid, crossed
from ..local.auxiliary import local_linear
from ..model.guards import Units
from ..model.problem import Problem
from ..model.terms import ColumnBlock, Term
from ..nodes.blocks import NodeBlock, cell_offsets
from ..nodes.design import NodeDesign
from ..nodes.placement import Placement
from ..nodes.row_placement import place_by_rows
from ..nodes.tables import AWAY, CELL, cells_of
from .reading import Reader, Rows, places_among

# A piece of a partition has at most this many rows, and this many entries in its columns.
PIECE_ROWS, PIECE_ENTRIES = 2_500_000, 40_000_000
# With groups, its design is held row by row.
GROUPED_ROWS = 250_000
# Within a cell a curve is read as straight, which errs by the square of the cell's width. So past
# this many rows a curve's cells are split, up to this many times, to keep up with its errors.
SPLIT_ROWS, MOST_SPLITS = 10_000_000, 6


@dataclass(frozen=True, eq=False)
class Model:
    """What the sample has settled of a model. It holds no rows."""

    reader: Reader
    recipe: Recipe
    problem: Problem
    randoms: tuple[str, ...]
    sources: tuple[int, ...]
    positive_level: str | None
    # None if there are several predictors.
    units: Units | None
    # The share of a pseudo-event that each row gets, if constant terms separate the response.
    pseudo: float
    # In the order of their numbers. Empty without groups.
    group_labels: list[Any]

    def with_family(self, family: ResponseFamily) -> "Model":
        """Return the model with the latest estimate of its family's parameter."""
        return replace(self, problem=replace(self.problem, family=family))

    def __getstate__(self) -> dict[str, Any]:
        # A worker that has used the model may be the one that sends it to the next.
        return vars(self.with_family(_without_caches(self.problem.family)))

    def pieces(self, frame: pd.DataFrame) -> Iterator[tuple[Problem, Floats | None]]:
        """Yield the model on a partition's rows, some at a time, with any numbers of trials."""
        width = len(self.problem.constants.names) + sum(t.width for t in self.problem.terms)
        most = min(PIECE_ROWS, PIECE_ENTRIES // max(width, 1))
        if self.reader.groups is not None:
            # In this order, few groups have sums in more than one piece.
            labels = as_series(open_table(frame).column(self.reader.groups))
            frame = frame.iloc[labels.factorize()[0].argsort(kind="stable")]
            most = min(most, GROUPED_ROWS // len(self.problem.predictors))
        for piece in chunks(len(frame), ceil(len(frame) / ceil(len(frame) / most))):
            if len((rows := self.reader.rows(frame.iloc[piece])).weights):
                yield self.on(rows)

    def on(self, rows: Rows) -> tuple[Problem, Floats | None]:
        """Return the model on some rows, and any numbers of trials."""
        reader, weights, groups = self.reader, rows.weights, None
        response, trials = reader.response(rows, self.positive_level, self.problem.family.levels)
        made = self.recipe.apply(rows.for_recipe(), reader.context, local_linear)
        problem = on_new_rows(self.problem, self.recipe, self.randoms, self.sources, made)
        codes = [term.codes for term in problem.randoms]
        if reader.groups is not None:
            codes.append(groups := places_among(self.group_labels, *rows.groups().coded()))
        if problem.count != len(response) or any(places.min() < 0 for places in codes):
            raise changed()
        terms = tuple(replace(term, weights=weights) for term in problem.terms)
        problem = replace(problem, response=response, weights=weights, groups=groups, terms=terms)
        fitted = problem.glm.toward_interior(response, self.pseudo) if self.pseudo else response
        # These rows would otherwise estimate both by themselves.
        vars(problem).update(units=self.units, fitted_response=fitted)
        return problem, trials


def _without_caches(family: ResponseFamily) -> ResponseFamily:
    """Copy a family, less what it has derived. That may be an object whose identity matters."""
    bare = copy(family)
    for name, value in list(vars(bare).items()):
        if isinstance(getattr(type(family), name, None), cached_property):
            del vars(bare)[name]
        elif isinstance(value, ResponseFamily):
            vars(bare)[name] = _without_caches(value)
    return bare


def changed() -> BregmanCVError:
    """Refuse a frame that gives other rows each time that it is computed."""
    return BregmanCVError(
        "The rows changed between two passes over them. Seed any random step of the Dask frame, or "
        "write it to files and fit those."
    )


@dataclass(frozen=True, eq=False)
class Cells:
    """Some columns of a term, on a grid whose cells are the same in every partition."""

    number: int
    # With no columns.
    block: ColumnBlock
    grid: Grid
    # For each index.
    edges: tuple[Floats, ...]
    centres: tuple[Floats, ...]
    # The basis at the centres, and then its slope in each index.
    bases: tuple[Floats, ...]
    # Those in which a curve's residuals are summed.
    residual_edges: Floats | None

    @classmethod
    def of(cls, number: int, block: NodeBlock, count: int) -> "Cells":
        """Lay cells for `count` rows, and centre each on the sample's rows."""
        term, kind, grid, edges, centres = block.term, block.term.kind, block.grid, [], []
        if kind.by_rows:
            return cls(number, replace(term.block, columns=()), grid, (), (), (), None)
        splits = min(int(np.ceil((count / SPLIT_ROWS) ** 0.25)), MOST_SPLITS)
        indexes = kind.wrapped(term.indexes)
        for axis, (index, summary) in enumerate(zip(indexes, term.summaries, strict=True)):
            starts, exact = kind.cell_edges(grid, axis, summary, count)
            if not exact and splits > 1 and grid.size <= SPARSE_NODES:
                starts = kind.split_cells(starts, summary, splits)
            edges.append(starts)
            centres.append(
                summary.values if exact else cell_offsets(starts, cells_of(starts, index), index)[0]
            )
        points = crossed(centres)
        bases = grid.design(points), *(grid.design(points, axis) for axis in range(len(edges)))
        fine = kind.residual_edges(term.summaries, count)
        bare = replace(term.block, columns=())
        return cls(number, bare, grid, tuple(edges), tuple(centres), bases, fine)

    def place(self, whole: Term) -> NodeBlock:
        """Place a partition's rows."""
        columns = tuple(whole.block.columns[whole.block.names.index(n)] for n in self.block.names)
        term = replace(whole, block=replace(self.block, columns=columns))
        if term.kind.by_rows:
            return NodeBlock(term, self.grid, place_by_rows(term, self.grid), term.indexes, None)
        cells, within_cells, size = None, [], self.bases[0].shape[0]
        sides = zip(term.kind.wrapped(term.indexes), self.edges, self.centres, strict=True)
        for axis, (index, edges, centres) in enumerate(sides):
            along = cells_of(edges, index)
            if (away := index - take(centres, along)).any():
                narrow = 1e-30 < edges[-1] - edges[0] < 1e30
                within_cells.append((away.astype(AWAY) if narrow else away, self.bases[axis + 1]))
            cells = along if cells is None else cells * np.int32(len(edges)) + along
        assert cells is not None
        cells = cells.astype(CELL, copy=False) if size < 2**16 else cells
        placement = Placement(
            len(cells), cells, size, self.bases[0], term.columns, tuple(within_cells)
        )
        return NodeBlock(term, self.grid, placement, crossed(list(self.centres)), None)


def term_of(block: NodeBlock, terms: tuple[Term, ...]) -> int:
    """Return the number of the term of which a block is part."""
    # The levels of a multinomial response share their indexes, but not their columns' names.
    indexes, name = block.term.indexes, block.term.block.names[0]
    return [term.indexes is indexes and name in term.block.names for term in terms].index(True)


def design_of(problem: Problem, layout: list[Cells]) -> NodeDesign:
    """Place a partition's rows on the cells."""
    return NodeDesign(problem, tuple(cells.place(problem.terms[cells.number]) for cells in layout))
