"""Tests between nested fits to the same rows."""

from itertools import pairwise

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError, warn
from ...formula import INTERCEPT
from ...inference.wald import Test, wald_test
from ...penalised.laplace import is_restricted
from ...penalised.variance_tests import marginal_deviance
from ..quality import likelihood
from ..quality.comparison import check_same_rows
from ..record import Fitted
from .embedding import NotNested, embedded
from .terms import NOT_IN_SURVEYS, frame_of, variance_test, working_model

COMPARE = "To rank fits that are not nested, use compare()."
# A direction that a smaller model's span all but holds is in that span.
RANK_TOL = 1e-9


def nested_table(states: list[Fitted]) -> pd.DataFrame:
    """Test each fit against the one before. Either of the two may be the larger."""
    for number, state in enumerate(states[1:], start=2):
        _check_alike(states[0], state, number)
    # As in R, every F test takes the dispersion of the largest model.
    largest = max(states, key=lambda state: state.edf)
    each = enumerate(pairwise(states), start=2)
    tests = [_either_way(*pair, number, largest) for number, pair in each]
    if any(np.isnan(test.pvalue) for test in tests):
        warn("A test is missing: the clusters are too few for so many columns. Add fewer at once.")
    return frame_of(tests, range(1, len(states)))


def _check_alike(first: Fitted, other: Fitted, number: int) -> None:
    """Refuse fits that differ in more than their terms."""
    try:
        check_same_rows(first, other, number)
    except BregmanCVError as error:
        raise BregmanCVError(f"{error} Both anova() and compare() need that.") from None

    def facts(state: Fitted) -> dict[str, object]:
        family, problem = state.family, state.problem
        shapes = {} if family.estimated else family.shapes
        return {
            "family": (family.name, shapes, family.loss if family.name == "bregman" else None),
            "parameters": [parameter.name for parameter in family.parameters],
            "link": family.link_of(0).name,
            "kind of errors": state.cov_type,
            "groups": None if problem.groups is None else pd.factorize(problem.groups)[0].tobytes(),
            "offset": None if problem.offset is None else problem.offset.tobytes(),
            "ar1() term": problem.serial and problem.serial.label,
        }

    ours, theirs = facts(first), facts(other)
    for name in (name for name in ours if ours[name] != theirs[name]):
        cure = " To test the terms of a scale, give the other fit 'scale ~ 1'." * (
            name == "parameters" and any(s.family.place("scale") for s in (first, other))
        )
        raise BregmanCVError(
            f"Fits 1 and {number} differ in their {name}, so neither is the other with terms left "
            f"out.{cure} {COMPARE}"
        )


def _either_way(before: Fitted, state: Fitted, number: int, largest: Fitted) -> Test:
    lacking = []
    for small, large in ((before, state), (state, before)):
        try:
            return _test(small, large, number, largest)
        except NotNested as error:
            lacking.append(str(error))
    raise BregmanCVError(
        f"Fits {number - 1} and {number} are not nested: only the first has {lacking[0]}, and only "
        f"the second {lacking[1]}. {COMPARE}"
    )


def _test(small: Fitted, large: Fitted, number: int, largest: Fitted) -> Test:
    blocks, (free, by_constants) = _blocks_within(small, large), embedded(small, large)
    working, own = working_model(large), {term.label for term in small.terms}
    tested = [n for n, term in enumerate(large.terms) if term.label not in own]
    constants = working.fit.design.constants
    if tested or not by_constants:
        working = working.without(tested)
        null = working.null_model({*range(len(large.terms))} - {*tested}, free)
        levels = working.of_constants(np.eye(constants.stop - constants.start))
        fixed = working.test(null, tested, levels)
    else:
        fixed = _of_constants(small, large, _constraints(free[constants]), largest)
    same_effects = sorted(map(list, large.model.random_blocks)) == sorted(blocks)
    if not fixed.df and same_effects:
        raise BregmanCVError(
            f"Fits {number - 1} and {number} can take the same shapes, so there is nothing to "
            "test. To rank them by their prediction errors, use compare()."
        )
    if fixed.df and not same_effects:
        raise BregmanCVError(
            f"Fits {number - 1} and {number} differ in both their random effects and their other "
            "terms, which take different tests. Put a fit between them that changes only one of "
            "the two, or use compare()."
        )
    if not same_effects and large.cov_type == "survey":
        raise BregmanCVError(f"These fits are to a survey, and {NOT_IN_SURVEYS}.")
    return fixed if same_effects else variance_test(large, blocks)


