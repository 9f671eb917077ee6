"""Where a term has data, and the warning for points that lie elsewhere."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...errors import warn
from ..state import FitState
from ..summary.numerals import positions
from .gaps import gaps

# The cells along each side of a surface's box.
CELLS = 96
# A point is far from the data past this share of the box's side, as in mgcv's plots. Among sparse
# data it takes this many typical gaps between neighbours, which chance seldom leaves empty.
TOO_FAR, GAPS = 0.1, 3.5
# A warning names no more gaps than this.
MOST_GAPS = 3

Columns = tuple[Floats, ...] | None


@dataclass(frozen=True)
class Support:
    """The cells of a surface's box that are near some row."""

    # As (indexes, low and high).
    box: Floats
    cyclic: Flags
    near: Flags

    def holds(self, points: tuple[Floats, ...]) -> Flags:
        """Flag the points near the data. One outside the box counts as on its edge."""
        return self.near[_cells(self.box, self.cyclic, points)]


def _cells(box: Floats, cyclic: Flags, points: tuple[Floats, ...]) -> tuple[Ints, ...]:
    shares = ((at - low) / (high - low) for at, (low, high) in zip(points, box, strict=True))
    return tuple(
        (CELLS * (share % 1 if wraps else share)).clip(0, CELLS - 1).astype(np.intp)
        for share, wraps in zip(shares, cyclic, strict=True)
    )


def box_of(state: FitState, number: int) -> Floats:
    """Return the ends of each index of a term: those of the data, or of one whole period."""
    return state.problem.terms[number].kind.box(state.fit.estimates.curves[number].grid)


def lattice(state: FitState, number: int, side: int) -> tuple[Floats, ...]:
    """Return the points at which a term is drawn. The last index runs fastest."""
    return state.problem.terms[number].kind.lattice(state.fit.estimates.curves[number].grid, side)


def support(state: FitState, number: int) -> Support:
    """Return where a surface has data."""
    return state.once(f"support {number}", lambda: _trace(state, number))


def _trace(state: FitState, number: int) -> Support:
    from scipy.spatial import KDTree

    term, box = state.problem.terms[number], box_of(state, number)
    cyclic = np.array([period is not None for period in term.periods])
    occupied = np.zeros((CELLS, CELLS), dtype=bool)
    occupied[_cells(box, cyclic, term.indexes)] = True
    extents = np.ptp(box, axis=1)
    sides = extents / extents.max() if term.isotropic else np.ones(2)
    centres = (np.argwhere(np.ones_like(occupied)) + 0.5) / CELLS * sides
    # An open side gets so much room that nothing wraps around it.
    tree = KDTree(centres[occupied.ravel()], boxsize=np.where(cyclic, sides, 4.0))
    reach = max(TOO_FAR, GAPS * float(np.median(tree.query(tree.data, 2)[0][:, 1])))
    return Support(box, cyclic, (tree.query(centres)[0] <= reach).reshape(CELLS, CELLS))


def warn_in_gaps(
    state: FitState, number: int, points: Floats, columns: Columns = None, tails: bool = True
) -> None:
    """Warn of points in a curve's gaps. With the term's `columns`, each point has its own level.

    A grid that the user did not choose leaves out the `tails`, which the rug shows well enough.
    """
    label, places, met = state.terms[number], [], np.zeros(len(points), dtype=bool)
    period = label.axis.period
    for gap in gaps(state, number):
        inside = gap.holds(points, period) & ~met & (tails or not gap.in_tail)
        if gap.column >= 0 and columns is not None:
            inside &= columns[gap.column] != 0
        if inside.any():
            met |= inside
            edges = np.array(
                [gap.low, gap.high - period if period and gap.high > period else gap.high]
            )
            name = state.problem.terms[number].block.names[gap.column]
            between = " and ".join(positions(label.axis, edges, gap.high - gap.low))
            places.append(f"between {between}" + f" for {name}" * (gap.column >= 0))
    if listed := ", or ".join(places[:MOST_GAPS]):
        warn(
            f"{label.label} has no rows with {label.variable!r} {listed}. {met.sum()} of the "
            "values lie in such a gap, where a prediction is extrapolation: read its band, and not "
            "the estimate alone."
        )


def warn_beyond_data(
    state: FitState, number: int, points: tuple[Floats, ...], columns: Columns = None
) -> None:
    """Warn of points outside the index values that were fitted, or in a gap or a hole."""
    warn_in_gaps(state, number, points[0], columns)
    label, inside = state.terms[number], np.ones(len(points[0]), dtype=bool)
    for variable, axis, ends, at in zip(
        label.variables, label.axes, box_of(state, number), points, strict=True
    ):
        slack = 1e-9 * np.ptp(ends)
        outside = (at < ends[0] - slack) | (at > ends[1] + slack)
        if axis.period is None and outside.any():
            inside &= ~outside
            shown = axis.from_numbers(ends)
            low, high = (f"{end:.6g}" if axis.kind == "number" else end for end in shown)
            warn(
                f"{outside.sum()} of the values of {variable!r} lie outside the fitted range, "
                f"{low} to {high}. The fit at the nearer end was extended to them, which is "
                "extrapolation."
            )
    if label.is_surface and (far := (inside & ~support(state, number).holds(points)).sum()):
        warn(
            f"{far} of the points lie far from the data of {label.label}, so the surface there "
            "is extrapolation. plot() shows where the data are."
        )
