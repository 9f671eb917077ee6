"""Local polynomials on a grid, as matrices from a block's summed scores to its node values.

At one node, let ``P`` hold the polynomial's terms at all nodes, and ``K`` their kernel weights.
Since ``B`` reads any smooth function from its node values, the local weighted least squares is

    (P' K G P + ridge) coefficients = P' K b
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints, chunks
from ..model.guards import SCANT_ROWS
from .windows import MOST_VARIANCE, Geometry

# Entries of the products with the Gram matrix that are held at once.
ENTRIES = 2_000_000
# Settles a slope that a window of one value does not hold, and nothing else.
FAINT = 1e-11
# A window's slopes are shrunk until they are as well known as so many rows spread across the
# window would make them. Rows in one clump fix its level, but give slopes of any size.
SLOPE_ROWS = 0.6
# A window is unstable if its level has this many times the variance that any true kernel allows.
UNSTABLE = 2.0


@dataclass(frozen=True)
class Polynomials:
    """Local fits at some nodes, in several sets of windows. Arrays begin (centres, sets)."""

    geometry: Geometry
    powers: Floats
    kernel: Floats
    # Of the local information, and ordered by the polynomial's term and then by column.
    inverse: Floats
    # What stands in for data where a column is absent, or the responses are separated.
    ridge: Floats | None
    width: int

    @property
    def scant(self) -> Flags:
        """Which windows have a ridge on their level."""
        if self.ridge is None:
            return np.zeros(self.inverse.shape[:2], dtype=bool)
        return self.ridge[..., 0, 0] > 0

    def _rows(self, power: int) -> Floats:
        rows = self.inverse[:, :, power * self.width : (power + 1) * self.width]
        if not rows.shape[2]:
            return np.zeros_like(self.inverse[:, :, : self.width])
        return rows / self.geometry.extents[0] ** power

    def operators(self, power: int = 0, centres: list[int] | slice = slice(None)) -> Floats:
        """Return, for each set, the matrix that gives one Taylor coefficient at some centres."""
        rows, powers, width = self._rows(power)[centres], self.powers[centres], self.width
        count, sets, nodes = len(rows), rows.shape[1], powers.shape[2]
        by_term = rows.reshape(count, sets * width, -1, width).swapaxes(2, 3)
        weights = by_term.reshape(count, -1, powers.shape[1]) @ powers
        weights = weights.reshape(count, sets, width, width, nodes)
        weights *= self.kernel[centres][:, :, None, None]
        return weights.transpose(1, 2, 0, 3, 4).reshape(sets, width * count, width * nodes)

    def unstable(self, gram: Floats) -> Flags:
        """Find the (sets, centres) windows whose weights no kernel between 0 and 1 could give.

        With such a kernel a level's variance is at most the inverse information. But cubics read a
        little negative weight just beyond a window's rim, and a cluster there can outweigh the few
        rows inside.
        """
        operators = self.operators()
        variances = np.einsum("sij,sij->si", operators @ gram, operators)
        bounds = _diagonal(self.inverse)[..., : self.width].transpose(1, 2, 0)
        return (variances.reshape(bounds.shape) > UNSTABLE * bounds).any(axis=1)

    def ridge_variance(self, power: int) -> Floats:
        """Return the (columns, columns) variance that the ridge adds in each window."""
        rows = self._rows(power)
        if self.ridge is None:
            return np.zeros((*rows.shape[:3], self.width))
        return rows @ self.ridge @ rows.swapaxes(2, 3)


def _diagonal(matrices: Floats) -> Floats:
    """Return a writable view of the diagonals of a stack."""
    return np.einsum("...ii->...i", matrices)


def _by_column(by_term: Floats, width: int) -> Floats:
    """Repeat matrices over a polynomial's terms for each of `width` columns."""
    size = by_term.shape[-1] * width
    repeated = by_term[..., :, None, :, None] * np.eye(width)[:, None]
    return repeated.reshape(*by_term.shape[:-2], size, size)


