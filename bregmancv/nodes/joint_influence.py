"""How rows and groups move a fit with several linear predictors."""

from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Floats, chunks
from ..families.base import Pairs
from ..model.deletion import SLACK, group_members
from .absorbed import Absorbed
from .effects import effect_covariances, effect_rows
from .joint import JointDesign
from .placement import DENSE_ENTRIES


def stacked(pairs: Pairs, size: int, rows: slice) -> Floats:
    """Return some rows' symmetric matrices, as (rows, predictors, predictors)."""
    found = np.zeros((rows.stop - rows.start, size, size))
    for (a, b), values in pairs.items():
        found[:, a, b] = found[:, b, a] = values[rows] if len(values) > 1 else values
    return found


def row_covariances(
    design: JointDesign, absorbed: Absorbed, operator: Floats, rows: slice, size: int
) -> Floats:
    """Return how each row's first `size` predictors answer its own scores, as `stacked` would."""
    designs, places, pairs = [design.dense(n, rows) for n in range(size)], design.fixed[:size], {}
    randoms = [n for n in range(size) if design.parts[n].random]
    for number in randoms:
        # The effects retreat as any other coefficient rises, of whichever predictor.
        whole = -(effect_rows(design.whole, number, rows).matrix() @ absorbed.loading)
        whole[:, places[number]] += designs[number]
        designs[number], places[number] = whole, np.arange(len(operator))
    for a, b in combinations_with_replacement(range(size), 2):
        half = designs[a] @ operator[np.ix_(places[a], places[b])]
        pairs[a, b] = np.einsum("nk,nk->n", half, designs[b])
    if randoms:
        of_effects = effect_covariances(design.whole, absorbed.inverse, rows)
        pairs = {pair: values + of_effects.get(pair, 0.0) for pair, values in pairs.items()}
    return stacked(pairs, size, slice(0, rows.stop - rows.start))


def shifts_without_groups(
    design: JointDesign, absorbed: Absorbed, operator: Floats, scores: Floats, information: Pairs
) -> Floats:
    """Return how far each row's predictors move, by one Newton step, without the row's group.

    With C the operator, and G and b the group's own information and score, the coefficients move
    by ``-(I - C G)^-1 C b``. Scores and shifts are (rows, predictors).
    """
    from scipy.linalg import block_diag
    from scipy.sparse import csr_array, vstack

    problem, count = design.problem, len(design.parts)
    assert problem.groups is not None
    every, size, shifts = slice(0, problem.count), len(operator), np.zeros(scores.shape)
    weights = stacked(information, count, every)
    designs = [
        vstack([csr_array(design.dense(n, rows)) for rows in design.pieces()], "csr")
        for n in range(count)
    ]
    levels = [
        effect_rows(design.whole, n, every).matrix() for n in range(count * bool(problem.randoms))
    ]
    for same in group_members(problem.groups):
        # Groups of one size go together, unless each has random effects of its own.
        at_once = 1 if levels else DENSE_ENTRIES // (same.shape[1] * count * size)
        for members in (same[part] for part in chunks(len(same), at_once)):
            flat, joint = members.ravel(), operator
            local = np.zeros((len(flat), count, size))
            for number, (rows, at) in enumerate(zip(designs, design.fixed, strict=True)):
                local[:, number, at] = rows[flat].toarray()
            if levels:
                met = np.unique(design.whole.level_rows.places[flat])
                picked = np.zeros((len(absorbed.loading), len(met)))
                picked[met, np.arange(len(met))] = 1.0
                own = np.stack([rows[flat] @ picked for rows in levels], axis=1)
                local = np.concatenate([local - own @ absorbed.loading[met], own], axis=2)
                joint = block_diag(operator, absorbed.inverse.solve(picked)[met])
            arrays = local, weights[flat] @ local, scores[flat][..., None]
            by_group = (one.reshape(len(members), -1, one.shape[-1]) for one in arrays)
            shifts[flat] = -_steps(joint, *by_group).reshape(-1, count)
    return shifts


def _steps(operator: Floats, design: Floats, loaded: Floats, scores: Floats) -> Floats:
    """Solve for each group's step, among its rows or the coefficients, whichever are fewer."""
    sums = design.swapaxes(1, 2) @ scores
    if (rows := design.shape[1]) < len(operator):
        half = design @ operator
        return np.linalg.solve(
            (1 + SLACK) * np.eye(rows) - half @ loaded.swapaxes(1, 2), half @ sums
        )
    kept = (1 + SLACK) * np.eye(len(operator)) - operator @ (design.swapaxes(1, 2) @ loaded)
    return design @ np.linalg.solve(kept, operator @ sums)
