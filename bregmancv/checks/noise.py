"""Where random effects and serial noise are hard to estimate."""

from typing import cast

import numpy as np

from ..arrays import vectors_of
from ..model.fit import Fit
from ..model.levels import LevelInverse, level_rows
from ..model.patterns import numbered
from ..penalised.fit import PenalisedFit
from .subject import Subject

# On a link with no units, effects with this standard deviation put most levels at a bound.
SEPARATING = 10.0

# A series that is worth fewer independent rows than this says next to nothing of its own mean.
FEWEST_EFFECTIVE_ROWS = 2.0
# A curve with fewer edf than this follows no series' own level.
FEWEST_OWN_LEVELS = 4.0


# An effect whose rows leave it this variance, on a link with no units, pulls the constants toward
# zero if it is taken at its mode.
UNCERTAIN = 0.25
# With less information than this in a typical level, which is about so many events, the joint mode
# understates a variance by more than a few percent.
FEW_EVENTS = 10.0


def separating_levels(subject: Subject) -> list[str]:
    """Warn where effects are so large that each level's events are all but certain."""
    fit = subject.fit
    if not (fit.problem.family.has_events and fit.problem.known_scale):
        return []
    pairs = zip(subject.assembly.randoms, fit.estimates.penalties, strict=True)
    return [
        f"The response is nearly constant within the levels of {term.variable!r}: {term.label} has "
        f"a standard deviation of {penalty**-0.5:.0f} on the scale of the link. The estimates then "
        "rest on Laplace's approximation where it is poor. For effects between levels, fit one row "
        "for each, or use groups= in place of the term."
        for term, penalty in pairs
        if term.column is None and penalty < SEPARATING**-2
    ]


def random_walk(subject: Subject) -> list[str]:
    """Warn where serial noise hardly fades over a whole series."""
    serial = subject.fit.problem.serial
    if serial is None or serial.effective_rows() >= FEWEST_EFFECTIVE_ROWS:
        return []
    return [
        f"The noise of {serial.label} is close to a random walk, with a correlation of "
        f"{serial.correlation:.4f} between neighbours. The data then cannot tell the level or a "
        "slow trend from noise, so those have very wide limits. Other terms and contrasts hold. "
        "Consider a model of the changes from one time to the next."
    ]


def curves_between_series(subject: Subject) -> list[str]:
    """Warn of a rough curve in a column that is constant within series: it takes their levels."""
    fit, serial = subject.fit, subject.fit.problem.serial
    if serial is None or serial.series is None or fit.problem.randoms:
        return []
    count, messages = int(serial.series.max()) + 1, []
    for number, term in enumerate(fit.problem.terms):
        between = (
            numbered([serial.series, *vectors_of(term.indexes)], fit.problem.count).max() < count
        )
        if between and fit.curve_edfs(number).max() > max(FEWEST_OWN_LEVELS, count / 3):
            messages.append(
                f"{subject.design.smooths[number].label} is constant within the {count} series of "
                f"{serial.label}, and seems to follow their own levels, so its limits and tests "
                "mean little. Add an intercept for each series, such as (1 | id)."
            )
    return messages


def biased_by_mode(subject: Subject) -> list[str]:
    """Warn where the joint mode of the random effects is a poor stand-in for their integral."""
    fit, problem, family = subject.fit, subject.fit.problem, subject.fit.problem.family
    # Cox's frailties are taken as R's coxme takes them, and serial noise is a marginal model.
    if not problem.randoms or fit.by_laplace or family.has_baseline or problem.serial:
        return []
    if fit.whole_data is not None:
        vague = _vague_on_partitions(cast(PenalisedFit, fit))
        cure = "Name a coarser factor, or fit in memory."
    elif family.has_events and problem.terms:
        vague, cure = _vague(_level_inverse(fit)), "Fit it with gam(), which integrates them out."
    else:
        return []
    return [
        f"The levels of {term.variable!r} have few rows or events. This fit takes their effects at "
        f"the joint mode, which then understates the variance of {term.label} and biases the "
        f"constants. {cure}"
        for term, is_vague in zip(subject.assembly.randoms, vague, strict=True)
        if term.column is None and is_vague
    ]


def _vague(inverse: LevelInverse) -> list[bool]:
    return [bool(np.median(inverse.diagonal[places]) > UNCERTAIN) for places in inverse.places]


def _vague_on_partitions(fit: PenalisedFit) -> list[bool]:
    problem, inverse = fit.problem, fit.influence.posterior.absorbed.inverse
    if not problem.family.is_glm:
        return [is_vague and problem.family.has_events for is_vague in _vague(inverse)]
    assert fit.whole_data is not None
    scale = 1.0 if problem.known_scale else fit.whole_data.pearson / max(fit.count - fit.edf, 1e-3)
    information = inverse.information.diagonal() / max(scale, 1e-300)
    few = (np.median(information[places]) < FEW_EVENTS for places in inverse.places)
    return [bool(is_few) and problem.family.link.unitless for is_few in few]


def _level_inverse(fit: Fit) -> LevelInverse:
    problem, rows = fit.problem, level_rows(fit.problem.randoms)
    information = (rows.matrix(problem.information(fit.predictor)).T @ rows.matrix()).tocsr()
    sizes = tuple(term.levels for term in problem.randoms)
    return LevelInverse(information, np.diag(fit.estimates.penalties), sizes)
