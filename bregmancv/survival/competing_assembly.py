"""Build the problem of competing risks: Cox's for each cause, side by side."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..assembly import Assembly
from ..assembly.joint import join
from ..errors import BregmanCVError
from ..formula import Design
from ..formula.tables.coercion import listing
from ..kernels.kernels import Kernel
from ..model.settings import Settings
from ..selection.choice import Request
from .assembly import assemble_survival, follow_up_of
from .competing import Causes, CompetingProblem
from .problem import SurvivalProblem

# The errors of an incidence cost the square of their number.
MOST_CAUSES = 20


def assemble_causes(
    design: Design, options: list[tuple[Request, Kernel]], settings: Settings
) -> tuple[Assembly, list[Assembly]]:
    """Return the whole, and each cause's part."""
    assert design.levels is not None
    family, follow_up, parts = Causes(design.levels.values), follow_up_of(design), []
    if len(family.outputs) > MOST_CAUSES:
        raise BregmanCVError(
            f"{design.response_name} has {len(family.outputs):,} causes "
            f"({listing([*family.outputs])}), and {MOST_CAUSES} is the most. Merge the rare ones."
        )
    for number, cause in enumerate(family.outputs, start=1):
        events = 1.0 * (design.response == number)
        own = replace(design, response=events), options, settings, follow_up.of_cause(events)
        try:
            part = assemble_survival(*own)
        except BregmanCVError as error:
            raise BregmanCVError(f"For the cause {cause!r}: {error}") from None
        parts.append(part)
    whole = join(family, design, parts)
    causes = [cast(SurvivalProblem, part.problem) for part in parts]
    pilots = [
        0 * one.ridge if one.pilot_constants is None else one.pilot_constants for one in causes
    ]
    problem = whole.problem.as_a(
        CompetingProblem,
        follow_up=follow_up,
        time_name=causes[0].time_name,
        axis=causes[0].axis,
        ridge=np.concatenate([one.ridge for one in causes]),
        pilot_constants=np.concatenate(pilots),
    )
    return replace(whole, problem=problem.with_nodes_at_events()), parts