def _blocks_within(small: Fitted, large: Fitted) -> list[list[int]]:
    """Return the smaller model's blocks of correlated effects, among the larger's random terms."""
    places, blocks = {(term.label, term.name): n for n, term in enumerate(large.randoms)}, []
    lines: dict[tuple[str, str], int] = {}
    for n, term in enumerate(large.randoms):
        if term.curve and np.allclose(large.problem.randoms[n].loads, 1.0):
            # The first two functions of random curves are each level's intercept and slope.
            prefix = term.label.partition("(")[0]
            places[f"{prefix}(1 | {term.variable})", INTERCEPT] = n
            lines |= _as_line(small, large, n)
    places = lines | places
    for block in small.model.random_blocks:
        labels = [small.randoms[n].label for n in block]
        found = [places.get((small.randoms[n].label, small.randoms[n].name), -1) for n in block]
        blocks.append(sorted(found))
        if not any({*found} <= {*own} for own in large.model.random_blocks):
            raise NotNested(" with ".join(dict.fromkeys(labels)))
        for n, place, label in zip(block, found, labels, strict=True):
            if not np.array_equal(
                small.problem.randoms[n].codes, large.problem.randoms[place].codes
            ):
                raise NotNested(f"these levels in {label}")
    return blocks


def _as_line(small: Fitted, large: Fitted, first: int) -> dict[tuple[str, str], int]:
    """Match the slope of any ``(t | id)`` with the second function of some random curves."""
    line, curves = large.problem.randoms[first + 1].loads, large.randoms[first]
    return {
        (label.label, label.name): first + 1
        for label, term in zip(small.randoms, small.problem.randoms, strict=True)
        if term.joined and not label.curve and label.variable == curves.variable
        if np.ptp(term.loads) and np.isclose(abs(np.corrcoef(term.loads, line)[0, 1]), 1, 0, 1e-10)
    }


def _constraints(free: Floats) -> Floats:
    """Return the functions of the constants that are zero wherever those lie in a span."""
    from scipy.linalg import null_space

    if not free.size:
        return np.eye(len(free))
    return null_space((free / (np.linalg.norm(free, axis=0) + 1e-300)).T, RANK_TOL).T


def _of_constants(small: Fitted, large: Fitted, constraints: Floats, largest: Fitted) -> Test:
    """Compare the likelihoods where they can be compared. Otherwise take Wald's test."""
    model, df = large.model, len(constraints)
    if not df:
        return Test.impossible(0.0)
    by_laplace = large.fit.by_laplace and small.fit.by_laplace and not is_restricted(model)
    has_likelihood = not (large.inference.robust or model.family.is_quantile)
    if not has_likelihood or model.terms or model.serial or (model.randoms and not by_laplace):
        return wald_test(large.inference, constraints)
    if model.randoms:
        before, after = (marginal_deviance(working_model(one).fit) for one in (small, large))
    elif model.family.estimated:
        before, after = (-2 * likelihood.log_likelihood(one) for one in (small, large))
    else:
        errors = (large if largest.terms or largest.randoms else largest).inference
        fall = likelihood.deviance(small) - likelihood.deviance(large)
        return Test.of(fall / errors.scale, df, errors.dof)
    return Test.of(before - after, df)
