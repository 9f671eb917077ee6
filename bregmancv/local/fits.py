"""Local polynomial likelihood: one guarded fit at each of a set of centres."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Ints, chunks, ones
from ..families import ModelFamily
from ..kernels.grid import Grid
from ..kernels.kernels import Kernel
from ..model import guards
from ..model.estimates import Curves, Smoothing
from ..model.glm import fit_glm
from ..model.guarded import Batch, maximise
from ..model.guards import Units
from ..model.layout import Layout, Rows, absorb_offset, pool_runs, pool_ties
from ..model.settings import Settings
from ..model.solvers import Sums
from ..progress import track
from .sums import Sweep, window_sums
from .windows import Windows, place_windows

# Limits on one batch of windows: entries of its matrices, and rows visited in one pass.
BATCH_ENTRIES = 4_000_000
BATCH_VISITS = 100_000_000


@dataclass(frozen=True)
class Smoother:
    """One term's local likelihood, given the rest of the model as an offset. Rows are sorted."""

    layout: Layout
    kernel: Kernel
    family: ModelFamily
    response: Floats
    offset: Floats | None
    units: Units
    settings: Settings

    @cached_property
    def unpooled(self) -> Rows:
        """One row for each row of the data."""
        layout = self.layout
        rows = Rows(layout.index, layout.columns, self.response, layout.weights, self.offset)
        return absorb_offset(rows, self.family)

    @cached_property
    def rows(self) -> Rows:
        """The fewest rows that give the same likelihood."""
        return pool_ties(self.layout, self.unpooled)[0]

    @cached_property
    def centre(self) -> Floats:
        """The fit with constant coefficients."""
        rows = self.rows
        arrays = (rows.columns, rows.response, rows.weights, rows.offset)
        return fit_glm(*arrays, self.family, self.units, Settings(tol=1e-6)).coefficients[0]

    def with_settings(self, settings: Settings) -> "Smoother":
        """Change the settings, keeping whatever has been computed."""
        changed = replace(self)
        vars(changed).update(vars(self), rows=self.rows, settings=settings)
        return changed

    @property
    def poolable(self) -> bool:
        """Whether rows differ only in their index, response and weight."""
        layout = self.layout
        return layout.intercept and len(layout.columns) == 1 and self.unpooled.offset is None

    def pooled_from(self, lows: Floats) -> "Smoother":
        """Pool the rows into bins that begin at `lows`. It must be `poolable`."""
        changed = self.with_settings(self.settings)
        vars(changed)["rows"] = pool_runs(self.rows, self.rows.index.searchsorted(lows))
        return changed

    def sweep(self, windows: Windows, degree: int, rows: Rows | None = None) -> Sweep:
        """Prepare a request to the primitive."""
        rows = rows or self.rows
        bounds = windows.bounds(rows.index, self.kernel)
        return Sweep(
            rows, windows, self.kernel, degree, self.family, *bounds, self.settings.threads
        )


@dataclass(frozen=True)
class LocalFits:
    """Local fits. `coefficients` is (windows, powers, columns), in each window's own scale."""

    windows: Windows
    coefficients: Floats
    # Of the expected information plus the ridge.
    inverse: Floats
    # The leading block of the inverse Gram matrix, for least-squares leverage.
    gram_inverse: Floats
    ridge: Floats | None
    pseudo: Floats
    scant: Flags
    separated: Flags
    converged: Flags
    # Whether a neighbour can safely start from this fit.
    steady: Flags

    @property
    def degree(self) -> int:
        """The degree of the polynomials."""
        return int(self.coefficients.shape[1]) - 1

    def __getitem__(self, chosen: Ints | slice) -> "LocalFits":
        parts = {name: None if part is None else part[chosen] for name, part in vars(self).items()}
        return LocalFits(**parts)  # type: ignore[arg-type]

    def taylor(self) -> Floats:
        """Return the coefficients in the units of the index."""
        powers = np.arange(self.degree + 1)
        return self.coefficients / (self.windows.scales[:, None] ** powers)[:, :, None]

    def curves(self) -> Curves:
        """Return what the fits mean."""
        return Curves(Grid((self.windows.centres,)), self.taylor(), self.degree)


def join_fits(parts: list[LocalFits]) -> LocalFits:
    """Put batches of fits end to end."""
    if len(parts) == 1:
        return parts[0]
    windows = (np.concatenate([getattr(p.windows, f.name) for p in parts]) for f in fields(Windows))
    ridge = None
    if any(part.ridge is not None for part in parts):
        ridge = np.concatenate([0 * p.inverse if p.ridge is None else p.ridge for p in parts])
    names = [field.name for field in fields(LocalFits) if field.name not in ("windows", "ridge")]
    rest = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return LocalFits(windows=Windows(*windows), ridge=ridge, **rest)


