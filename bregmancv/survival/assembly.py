"""Build Cox's problem from a formula's design: the usual one, less what the baseline holds."""

from dataclasses import replace

import numpy as np

from ..arrays import Flags, Floats, ones
from ..assembly import Assembly, assemble
from ..assembly.constants import CONSTANT, Column
from ..assembly.levels import read_out
from ..errors import BregmanCVError
from ..formula import INTERCEPT, Columns, Design, SmoothDesign
from ..kernels.kernels import Kernel
from ..model.basis import Basis, independent, whiten
from ..model.settings import Settings
from ..model.terms import ColumnBlock, Term
from ..nodes.design import NodeDesign
from ..penalised.solve import State, begin
from ..selection.choice import Request
from .likelihood import PartialLikelihood
from .problem import COX, FEWEST_EVENT_TIMES, FollowUp, SurvivalProblem
from .ties import merge_ties

# No curve has more degrees of freedom. That also keeps the search from reading finer structure in
# the rows' residuals, which for censored times have a pattern whatever the model.
MOST_EDF = 60.0
# A column with less than this share of its information left over cannot be estimated.
ALIASED = 1e-10
# The pilot stops at steps of this many standard errors. If its next step would still move a log
# hazard ratio by `DIVERGING` across a column's range, the likelihood has no finite maximum.
PILOT_TOL, DIVERGING = 1e-3, 0.1
# Such a log hazard ratio gets a normal prior with this standard deviation.
WEAK_PRIOR = 4.0
# With nothing to smooth, the maximum is found to this many standard errors.
EXACT_TOL = 1e-7


def follow_up_of(design: Design) -> FollowUp:
    """Return when each row is at risk, and whether it ends in an event of any cause."""
    times, events = design.survival, design.response.clip(max=1.0)
    assert times is not None
    return FollowUp(*merge_ties(times.start, times.stop, events), events, times.strata)


def assemble_survival(
    design: Design, options: list[tuple[Request, Kernel]], settings: Settings, follow_up: FollowUp
) -> Assembly:
    """Build the problem, and fit its constants under proportional hazards to start from."""
    times = design.survival
    assert times is not None
    if not (design.smooths or design.randoms or settings.tol_given):
        settings = replace(settings, tol=EXACT_TOL, tol_given=True)
    options = [(replace(one, most_edf=min(one.most_edf, MOST_EDF)), k) for one, k in options]
    design = _without_baseline(design, times.stop_name, np.unique(follow_up.node_times))
    assembly = _assembled(design, options, settings, follow_up)
    state = _pilot(assembly)
    if aliased := _aliased(assembly, state):
        design = replace(design, constants=_without(design.constants, aliased))
        assembly = _assembled(design, options, settings, follow_up)
        state, listed = _pilot(assembly), ", ".join(map(repr, aliased))
        message = (
            f"Dropped {listed} from the constant terms: among the rows at risk together, as within "
            "a stratum, that is constant or a mix of the columns before."
        )
        assembly = replace(assembly, warnings=(*assembly.warnings, message))
    return _with_pilot(assembly, state)


def _without(columns: Columns, names: list[str]) -> Columns:
    kept = [place for place, name in enumerate(columns.names) if name not in names]
    return Columns(
        tuple(columns.names[place] for place in kept),
        tuple(columns.values[place] for place in kept),
        tuple(columns.terms[place] for place in kept),
    )


def _is_strata(term: str) -> bool:
    return all(factor.startswith("strata(") for factor in term.split(":"))


def _without_baseline(design: Design, time: str, event_times: Floats) -> Design:
    """Take the intercept out of the curves in time, and give the constants one to be centred on."""
    assert design.survival is not None
    smooths, constants = [], _without(design.constants, [INTERCEPT])
    if design.survival.strata is not None:
        # These only told how to code their interactions.
        each = zip(constants.names, constants.terms, strict=True)
        constants = _without(constants, [name for name, term in each if _is_strata(term)])
    for smooth in design.smooths:
        if time in smooth.variables:
            if smooth.centred:
                # In mgcv's `f + s(time, by=f)`, the factor supplies what these curves keep.
                own = zip(constants.names, constants.terms, strict=True)
                constants = _without(constants, [n for n, t in own if t in smooth.columns.terms])
            smooth = _along_time(smooth, smooth.variables.index(time), event_times)
        smooths.append(smooth)
    one = ones(len(design.response))
    constants = Columns(
        (INTERCEPT, *constants.names), (one, *constants.values), (INTERCEPT, *constants.terms)
    )
    return replace(design, smooths=tuple(smooths), constants=constants, intercept_removed=False)


