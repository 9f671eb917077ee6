"""A user's own functions. They are code, so a file holds only their names."""

import contextlib
import importlib
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NoReturn

from ..errors import BregmanCVError
from ..families import Loss
from ..families.losses import loss_name
from .record import Fitted

# The names under which a custom scoring loss, and the loss of a `Family`, are supplied again.
LOSS, FAMILY_LOSS = "loss", "family_loss"


class WrongLoss(BregmanCVError):
    """What was supplied as a loss is not one. The saved fit itself is sound."""


@dataclass(frozen=True)
class _Absent:
    """Stands for a function of a loss that was not supplied, and says so when it is called."""

    name: str

    def __call__(self, mean: Any) -> NoReturn:
        raise BregmanCVError(
            "This needs your own Loss, which is code, so a saved fit does not hold it. "
            f'Pass bcv.load(path, functions={{"{self.name}": Loss(q, dq, d2q)}}).'
        )


def is_absent(loss: Loss) -> bool:
    """Tell whether `loss` only stands for one that was not supplied."""
    return isinstance(loss.q, _Absent)


def own_losses(state: Fitted) -> dict[str, Loss]:
    """Return a fit's custom losses, under the names by which they are supplied again."""
    losses = {LOSS: state.scoring.loss, FAMILY_LOSS: state.family.loss}
    return {name: loss for name, loss in losses.items() if loss_name(loss) == "custom"}


def supplied_loss(functions: Mapping[str, Any], name: str) -> Loss:
    """Return the loss supplied as `name`, or one that refuses to be evaluated."""
    if name not in functions:
        return Loss(_Absent(name), _Absent(name))
    if not isinstance(functions[name], Loss):
        raise WrongLoss(
            f"functions[{name!r}] must be the Loss that the model was fitted with, not "
            f"{functions[name]!r}."
        )
    return functions[name]


@dataclass(frozen=True)
class Carried:
    """Functions that travel with a pickle. Those that cannot are left behind, without an error."""

    functions: Mapping[str, Any]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Carried":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        packed: dict[str, bytes | str] = {}
        for name, value in self.functions.items():
            # Pickling a user's object can raise anything.
            with contextlib.suppress(Exception):
                is_module = isinstance(value, ModuleType)
                packed[name] = value.__name__ if is_module else pickle.dumps(value)
        return _unpack, (packed,)


def _unpack(packed: Mapping[str, bytes | str]) -> Carried:
    functions = {}
    for name, value in packed.items():
        # A function is pickled as its name, which this program may not have.
        with contextlib.suppress(Exception):
            functions[name] = (
                importlib.import_module(value) if isinstance(value, str) else pickle.loads(value)
            )
    return Carried(functions)
