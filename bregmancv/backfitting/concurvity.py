"""How terms are coupled, and how a polynomial that several of them can make is shared out.

Local polynomials reproduce polynomials. Where two terms hold the same one, as ``s(a)`` and
``s(a, by=g)`` do, backfitting has no unique solution (Buja, Hastie and Tibshirani, 1989).
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..model.estimates import Blend, Plan
from ..nodes.absorbed import Absorbed
from ..nodes.design import NodeDesign
from .smoothers import SmootherBlock, components

# Terms are coupled by a hair under their products. Any that still cannot be told apart then get
# huge errors, and not a failure.
COUPLING = 1 - 1e-9
# Polynomials cancel if their sum keeps less than this share of their information. Much nearer to
# zero, rounding would swamp the variance of a prediction.
ALIASED = 1e-6
# Random effects can hold a trend if, left all but free, they leave under this share of it.
HELD, FREE = 0.1, 1e-6


def aliased_directions(gram: Floats, smoothers: list[SmootherBlock]) -> Floats:
    """Return ``N``, whose columns are polynomials of several terms that add up to no curve.

    `gram` is of the node values and constants. Each polynomial is multiplied by its own term's
    block of it, so that ``N N'`` is as large as the information that it stands in for.
    """
    from scipy.linalg import block_diag

    size = sum(len(smoother.operator) for smoother in smoothers)
    if len({smoother.component.number for smoother in smoothers}) < 2:
        return np.zeros((size, 0))
    each = [one.component.polynomials(one.spec.degree) for one in smoothers]
    polynomials = block_diag(*each)
    with_constants = gram[size:, :size] @ polynomials
    explained = with_constants.T @ np.linalg.pinv(gram[size:, size:]) @ with_constants
    sizes, directions = np.linalg.eigh(polynomials.T @ gram[:size, :size] @ polynomials - explained)
    loaded = [one.component.gram @ own for one, own in zip(smoothers, each, strict=True)]
    return block_diag(*loaded) @ directions[:, np.abs(sizes) < ALIASED]


def coupling(gram: Floats, smoothers: list[SmootherBlock], aliased: Floats) -> Floats:
    """Return ``C = G - diag(G_jj) + N N'``: what node values take from the blocks' scores.

    The last term penalises only mixes of polynomials that change no prediction.
    """
    others = gram.copy()
    for component in (smoother.component for smoother in smoothers):
        others[component.places, component.places] -= component.gram
    if aliased.size:
        others[: len(aliased), : len(aliased)] += aliased @ aliased.T
    return others * COUPLING


def with_exact_trends(design: NodeDesign, plans: tuple[Plan, ...]) -> tuple[Plan, ...]:
    """Mark the terms whose trend the random effects can hold, as ``(t || id)`` can ``s(t)``'s."""
    if not (design.random and plans):
        return plans
    gram = design.gram(design.problem.weights)
    by_level = gram.levels.diagonal()
    first = design.constants.stop
    penalties = tuple(
        FREE * float(by_level[at.start - first : at.stop - first].mean())
        for at in design.places[len(design.fixed) :]
    )
    left, held = Absorbed(design, gram, penalties).gram, set()
    for component in components(design, plans, gram.dense, 1.0):
        trends, places = component.trends, component.places
        if np.linalg.eigvalsh(trends.T @ left[places, places] @ trends).min(initial=1.0) < HELD:
            held.add(component.number)
    return tuple(
        tuple(replace(one, exact_trend=number in held) for one in plan if isinstance(one, Blend))
        for number, plan in enumerate(plans)
    )
