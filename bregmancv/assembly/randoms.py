"""Random terms: which can be estimated, and the columns on which they are fitted."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, groupby

import numpy as np

from ..arrays import Floats, ones
from ..errors import BregmanCVError
from ..families.base import ResponseFamily
from ..formula import INTERCEPT, Design, RandomDesign
from ..formula.limits import MAX_CROSSED
from ..model.basis import whiten
from ..model.terms import RandomTerm

# If earlier columns leave less than the first share of a slope's column, its correlation with them
# is too near 1 to be searched for. If they leave less than the second, that is rounding.
FAR, ROUNDING = 0.3, 1e-14


def is_fixed_too(random: RandomDesign, design: Design) -> bool:
    """Tell whether the other terms give each level its own effect, which leaves no variance."""
    blocks = [design.constants, *(one.columns for one in design.smooths if not one.centred)]
    columns = {n: v for block in blocks for n, v in zip(block.names, block.values, strict=True)}
    if len(columns) < len(random.levels) or random.curve is not None:
        return False
    # If they span one random mix of the levels, they span them all.
    mix = np.random.default_rng(0).normal(size=len(random.levels))[random.codes]
    mix = mix if random.column is None else mix * random.column
    centre = columns.pop(INTERCEPT, None) is not None
    return len(columns) not in whiten([*columns.values(), mix], design.weights, False, centre)[1]


def is_in_curves(random: RandomDesign, randoms: Sequence[RandomDesign]) -> bool:
    """Tell whether an intercept repeats the first function of some random curves."""
    return random.column is None and any(
        other.curve and other.variable == random.variable and np.allclose(_values(other), 1.0)
        for other in randoms
    )


def _values(random: RandomDesign | RandomTerm) -> Floats:
    return ones(len(random.codes)) if random.column is None else random.column


def _shifts(column: Floats, earlier: Sequence[RandomTerm]) -> tuple[float, ...]:
    """Return the mix of earlier columns that makes most of this one, if there is one."""
    basis = np.column_stack(list(map(_values, earlier)))
    sizes = np.linalg.norm(basis, axis=0)
    mix = np.linalg.lstsq(basis / sizes, column, rcond=None)[0] / sizes
    left = np.linalg.norm(column - basis @ mix) / np.linalg.norm(column)
    return tuple(mix.tolist()) if ROUNDING < left < FAR else ()


def random_terms(randoms: Sequence[RandomDesign]) -> tuple[RandomTerm, ...]:
    """Make the fitted terms. Mixing the columns of correlated effects does not change the model."""
    terms: list[RandomTerm] = []
    for _, block in groupby(randoms, lambda random: random.block):
        for place, random in enumerate(block):
            shifts = _shifts(_values(random), terms[-place:]) if place and not random.curve else ()
            term = RandomTerm(
                random.codes, len(random.levels), random.column, place > 0, shifts, random.frequency
            )
            terms.append(term.shifted(terms))
    return tuple(terms)


def _can_mimic_noise(randoms: Sequence[RandomDesign]) -> bool:
    """Tell whether some variances of independent effects, all of one grouping, make white noise.

    They do if the identity lies in the span of the matrices ``z z'``, taken within levels.
    """
    columns = [values / np.linalg.norm(values) for values in map(_values, randoms)]
    products = np.zeros((len(columns),) * 2)
    for a, b in combinations_with_replacement(range(len(columns)), 2):
        by_level = np.bincount(randoms[0].codes, columns[a] * columns[b])
        products[a, b] = products[b, a] = by_level @ by_level
    explained = np.linalg.lstsq(products, np.ones(len(columns)), rcond=1e-10)[0].sum()
    return bool(len(columns[0]) - explained < 0.5)


def _hides_noise(randoms: Sequence[RandomDesign]) -> bool:
    """Tell whether the effects of one grouping leave no row to show the noise.

    For correlated effects that is lme4's count, taken in the largest level.
    """
    randoms = [random for random in randoms if not random.frequency]
    most_rows, widest = np.bincount(randoms[0].codes).max(), np.bincount([r.block for r in randoms])
    return most_rows <= widest.max() or (most_rows <= len(randoms) and _can_mimic_noise(randoms))


def _check_crossed(groupings: list[list[RandomDesign]]) -> None:
    """Refuse too many effects that are linked through rows, beyond those of the largest factor."""
    groupings = sorted(groupings, key=lambda own: -len(own[0].levels))
    if sum(len(own) * len(own[0].levels) for own in groupings[1:]) <= MAX_CROSSED:
        return
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    sizes = [len(own[0].levels) for own in groupings]
    starts, first = np.cumsum([0, *sizes]), groupings[0][0]
    others = np.concatenate(
        [own[0].codes + at for own, at in zip(groupings[1:], starts[1:-1], strict=True)]
    )
    ends = np.tile(first.codes, len(groupings) - 1), others
    links = csr_array((np.ones(len(others), dtype=bool), ends), (starts[-1], starts[-1]))
    effects = np.repeat([0, *map(len, groupings[1:])], sizes)
    linked = int(np.bincount(connected_components(links, directed=False)[1], effects).max())
    if linked > MAX_CROSSED:
        labels = " and ".join(own[0].label for own in groupings[1:])
        raise BregmanCVError(
            f"{first.label} is crossed with {linked:,} effects of {labels}, and the limit is "
            f"{MAX_CROSSED:,}. Merge the levels that have few rows, or fit parts of the data "
            "apart. Nested factors have no limit."
        )


def check_randoms(design: Design, family: ResponseFamily) -> None:
    """Refuse a slope of zeros, and effects that cannot be told from the noise."""
    groupings: dict[str, list[RandomDesign]] = {}
    for random in design.randoms:
        if random.column is not None and not (random.curve or random.column.any()):
            raise BregmanCVError(f"The slope in {random.label} is zero in every row. Remove it.")
        groupings.setdefault(random.variable, []).append(random)
    _check_crossed(list(groupings.values()))
    for randoms in () if family.knows_noise else groupings.values():
        first, noise = randoms[0], f"cannot be told from the noise of the {family.name} family"
        if len(first.levels) == len(first.codes):
            raise BregmanCVError(
                f"{first.label} has a level for every row, so its variance {noise}. Remove it, or "
                "name a coarser factor."
            )
        if _hides_noise(randoms):
            labels = dict.fromkeys(random.label for random in randoms)
            grouping = first.label.rpartition(" | ")[2].removesuffix(")")
            raise BregmanCVError(
                f"{' and '.join(labels)} give each level of "
                f"{first.variable!r} {len(randoms)} effects, and no level has more rows than that. "
                f"Their variances {noise}. Write (1 | {grouping}) in their place."
            )
