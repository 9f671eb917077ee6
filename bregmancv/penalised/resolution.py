"""The parts of a model: which curves share which nodes."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Flags, Floats
from ..errors import BregmanCVError
from ..formula.limits import MAX_COEFFICIENTS
from ..kernels.grid import Grid
from ..model.basis import Basis
from ..model.problem import Problem
from ..model.terms import ColumnBlock, Term
from ..nodes.blocks import NodeBlock


@dataclass(frozen=True)
class Part:
    """Some columns of a term, on one grid. Each column has a curve."""

    # The term's, among those of the problem.
    number: int
    columns: tuple[int, ...]
    grid: Grid
    banded: bool = False
    # Whether its curves have had the nodes that their residuals asked for, and did not use them.
    gave_back_nodes: bool = False

    def of(self, term: Term) -> Term:
        """Return the term with these columns alone. Its whitening must not mix them."""
        if len(self.columns) == term.width:
            return term
        block, at = term.block, list(self.columns)
        intercept = block.basis.intercept and at[0] == 0
        basis = Basis(block.basis.shift[at], block.basis.matrix[np.ix_(at, at)], intercept)
        names, columns = tuple(block.names[n] for n in at), tuple(block.columns[n] for n in at)
        narrower = replace(term, block=ColumnBlock(names, columns, basis))
        narrower.set_summaries(term.summaries)
        return narrower


def first_grid(term: Term, share: float = 1.0) -> Grid:
    """Lay enough nodes for usual curves, if the term's rows are this `share` of all."""
    rows = len(term.index) / share / (term.width if term.by_level else 1)
    return term.kind.first_grid(term.summaries, rows)


def first_parts(problem: Problem) -> list[Part]:
    """Give each term one part, on its first nodes. Refuse a model that is too large to hold."""
    family, terms = problem.family, problem.terms
    # The curves of each class rest mostly on its own rows.
    classes = len(problem.predictors) if family.levels and not family.has_thresholds else 1
    grids = problem.each(lambda term: first_grid(term, classes), terms)
    sizes = [term.width * grid.size for term, grid in zip(terms, grids, strict=True)]
    if (total := sum(sizes) + len(problem.constants.names)) > MAX_COEFFICIENTS:
        largest = terms[int(np.argmax(sizes))].variables if terms else ()
        raise BregmanCVError(
            f"The model needs {total:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}. "
            + f"Its largest term is along {' and '.join(map(repr, largest))}. " * bool(largest)
            + "Use fewer terms, or merge some levels of the response or of a factor. For a curve "
            "in each of many levels, write (s(x) | g)."
        )
    return [Part(n, tuple(range(terms[n].width)), grid) for n, grid in enumerate(grids)]


def is_resolved(block: NodeBlock) -> bool:
    """Tell whether more nodes could show nothing more."""
    return block.term.kind.is_resolved(block.grid, block.term.summaries)


def finer_parts(part: Part, term: Term, wanted: Floats, banded: Flags) -> list[Part] | None:
    """Give a part's curves the `wanted` nodes on a side, or return None if nothing can change.

    Those that are to have `banded` priors get a grid, and so a part, of their own.
    """
    columns, parts = np.array(part.columns), []
    for has_bands in np.unique(banded).tolist():
        members = banded == has_bands
        if has_bands:
            present = part.grid if part.banded else None
            grid = term.kind.banded_grid(present, term.summaries, wanted[members])
        else:
            grid = term.kind.finer(part.grid, term.summaries, wanted[members])
        if grid is None and members.all():
            return None
        kept = tuple(columns[members].tolist())
        parts.append(replace(part, columns=kept, grid=grid or part.grid, banded=has_bands))
    return parts


def carry(values: Floats, old: Grid, new: Grid) -> Floats:
    """Read node values, or the columns of a matrix of them, on another grid."""
    return values if old.has_nodes_of(new) else old.carried(values, new)