def _along_time(smooth: SmoothDesign, axis: int, event_times: Floats) -> SmoothDesign:
    time, columns = smooth.variables[axis], smooth.columns
    if smooth.kind.summed or smooth.kind.pin is not None or smooth.axes[axis].levels:
        raise BregmanCVError(
            f"{smooth.label} lies along the time at risk, so it can have no matrix, lag or pc. "
            f"Write that part as a term of its own, without {time!r}."
        )
    if smooth.axes[axis].period is not None:
        raise BregmanCVError(
            f"{smooth.label} gives the time at risk a period, which a survival model cannot fit. "
            "Leave out period=, or split the rows and give each its season as a column."
        )
    if len(event_times) < FEWEST_EVENT_TIMES:
        raise BregmanCVError(
            f"{smooth.label} needs events at {FEWEST_EVENT_TIMES} or more different times, and "
            f"there are {len(event_times)}. Make its columns constant terms."
        )
    if len(smooth.indexes) == 1:
        columns = _without(columns, [INTERCEPT])
        if not columns.names:
            raise BregmanCVError(
                f"The baseline hazard is a free function of {time!r}, so it absorbs "
                f"{smooth.label}. Remove the term. For a hazard ratio that changes with time, "
                f"write vc({time}, x)."
            )
        if len(columns.names) > 1 and np.all(sum(columns.values) == 1):
            # The first level's curve is the baseline.
            columns = _without(columns, [columns.names[0]])
        kept = whiten(columns.values, ones(len(smooth.indexes[0])), False, centre=True)[1]
        if lost := [name for place, name in enumerate(columns.names) if place not in kept]:
            raise BregmanCVError(
                f"In {smooth.label}, {lost[0]!r} is constant or a mix of the columns before, so "
                "its curve cannot be told from theirs and the baseline. Take it out of the term."
            )
    return replace(smooth, columns=columns, centred=False)


def _centred(term: Term) -> Term:
    """Centre the columns of a curve in time. What that takes is a function of time alone."""
    block = term.block
    shift = np.array([np.average(column, weights=term.weights) for column in block.columns])
    spread = np.array([column.std() or 1.0 for column in block.columns])
    return replace(term, block=replace(block, basis=Basis(shift, np.diag(1 / spread), False)))


def _assembled(
    design: Design, options: list[tuple[Request, Kernel]], settings: Settings, follow_up: FollowUp
) -> Assembly:
    """Assemble as for any family, and then drop the intercept, which leaves the rest centred."""
    assert design.survival is not None
    whole, time = assemble(design, COX, options, settings), design.survival.stop_name
    old, block = whole.problem, whole.problem.constants
    basis = Basis(block.basis.shift[1:], block.basis.matrix[1:, 1:], False)
    block = ColumnBlock(block.names[1:], block.columns[1:], basis)
    terms = [_centred(term) if term.variables == (time,) else term for term in old.terms]
    problem = SurvivalProblem(
        *(old.response, old.weights, old.offset, old.groups, COX, tuple(terms), block, settings),
        additive=True,
        randoms=old.randoms,
        follow_up=follow_up,
        time_name=time,
        axis=design.survival.axis,
        ridge=np.zeros(len(block.names)),
    )
    sources = whole.sources[1:]
    kept = list(map(Column, sources, block.names, block.columns))
    return replace(
        whole,
        problem=problem.with_nodes_at_events(),
        readout=read_out(terms, block, kept, True),
        sources=sources,
        constant_terms=whole.constant_terms[1:],
    )


def _pilot(assembly: Assembly) -> State:
    """Expand the likelihood of the constants alone, at zero."""
    problem = assembly.problem
    settings = replace(problem.settings, max_iter=None)
    bare = replace(problem, terms=(), randoms=(), settings=settings)
    likelihood = PartialLikelihood(NodeDesign(bare, ()))
    return begin(likelihood, likelihood.expand(likelihood.start()), [], None)


def _aliased(assembly: Assembly, pilot: State) -> list[str]:
    """Name the constants that the risk sets leave no information about."""
    block, gram = assembly.problem.constants, pilot.model.absorbed.gram
    # Whitening is triangular, so a whitened column adds what its raw one does.
    sizes = np.full(len(gram), pilot.at.row_information.sum())
    kept = independent(gram, sizes, ALIASED)[0]
    lost = [place for place in range(len(gram)) if place not in kept]
    for place in lost:
        if assembly.sources[place] != CONSTANT:
            raise BregmanCVError(
                f"{assembly.constant_terms[place]} cannot be fitted: among the rows at risk "
                f"together, as within a stratum, {block.names[place]!r} is constant or a mix of "
                "other columns. Take it out of that term."
            )
    return [block.names[place] for place in lost]


def _with_pilot(assembly: Assembly, pilot: State) -> Assembly:
    """Fit the constants, with a weak prior on any that would be infinite."""
    problem, block = assembly.problem, assembly.problem.constants
    assert isinstance(problem, SurvivalProblem)
    if not block.names:
        return assembly
    pilot, ranges = pilot.minimised(PILOT_TOL), np.array(list(map(np.ptp, block.columns)))
    model = pilot.model.updated(pilot.likelihood, pilot.at, 0.0)
    step = block.basis.to_raw() @ model.solve(pilot.at.score)
    if not (infinite := np.abs(step) * ranges > DIVERGING).any():
        return replace(assembly, problem=replace(problem, pilot_constants=pilot.at.coefficients))
    return replace(
        assembly,
        problem=replace(problem, ridge=infinite * (ranges / WEAK_PRIOR) ** 2),
        warnings=(*assembly.warnings, _infinite(assembly, infinite)),
    )


def _infinite(assembly: Assembly, infinite: Flags) -> str:
    names = [n for n, flag in zip(assembly.problem.constants.names, infinite, strict=True) if flag]
    return (
        f"The hazard ratio of {', '.join(map(repr, names))} has no finite estimate: a level has no "
        "events, be it this one or the reference, or the column orders the events perfectly. A "
        "weak penalty keeps it finite; trust its sign, not its size. If that is a rare level, "
        "merge it with another."
    )