def borrow_start(source: LocalFits | Curves, windows: Windows, degree: int) -> Floats:
    """Start each window between its two neighbours in `source`. NaN where they are unsteady."""
    if isinstance(source, Curves):
        nodes, taylor = source.grid.nodes[0], source.taylor
    else:
        nodes, taylor = source.windows.centres, source.taylor()
    right = np.minimum(nodes.searchsorted(windows.centres), len(nodes) - 1)
    left = np.where(nodes[right] > windows.centres, np.maximum(right - 1, 0), right)
    blend = taylor[left]
    if (left != right).any():
        share = (windows.centres - nodes[left]) / np.where(
            left < right, nodes[right] - nodes[left], np.inf
        )
        blend = blend + share[:, None, None] * (taylor[right] - blend)
    start = np.zeros((len(windows), degree + 1, taylor.shape[2]))
    shared = min(degree + 1, taylor.shape[1])
    start[:, :shared] = blend[:, :shared]
    start *= (windows.scales[:, None] ** np.arange(degree + 1))[:, :, None]
    if isinstance(source, LocalFits):
        start[~(source.steady[left] & source.steady[right])] = np.nan
    return start.reshape(len(windows), -1)


def fit_local(
    smoother: Smoother,
    centres: Floats,
    smoothing: Smoothing,
    start: LocalFits | Curves | None = None,
    omit: Ints | None = None,
) -> LocalFits:
    """Fit at sorted centres, each without its row of `omit` if that is given."""
    windows = place_windows(smoother.layout, centres, smoothing, smoother.kernel)
    sweep = smoother.sweep(windows, smoothing.degree, None if omit is None else smoother.unpooled)
    sweep = replace(sweep, omit=omit)
    guess = None if start is None else borrow_start(start, windows, smoothing.degree)
    size = len(smoother.layout.columns) * (smoothing.degree + 1)
    visits = float((sweep.stop - sweep.first).mean())
    parts = list(chunks(len(windows), int(min(BATCH_ENTRIES / size**2, BATCH_VISITS / visits))))
    return join_fits(
        [
            _fit_batch(smoother, sweep[part], None if guess is None else guess[part])
            for part in track(parts, len(parts), "Local fits", smoother.settings.progress)
        ]
    )


def _fit_batch(smoother: Smoother, sweep: Sweep, start: Floats | None) -> LocalFits:
    layout, units, count = smoother.layout, smoother.units, len(sweep.windows)
    width = len(layout.columns)
    gram, polynomial = _design_sums(sweep, layout.intercept)
    first, stop = sweep.windows.bounds(layout.index, smoother.kernel)
    held, mass = (stop - first) / smoother.kernel.support, polynomial[:, 0, 0]
    metric = guards.reference_metric(polynomial, held, width)
    scant, gram_inverse = guards.scantness(gram, metric, mass / np.maximum(0.7 * held, 1.0))
    ridge = None
    if scant.any():
        ridge = guards.ridge_matrices(scant, metric, units, width, layout.intercept)

    def likelihood(point: Floats, chosen: Ints, pseudo: Floats | None, observed: bool) -> Sums:
        part = sweep if len(chosen) == count else sweep[chosen]
        return window_sums(replace(part, pseudo=pseudo, observed=observed), point)

    def centre() -> Floats:
        return np.concatenate([smoother.centre, np.zeros(width * sweep.degree)])

    batch = Batch(likelihood, smoother.family, units, gram, mass, ridge, centre)
    found = maximise(batch, start, smoother.settings)
    return LocalFits(
        sweep.windows,
        found.coefficients.reshape(count, -1, width),
        found.inverse,
        gram_inverse[:, :width, :width].copy(),
        found.ridge,
        found.pseudo,
        scant > 0,
        found.separated,
        found.converged,
        ~found.separated & (found.variance < 0.5 * guards.SEPARATED[0]),
    )


def _design_sums(sweep: Sweep, intercept: bool) -> tuple[Floats, Floats]:
    """Return each window's least-squares Gram matrix, and that of the index's powers alone."""
    sweep = replace(sweep, family=None)
    gram, width = window_sums(sweep).information, len(sweep.rows.columns)
    if intercept:
        return gram, gram[:, ::width, ::width]
    bare = replace(sweep.rows, columns=ones(len(sweep.rows.index))[None])
    return gram, window_sums(replace(sweep, rows=bare)).information


def sums_at(smoother: Smoother, fits: LocalFits, extra: Floats | None = None, **how: bool) -> Sums:
    """Run the primitive at finished fits, with the `Sweep` options in `how`."""
    rows = smoother.rows
    if extra is not None:
        rows, extra = pool_ties(smoother.layout, smoother.unpooled, extra)
    sweep = smoother.sweep(fits.windows, fits.degree, rows)
    pseudo = fits.pseudo if fits.pseudo.any() else None
    return window_sums(replace(sweep, pseudo=pseudo, extra=extra, **how), fits.coefficients)  # type: ignore[arg-type]
