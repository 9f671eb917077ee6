"""Put any partition's rows on the nodes, the cells and the whitened columns of the sample."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Floats, chunks, take
from ..assembly.new_rows import on_new_rows
from ..errors import BregmanCVError
from ..formula import Recipe
from ..kernels.grid import SPARSE_NODES, Grid, crossed
from ..local.auxiliary import local_linear
from ..model.guards import Units
from ..model.problem import Problem
from ..model.terms import ColumnBlock, Term
from ..nodes.blocks import NodeBlock, cell_offsets, cells_of
from ..nodes.design import NodeDesign
from ..nodes.placement import Placement
from ..nodes.tables import AWAY, CELL
from .reading import Reader

# A piece of a partition has at most this many rows, and this many entries in its columns.
PIECE_ROWS, PIECE_ENTRIES = 2_500_000, 40_000_000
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

    def pieces(self, frame: pd.DataFrame) -> Iterator[tuple[Problem, Floats | None]]:
        """Yield the model on a partition's rows, some at a time, with any numbers of trials."""
        width = len(self.problem.constants.names) + sum(t.width for t in self.problem.terms)
        levels = self.problem.family.levels
        most = min(PIECE_ROWS, PIECE_ENTRIES // max(width, 1))
        for piece in chunks(len(frame), -(-len(frame) // -(-len(frame) // most))):
            rows = self.reader.rows(frame.iloc[piece])
            if not len(rows.weights):
                continue
            response, trials = self.reader.response(rows, self.positive_level, levels)
            made = self.recipe.apply(rows.for_recipe(), self.reader.context, local_linear)
            problem = on_new_rows(self.problem, self.recipe, self.randoms, self.sources, made)
            if problem.count != len(response) or any(t.codes.min() < 0 for t in problem.randoms):
                raise changed()
            terms = tuple(replace(term, weights=rows.weights) for term in problem.terms)
            problem = replace(problem, response=response, weights=rows.weights, terms=terms)
            fitted = problem.glm.toward_interior(response, self.pseudo) if self.pseudo else response
            vars(problem).update(units=self.units, fitted_response=fitted)
            yield problem, trials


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
    fine: Floats | None

    @classmethod
    def of(cls, number: int, block: NodeBlock, count: int) -> "Cells":
        """Lay cells for `count` rows, and centre each on the sample's rows."""
        term, kind, grid, edges, centres = block.term, block.term.kind, block.grid, [], []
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
        cells, tilts, size = None, [], self.bases[0].shape[0]
        sides = zip(term.kind.wrapped(term.indexes), self.edges, self.centres, strict=True)
        for axis, (index, edges, centres) in enumerate(sides):
            own = cells_of(edges, index)
            if (away := index - take(centres, own)).any():
                narrow = 1e-30 < edges[-1] - edges[0] < 1e30
                tilts.append((away.astype(AWAY) if narrow else away, self.bases[axis + 1]))
            cells = own if cells is None else cells * np.int32(len(edges)) + own
        assert cells is not None
        cells = cells.astype(CELL, copy=False) if size < 2**16 else cells
        placement = Placement(len(cells), cells, size, self.bases[0], term.columns, tuple(tilts))
        return NodeBlock(term, self.grid, placement, crossed(list(self.centres)), None)


def lay_cells(design: NodeDesign, terms: tuple[Term, ...], count: int) -> list[Cells]:
    """Fix the cells of a design whose blocks are parts of some `terms`."""
    return [Cells.of(term_of(block, terms), block, count) for block in design.blocks]


def term_of(block: NodeBlock, terms: tuple[Term, ...]) -> int:
    """Return the number of the term of which a block is part."""
    # The levels of a multinomial response share their indexes, but not their columns' names.
    own, name = block.term.indexes, block.term.block.names[0]
    return [term.indexes is own and name in term.block.names for term in terms].index(True)


def design_of(problem: Problem, layout: list[Cells]) -> NodeDesign:
    """Place a partition's rows on the cells."""
    return NodeDesign(problem, tuple(cells.place(problem.terms[cells.number]) for cells in layout))
