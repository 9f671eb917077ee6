"""The covariance of a model on nodes: the sandwich of its operator, and what smoothers may miss."""

from math import comb, factorial

import numpy as np

from ..arrays import Floats
from ..model.covariance import Covariance, Noise, RandomErrors
from ..model.estimates import Curves, Prior
from ..nodes.scores import score_covariance
from .pieces import Piece
from .system import System


def _doubt(piece: Piece) -> Floats:
    """Return an average's expected squared bias, plus its candidates' spread, over the dispersion.

    Under a prior the bias is exact. Other averages are taken to have the prior that gives them.
    """
    smoother, operator = piece.smoother, piece.operator
    if smoother.spread is None:
        return np.zeros(1)
    missed = (operator + operator.T) / 2 - operator @ piece.site.own @ operator.T
    if isinstance(smoother, Prior):
        return smoother.spread + smoother.inflation * missed
    sizes, directions = np.linalg.eigh(missed)
    return smoother.spread + (directions * sizes.clip(0.0)) @ directions.T


def _slot_powers(curves: Curves, deriv: int) -> list[tuple[int, list[int] | slice, float]]:
    """List runs of a grid's slots: the Taylor coefficient, at which nodes, and its factor."""
    runs: list[tuple[int, list[int] | slice, float]] = [(deriv, slice(None), 1.0)]
    for end in (0, curves.grid.size - 1) if curves.grid.is_open else ():
        powers = range(deriv + 1, deriv + 4)
        runs += [(p, [end], comb(p, deriv) * float(p <= curves.carried)) for p in powers]
    return runs


def _by_differences(piece: Piece, curves: Curves, deriv: int, values: Floats) -> Floats:
    """Carry the rows of `values` from a piece's node values to its slots."""
    derivatives = [values[piece.site.places].reshape(piece.site.width, curves.grid.size, -1)]
    runs = []
    for power, nodes, factor in _slot_powers(curves, deriv):
        power *= bool(factor)
        while len(derivatives) <= power:
            derivatives.append(curves.grid.slopes @ derivatives[-1])
        runs.append(factor / factorial(power) * derivatives[power][:, nodes])
    return np.concatenate(runs, axis=1).reshape(-1, values.shape[1])


def _influence(system: System, piece: Piece, curves: Curves, deriv: int) -> Floats:
    """Return the matrix from all summed scores to a piece's slots."""
    site, operator = piece.site, system.operator
    if not piece.parts:
        return _by_differences(piece, curves, deriv, operator)
    runs = []
    for power, nodes, factor in _slot_powers(curves, deriv):
        if power:
            own = factor * piece.taylor(power, nodes)
            run = -(own @ system.others[site.places]) @ operator
            run[:, site.places] += own
        else:
            run = operator[site.places]
        runs.append(run.reshape(site.width, -1, len(operator)))
    return np.concatenate(runs, axis=1).reshape(-1, len(operator))


def node_covariance(
    system: System, curves: tuple[Curves, ...], noise: Noise, dof: tuple[Floats, ...], deriv: int
) -> Covariance:
    """Return the covariance of one Taylor coefficient in every slot, and of the constants."""
    pieces, size = [(piece, curves[piece.site.number]) for piece in system.pieces], system.size
    # A surface has no derivative to give.
    orders = [deriv * (len(own.grid.nodes) == 1) for _, own in pieces]

    def to_slots(values: Floats) -> Floats:
        parts = (_by_differences(*pair, d, values) for pair, d in zip(pieces, orders, strict=True))
        return np.vstack([*parts, values[size:]])

    parts = [_influence(system, *pair, d) for pair, d in zip(pieces, orders, strict=True)]
    influence = np.vstack([*parts, system.operator[size:]])
    matrix = influence @ score_covariance(system.absorbed, noise) @ influence.T
    if any(piece.smoother.spread is not None for piece in system.pieces):
        doubt = system.passed_on([_doubt(piece) for piece in system.pieces])
        matrix += noise.scale * to_slots(to_slots(doubt).T)
    start, used = 0, []
    for (piece, own), order in zip(pieces, orders, strict=True):
        places = (
            start + own.grid.slots * np.arange(piece.site.width) + np.arange(own.grid.size)[:, None]
        )
        matrix[places[:, :, None], places[:, None, :]] += noise.scale * piece.vagueness(order)
        start += own.grid.slots * piece.site.width
        used.append(places.T.ravel())
    absorbed, random = system.absorbed, None
    if absorbed.penalties and not deriv:
        loading = np.zeros((len(absorbed.loading), len(matrix)))
        loading[:, np.concatenate([*used, np.arange(start, len(matrix))])] = absorbed.loading
        random = RandomErrors(loading, absorbed.inverse, noise.scale)
    return Covariance(tuple(own.grid for own in curves), dof, matrix, random)