def _moments(
    powers: Floats, kernel: Floats, gram: Floats, node_rows: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each window's ``P'KGP``, and ``P'KDP`` with the nodes' rows and with ones for D."""
    (count, terms, nodes), sets = powers.shape, kernel.shape[1]
    width = len(gram) // nodes
    by_node = gram.reshape(width, nodes, width, nodes).transpose(3, 1, 0, 2).reshape(nodes, -1)
    information = np.empty((count, terms, sets * terms, width**2))
    of_rows, of_nodes = np.empty((2, count, sets * terms, terms))
    for part in chunks(count, ENTRIES // (terms * nodes * max(width**2, sets))):
        own = powers[part]
        weighted = (kernel[part, :, None] * own[:, None]).reshape(-1, sets * terms, nodes)
        loaded = (own.reshape(-1, nodes) @ by_node).reshape(-1, terms, nodes, width**2)
        information[part] = weighted[:, None] @ loaded
        of_rows[part] = weighted @ (own * node_rows).swapaxes(1, 2)
        of_nodes[part] = weighted @ own.swapaxes(1, 2)
    information = information.reshape(count, terms, sets, terms, width, width)
    information = information.transpose(0, 2, 3, 4, 1, 5).reshape(count, sets, terms * width, -1)
    shape = count, sets, terms, terms
    return information, of_rows.reshape(shape), of_nodes.reshape(shape)


def _shrink_slopes(
    moments: Floats, inverse: Floats, spread: Floats, rows: Floats, width: int
) -> None:
    """Add to `moments` where slopes are ill determined, and keep their `inverse` up to date.

    Higher powers count as slopes. `spread` is their moments for one row spread across the window.
    """
    per_row = np.abs(_diagonal(moments)[..., :width].mean(axis=-1) / rows)[..., None]
    definite = spread + FAINT * np.eye(spread.shape[-1]) * (1 + spread)
    root = _by_column(np.linalg.cholesky(definite), width)
    slopes = root.swapaxes(-1, -2) @ inverse[..., width:, width:] @ root
    # Reading rows by cubics can leave moments indefinite, with a small or negative diagonal.
    sizes = np.sqrt(np.einsum("...ij,...ij->...i", slopes, slopes)) + 1e-300
    known = np.maximum(np.sign(_diagonal(slopes)) / sizes, -per_row)
    wanting = (SLOPE_ROWS * per_row - known).clip(0.0)
    if (weak := wanting.any(axis=-1)).any():
        root = root[weak]
        moments[weak, width:, width:] += (root * wanting[weak, None]) @ root.swapaxes(-1, -2)
        inverse[weak] = np.linalg.inv(moments[weak])


def _slope_ridge(inverse: Floats, width: int, needed: Floats) -> Floats:
    """Return the ridge on the slopes that leaves each level about the `needed` information."""
    known = (1 / _diagonal(inverse)[..., :width]).clip(0.0)
    ridge = np.tile((needed[..., None] - known).clip(0.0), inverse.shape[-1] // width)
    ridge[..., :width] = 0.0
    return ridge


def fit_polynomials(
    geometry: Geometry,
    gram: Floats,
    widths: Floats,
    unit: float,
    scale: float | None,
    ridges: Floats | None = None,
    centres: Ints | slice = slice(None),
) -> Polynomials:
    """Solve (sets, centres) windows. `gram` is the block's, and `unit` a row's information.

    `scale` is the dispersion if the linear predictor has no units, and otherwise None. `ridges`
    are those of an old file, which take the place of all others.
    """
    powers, kernel = geometry.powers[centres], geometry.kernel(widths.T, centres)
    terms, width = powers.shape[1], len(gram) // powers.shape[2]
    moments, of_rows, of_nodes = _moments(powers, kernel, gram, geometry.block.node_rows)
    # The metric is what one typical row would add. Its diagonal gives each term its scale.
    rows = of_rows[..., 0, 0]
    metric = of_rows / rows[..., None, None]
    sizes = np.sqrt(_diagonal(metric)).repeat(width, axis=-1)
    sizes[sizes == 0] = 1.0
    scaling = sizes[..., None] * sizes[..., None, :]
    moments, metric = moments / scaling, _by_column(metric, width) / scaling
    diagonal = _diagonal(moments)
    diagonal += FAINT * (np.abs(diagonal).max(axis=-1, keepdims=True) + unit)
    inverse, ridge = np.linalg.inv(moments), None
    if ridges is None and terms > 1:
        spread = of_nodes / (of_nodes[..., :1, :1] * scaling[..., ::width, ::width])
        _shrink_slopes(moments, inverse, spread[..., 1:, 1:], rows, width)
    if ridges is None and scale is not None:
        # Where widening stopped short, slopes give way. A window over all the data keeps its own.
        locality = (1 - widths / geometry.widest[centres]).clip(0.0).T
        on_slopes = _slope_ridge(inverse, width, locality * scale / MOST_VARIANCE)
        if (loose := on_slopes.any(axis=-1)).any():
            ridge = on_slopes[..., None] * np.eye(terms * width)
            inverse[loose] = np.linalg.inv(moments[loose] + ridge[loose])
    if ridges is None:
        weakest = 1 / np.abs(np.einsum("...ij,...ji->...", inverse, metric))
        strength = SCANT_ROWS * unit - weakest
    else:
        strength = unit * np.outer(ridges, np.ones(len(widths)))
    if (scant := strength > 0).any():
        ridge = strength.clip(0.0)[..., None, None] * metric + (0.0 if ridge is None else ridge)
        inverse[scant] = np.linalg.inv((moments + ridge)[scant])
    if ridge is not None:
        ridge *= scaling
    return Polynomials(geometry, powers, kernel, inverse / scaling, ridge, width)
