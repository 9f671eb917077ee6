"""Where a term has data, and the warning for points that lie elsewhere."""

import numpy as np

from ...arrays import Floats
from ...errors import warn
from ..record import Fitted
from ..summary.numerals import positions
from .gaps import gaps
from .regions import Support, cell_counts, cells_in_box

# A point is far from the data past this share of the box's side, as in mgcv's plots. Among sparse
# data it takes this many typical gaps between neighbours, which chance seldom leaves empty.
TOO_FAR, GAPS = 0.1, 3.5
# A warning names no more gaps than this.
MOST_GAPS = 3

Columns = tuple[Floats, ...] | None


def box_of(state: Fitted, number: int) -> Floats:
    """Return the ends of each index of a term: those of the data, or of one whole period."""
    return state.model.terms[number].kind.box(state.estimates.curves[number].grid)


def lattice(state: Fitted, number: int, side: int) -> tuple[Floats, ...]:
    """Return the points at which a term is drawn. The last index runs fastest."""
    return state.model.terms[number].kind.lattice(state.estimates.curves[number].grid, side)


def support(state: Fitted, number: int) -> Support:
    """Return where a surface has data."""
    stored = state.tables and state.tables.supports[number]
    return stored or state.once(("support", number), lambda: _trace(state, number))


def _trace(state: Fitted, number: int) -> Support:
    from scipy.spatial import KDTree

    term, box, axes = state.problem.terms[number], box_of(state, number), state.terms[number].axes
    cyclic, counts = np.array([axis.period is not None for axis in axes]), cell_counts(axes)
    occupied = np.zeros(counts, dtype=bool)
    occupied[cells_in_box(box, cyclic, term.indexes, counts)] = True
    if occupied.all():
        return Support(box, cyclic, occupied)
    extents = np.ptp(box, axis=1)
    sides = extents / extents.max() if term.isotropic else np.ones(len(axes))
    centres = (np.argwhere(np.ones_like(occupied)) + 0.5) / counts * sides
    # An open side gets so much room that nothing wraps around it.
    tree = KDTree(centres[occupied.ravel()], boxsize=np.where(cyclic, sides, 4.0))
    reach = max(TOO_FAR, GAPS * float(np.median(tree.query(tree.data, 2)[0][:, 1])))
    # The values of a discrete index, such as a lag, leave no holes between them.
    for summary, side in zip(term.summaries, sides, strict=False):
        reach = max(reach, side / len(summary.values) * term.kind.by_rows)
    return Support(box, cyclic, (tree.query(centres)[0] <= reach).reshape(counts))


def warn_in_gaps(
    state: Fitted, number: int, points: Floats, columns: Columns = None, tails: bool = True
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
            name = state.model.terms[number].block.names[gap.column]
            between = " and ".join(positions(label.axis, edges, gap.high - gap.low))
            places.append(f"between {between}" + f" for {name}" * (gap.column >= 0))
    if listed := ", or ".join(places[:MOST_GAPS]):
        warn(
            f"{label.label} has no rows with {label.variable!r} {listed}. {met.sum()} of the "
            "values lie in such a gap, where a prediction is extrapolation: read its band, and not "
            "the estimate alone."
        )


def warn_beyond_data(
    state: Fitted, number: int, points: tuple[Floats, ...], columns: Columns = None
) -> None:
    """Warn of points outside the index values that were fitted, or in a gap or a hole."""
    warn_in_gaps(state, number, points[0], columns)
    label, inside = state.terms[number], np.ones(len(points[0]), dtype=bool)
    for variable, axis, ends, at in zip(
        label.variables, label.axes, box_of(state, number), points, strict=False
    ):
        slack = 1e-9 * np.ptp(ends)
        outside = (at < ends[0] - slack) | (at > ends[1] + slack)
        outside = outside if outside.ndim == 1 else outside.any(axis=1)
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
