"""The arguments that mean the same to both fitting functions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..control import Control
from ..errors import BregmanCVError, caller_namespace, one_of
from ..formula.design import Design, build_design
from ..local.auxiliary import local_linear
from ..selection.resampling import Resampling
from .frequencies import Repeats
from .options import check_penalty_factor, resolve_seed
from .survey import Sampled


@dataclass(frozen=True)
class Call:
    """The arguments that mean the same to both functions, checked."""

    data: Any
    weights: Any
    groups: Any
    na_action: str
    control: Control
    resampling: Resampling
    penalty_factor: float | None
    # The names that the caller's formula can see.
    context: Mapping[str, Any]
    # What `weights` and `groups` were made from, or how the rows of `data` were.
    survey: Sampled | None = None
    repeats: Repeats | None = None

    def design(
        self, formula: str, extended: bool = False, levels: bool = False, signed: bool = False
    ) -> Design:
        """Evaluate a formula on the data. `extended` allows the terms that only `gam` fits."""
        return build_design(
            formula,
            self.data,
            weights=self.weights,
            groups=self.groups,
            na_action=self.na_action,
            context=self.context,
            smoother=local_linear,
            extended=extended,
            levels=levels,
            signed=signed,
        )


def read_call(
    data: Any,
    weights: Any,
    groups: Any,
    na_action: str,
    seed: Any,
    control: Control | None,
    penalty_factor: Any,
) -> Call:
    """Check the arguments that need no data."""
    one_of("na_action", na_action, ("drop", "raise"))
    if not isinstance(control := Control() if control is None else control, Control):
        raise BregmanCVError(f"control={control!r} must be a Control, such as Control(tol=1e-6).")
    factor = None if penalty_factor is None else check_penalty_factor(penalty_factor)
    resampling = Resampling(resolve_seed(seed), control.resamples, control.n_jobs)
    return Call(data, weights, groups, na_action, control, resampling, factor, caller_namespace())
