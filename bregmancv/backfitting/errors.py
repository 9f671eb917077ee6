"""The covariance of a model on nodes: a sandwich, and what its smoothers may miss.

The coefficients are ``A b``, so their covariance is ``A M A'``, where ``M`` is that of the summed
scores. A model average adds its expected squared bias and the spread of its candidates, and a
ridge adds the variance of what it stands in for.
"""

from math import comb, factorial

import numpy as np

from ..arrays import Floats
from ..model.covariance import Covariance, Noise, RandomErrors
from ..model.estimates import Curves
from ..nodes.scores import score_covariance
from .smoothers import Nodes, SmootherBlock
from .system import System


def _bias_and_spread(smoother: SmootherBlock) -> Floats:
    """Return an average's expected squared bias, plus its candidates' spread, over the dispersion.

    Were ``S`` the posterior mean under a prior, the squared bias would be ``S - S G S'``.
    """
    if (spread := smoother.spread) is None:
        return np.zeros(1)
    operator = smoother.operator
    bias = (operator + operator.T) / 2 - operator @ smoother.component.gram @ operator.T
    sizes, directions = np.linalg.eigh(bias)
    return spread + smoother.spec.inflation * (directions * sizes.clip(0.0)) @ directions.T


def _entry_powers(curves: Curves, deriv: int) -> list[tuple[int, Nodes, float]]:
    """List runs of a grid's entries: the Taylor coefficient, at which nodes, and its factor."""
    runs: list[tuple[int, Nodes, float]] = [(deriv, slice(None), 1.0)]
    for end in (0, curves.grid.size - 1) if curves.grid.is_open else ():
        powers = range(deriv + 1, deriv + 4)
        runs += [(p, [end], comb(p, deriv) * float(p <= curves.carried)) for p in powers]
    return runs


def _by_differences(smoother: SmootherBlock, curves: Curves, deriv: int, values: Floats) -> Floats:
    """Carry the rows of `values` from a block's node values to its entries."""
    component, grid = smoother.component, curves.grid
    derivatives = [values[component.places].reshape(component.width, grid.size, -1)]
    runs = []
    for power, nodes, factor in _entry_powers(curves, deriv):
        power *= bool(factor)
        while len(derivatives) <= power:
            derivatives.append(np.array([grid.slopes @ column for column in derivatives[-1]]))
        runs.append(factor / factorial(power) * derivatives[power][:, nodes])
    return np.concatenate(runs, axis=1).reshape(-1, values.shape[1])


def _influence(system: System, smoother: SmootherBlock, curves: Curves, deriv: int) -> Floats:
    """Return the matrix from all summed scores to a block's entries."""
    places, operator = smoother.component.places, system.operator
    runs = []
    for power, nodes, factor in _entry_powers(curves, deriv):
        if power:
            # The local polynomial is fitted to the block's scores, less what the others take.
            own = factor * smoother.taylor(power, nodes)
            run = -(own @ system.coupling[places]) @ operator
            run[:, places] += own
        else:
            run = operator[places]
        runs.append(run.reshape(smoother.component.width, -1, len(operator)))
    return np.concatenate(runs, axis=1).reshape(-1, len(operator))


def node_covariance(
    system: System, curves: tuple[Curves, ...], noise: Noise, dof: tuple[Floats, ...], deriv: int
) -> Covariance:
    """Return the covariance of one Taylor coefficient in every entry, and of the constants."""
    size, absorbed, blocks = system.size, system.absorbed, []
    for smoother in system.smoothers:
        own = curves[smoother.component.number]
        # A surface has no derivative to give.
        blocks.append((smoother, own, deriv if len(own.grid.nodes) == 1 else 0))

    def extended(values: Floats) -> Floats:
        return np.vstack([*(_by_differences(*block, values) for block in blocks), values[size:]])

    parts = [_influence(system, *block) for block in blocks]
    influence = np.vstack([*parts, system.operator[size:]])
    matrix = influence @ score_covariance(absorbed, noise) @ influence.T
    if any(smoother.spread is not None for smoother in system.smoothers):
        added = system.propagated([_bias_and_spread(one) for one in system.smoothers])
        matrix += noise.scale * extended(extended(added).T)
    start, node_entries = 0, []
    for smoother, own, power in blocks:
        width, grid = smoother.component.width, own.grid
        places = start + grid.extended_size * np.arange(width) + np.arange(grid.size)[:, None]
        added = smoother.ridge_variance(power)
        matrix[places[:, :, None], places[:, None, :]] += noise.scale * added
        start += grid.extended_size * width
        node_entries.append(places.T.ravel())
    random = None
    if absorbed.penalties and not deriv:
        loading = np.zeros((len(absorbed.loading), len(matrix)))
        loading[:, np.concatenate([*node_entries, np.arange(start, len(matrix))])] = (
            absorbed.loading
        )
        random = RandomErrors(loading, absorbed.inverse, noise.scale)
    return Covariance(tuple(own.grid for own in curves), dof, matrix, random)
