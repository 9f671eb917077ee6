"""Local polynomials on a grid, as matrices from a block's summed scores to its node values."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, chunks
from ..model.guards import SCANT_ROWS
from .windows import MOST_VARIANCE, Geometry

# Entries of the products with the Gram matrix that are held at once.
ENTRIES = 2_000_000
# Settles a slope that a window of one value does not hold, and nothing else.
FAINT = 1e-11
# A window's slopes are shrunk until they are as well known as so many rows spread across the
# window would make them. Rows in one clump fix its level, but give slopes of any size.
SLOPE_ROWS = 0.6


@dataclass(frozen=True)
class Polynomials:
    """Local fits at every node, in several sets of windows. Arrays begin (centres, sets)."""

    geometry: Geometry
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
        rows, powers, width = self._rows(power)[centres], self.geometry.powers[centres], self.width
        count, sets, nodes = len(rows), rows.shape[1], powers.shape[2]
        by_term = rows.reshape(count, sets * width, -1, width).swapaxes(2, 3)
        weights = by_term.reshape(count, -1, powers.shape[1]) @ powers
        weights = weights.reshape(count, sets, width, width, nodes)
        weights *= self.kernel[centres][:, :, None, None]
        return weights.transpose(1, 2, 0, 3, 4).reshape(sets, width * count, width * nodes)

    def vagueness(self, power: int) -> Floats:
        """Return the (columns, columns) variance that the ridge adds in each window."""
        rows = self._rows(power)
        if self.ridge is None:
            return np.zeros((*rows.shape[:3], self.width))
        return rows @ self.ridge @ rows.swapaxes(2, 3)


def _steady_slopes(
    moments: Floats, inverse: Floats, spread: Floats, rows: Floats, width: int
) -> None:
    """Add to `moments` where slopes are ill determined, and keep their `inverse` up to date.

    Higher powers count as slopes. `spread` is their moments for one row spread across the window.
    """
    per_row = np.abs(np.einsum("...ii->...i", moments)[..., :width].mean(axis=-1) / rows)[..., None]
    definite = spread + FAINT * np.eye(spread.shape[-1]) * (1 + spread)
    root = _by_column(np.linalg.cholesky(definite), width)
    slopes = root.swapaxes(-1, -2) @ inverse[..., width:, width:] @ root
    # Reading rows by cubics can leave moments indefinite, with a small or negative diagonal.
    sizes = np.sqrt(np.einsum("...ij,...ij->...i", slopes, slopes)) + 1e-300
    known = np.maximum(np.sign(np.einsum("...ii->...i", slopes)) / sizes, -per_row)
    wanting = (SLOPE_ROWS * per_row - known).clip(0.0)
    if (weak := wanting.any(axis=-1)).any():
        root = root[weak]
        moments[weak, width:, width:] += (root * wanting[weak, None]) @ root.swapaxes(-1, -2)
        inverse[weak] = np.linalg.inv(moments[weak])


def _by_column(by_term: Floats, width: int) -> Floats:
    """Repeat matrices over a polynomial's terms for each of `width` columns."""
    size = by_term.shape[-1] * width
    repeated = by_term[..., :, None, :, None] * np.eye(width)[:, None]
    return repeated.reshape(*by_term.shape[:-2], size, size)


def _reins(inverse: Floats, width: int, needed: Floats) -> Floats:
    """Return the ridge on the slopes that leaves each level about the `needed` information."""
    variances = np.einsum("...ii->...i", inverse)[..., :width]
    wanting = (needed[..., None] - (1 / variances).clip(0.0)).clip(0.0)
    ridge = np.tile(wanting, inverse.shape[-1] // width)
    ridge[..., :width] = 0.0
    return ridge


def fit_polynomials(
    geometry: Geometry,
    own: Floats,
    widths: Floats,
    unit: float,
    scale: float | None,
    ridges: Floats | None = None,
) -> Polynomials:
    """Solve (sets, nodes) windows. `own` is the block's Gram matrix, `unit` a row's information.

    `scale` is the dispersion if the linear predictor has no units, and otherwise None.
    """
    powers, kernel = geometry.powers, geometry.kernel(widths.T)
    (count, terms, _), sets = powers.shape, len(widths)
    width = len(own) // count
    by_node = own.reshape(width, count, width, count).transpose(3, 1, 0, 2).reshape(count, -1)
    moments, design, spreads = np.empty((count, terms, sets * terms, width**2)), [], []
    for part in chunks(count, ENTRIES // (terms * count * max(width**2, sets))):
        tests = (kernel[part, :, None] * powers[part, None]).reshape(-1, sets * terms, count)
        loaded = (powers[part].reshape(-1, count) @ by_node).reshape(-1, terms, count, width**2)
        moments[part] = tests[:, None] @ loaded
        design.append(tests @ (powers[part] * geometry.block.node_rows).swapaxes(1, 2))
        spreads.append(tests @ powers[part].swapaxes(1, 2))
    moments = moments.reshape(count, terms, sets, terms, width, width).transpose(0, 2, 3, 4, 1, 5)
    moments = moments.reshape(count, sets, terms * width, terms * width)
    # What one typical row would add to each window, and the scale of each term there.
    metric = np.concatenate(design).reshape(count, sets, terms, terms)
    rows, spread = metric[..., 0, 0].copy(), np.concatenate(spreads).reshape(metric.shape)
    metric /= metric[..., :1, :1]
    sizes = np.sqrt(np.einsum("...ii->...i", metric)).repeat(width, axis=-1)
    sizes[sizes == 0] = 1.0
    scaling = sizes[..., None] * sizes[..., None, :]
    moments, metric = moments / scaling, _by_column(metric, width) / scaling
    diagonal = np.einsum("...ii->...i", moments)
    diagonal += FAINT * (np.abs(diagonal).max(axis=-1, keepdims=True) + unit)
    inverse, ridge = np.linalg.inv(moments), None
    if ridges is None and terms > 1:
        spread /= spread[..., :1, :1] * scaling[..., ::width, ::width]
        _steady_slopes(moments, inverse, spread[..., 1:, 1:], rows, width)
    if ridges is None and scale is not None:
        # Where widening stopped short, slopes give way. A window over all the data keeps its own.
        local = (1 - widths / geometry.widest).clip(0.0).T
        reins = _reins(inverse, width, local * scale / MOST_VARIANCE)
        if (loose := reins.any(axis=-1)).any():
            ridge = reins[..., None] * np.eye(terms * width)
            inverse[loose] = np.linalg.inv(moments[loose] + ridge[loose])
    weakest = 1 / np.abs(np.einsum("...ij,...ji->...", inverse, metric))
    strength = (
        SCANT_ROWS * unit - weakest if ridges is None else unit * np.outer(ridges, np.ones(sets))
    )
    if (scant := strength > 0).any():
        ridge = strength.clip(0.0)[..., None, None] * metric + (0.0 if ridge is None else ridge)
        inverse[scant] = np.linalg.inv((moments + ridge)[scant])
    if ridge is not None:
        ridge *= scaling
    return Polynomials(geometry, kernel, inverse / scaling, ridge, width)
