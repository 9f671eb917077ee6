"""Can this criterion score this model, and at what cost?"""

from ..model.problem import Problem
from ..errors import BregmanCVError, one_of, warn
from .criteria import APPROXIMATE, CRITERIA

# Rows visited in one pass, past which work that is quadratic in the rows is announced.
HEAVY_PAIRS = 1e9
HEAVY_REFITS = 2000


def check_criterion(argument: str, criterion: object, problem: Problem) -> str:
    """Return a criterion that applies to the problem, after a warning if it will be slow."""
    name, family = one_of(argument, criterion, CRITERIA), problem.family
    if APPROXIMATE.get(name, (0.0,))[0] and family.form != "logistic":
        raise BregmanCVError(
            f"{argument}={name!r} rests on a bound that holds for the binomial family with the "
            f"logit link, not for {family.name} with the {family.link.name} link. Use 'acv'."
        )
    if name == "group" and problem.groups is None:
        raise BregmanCVError(f"{argument}='group' needs groups. Pass groups= to smooth_glm.")
    if name == "loo" and (
        problem.count**2 > HEAVY_PAIRS or (not problem.plain and problem.count > HEAVY_REFITS)
    ):
        warn(
            f"Exact leave-one-out makes {problem.count:,} fits on {problem.count:,} rows for each "
            "bandwidth, which will be slow. 'alo' is nearly the same, and quick. Ctrl-C stops."
        )
    return name


def announce_exact_work(problem: Problem) -> None:
    """Warn if exact evaluation was asked for on more data than it suits."""
    exact = problem.settings.evaluation == "exact" and not problem.additive
    for term in problem.terms if exact else ():
        layout = term.layout
        rows = problem.count if layout.row_of_cell is None else len(layout.row_of_cell)
        if len(layout.distinct) * rows > HEAVY_PAIRS:
            warn(
                f"Exact evaluation makes {len(layout.distinct):,} local fits on up to "
                f"{problem.count:,} rows each, which will be slow. evaluation='mesh' is within "
                "0.05 standard errors of it. Ctrl-C stops."
            )
