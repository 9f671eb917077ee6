"""Can this criterion score this model, and at what cost?"""

import numpy as np

from ..arrays import Flags
from ..errors import BregmanCVError, one_of, warn
from ..model.fit import Fit
from ..model.problem import Problem
from .criteria import APPROXIMATE, CRITERIA, LEAVING_OUT

# Rows visited in one pass, past which work that is quadratic in the rows is announced.
HEAVY_PAIRS = 1e9
HEAVY_REFITS = 2000


def check_criterion(argument: str, criterion: object, problem: Problem) -> str:
    """Return a criterion that applies to the problem, after a warning if it will be slow."""
    family = problem.family
    name = one_of(argument, criterion, CRITERIA if family.is_glm else LEAVING_OUT)
    if problem.serial and name != "alo":
        raise BregmanCVError(
            f"{argument}={name!r} takes the rows to be independent, and {problem.serial.label} "
            "says that they are not. Use 'alo', which gives the error on a new series."
        )
    if APPROXIMATE.get(name, (0.0,))[0] and problem.glm.form != "logistic":
        raise BregmanCVError(
            f"{argument}={name!r} rests on a bound that holds for the binomial family with the "
            f"logit link, not for {family.name} with the {family.link.name} link. Use 'acv'."
        )
    if name == "group" and problem.groups is None:
        raise BregmanCVError(f"{argument}='group' needs groups. Fit with groups=.")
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
                f"{problem.count:,} rows each, which will be slow. Control(evaluation='mesh') "
                "is within 0.05 standard errors of it. Ctrl-C stops."
            )


def check_groups(problem: Problem, constant_terms: tuple[str, ...]) -> None:
    """Refuse a column that one group alone supports: without that group it cannot be fitted."""
    groups, block = problem.groups, problem.constants
    assert groups is not None
    supports: list[tuple[str, Flags]] = []
    by_term = [(term.block, ("its vc()",) * term.width) for term in problem.terms]
    for columns, labels in ((block, constant_terms), *by_term):
        unused: dict[str, Flags] = {}
        for name, label, values in zip(columns.names, labels, columns.columns, strict=True):
            if name != "Intercept":
                supports.append((f"The column {name!r}", values != 0))
            if name != "Intercept" and ((values == 0) | (values == 1)).all():
                factor = name.rpartition("[")[0] or label
                unused[factor] = unused.get(factor, True) & (values == 0)
        supports += [(f"The reference level of {term!r}", rows) for term, rows in unused.items()]
    for what, rows in supports:
        own = groups[rows]
        if len(own) and own.min() == own.max():
            raise BregmanCVError(
                f"{what} is supported by one group alone, so its clustered error, and the "
                "prediction of that group from the others, cannot be estimated. If the column "
                "names the groups, use a random effect such as (1 | id), or leave out groups=; if "
                "it is a rare level, merge it with another."
            )


def empirical_warnings(fit: Fit, criterion: str) -> tuple[str, ...]:
    """Say so if a criterion wants the paper's empirical degrees of freedom, and there are none."""
    if not APPROXIMATE.get(criterion, (0.0, False))[1]:
        return ()
    terms = enumerate(fit.problem.terms)
    if all(fit.widths(number, np.asarray(term.index[:1])) is not None for number, term in terms):
        return ()
    return (
        f"{criterion!r} uses empirical degrees of freedom, which exist only for curves with two "
        "ends and one bandwidth. This model's own were used, so Control(design=) has no effect. "
        "Use 'alo'.",
    )
