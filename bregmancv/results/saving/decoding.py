"""From a document and its arrays back to a fit. Only what the schema lists can be constructed."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ...families import Loss, ModelFamily, resolve_loss
from ...families.catalogue import restore_family
from ...formula import Recipe, decode_index
from ...kernels.kernels import KERNELS
from ..state import FitState
from ..user_code import FAMILY_LOSS, LOSS, WrongLoss, supplied_loss
from .schema import FORMAT, KIND, RECORDS, Arrays, Document, migrate


class Unreadable(Exception):
    """Why a saved fit cannot be opened, as the rest of a sentence that starts with its name."""


def foreign() -> Unreadable:
    """Say that this is some other kind of file."""
    return Unreadable("is not a saved bregmancv fit. load opens only what fit.save(path) wrote.")


def damaged(cause: Exception) -> Unreadable:
    """Say that this was a saved fit."""
    return Unreadable(
        f"is damaged ({type(cause).__name__}: {cause}). Copy it again from its source, or fit "
        "and save the model again."
    )


def check_header(document: Any) -> None:
    """Refuse what is not a saved fit, or is in a later format."""
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise foreign()
    number = document.get("format")
    if type(number) is not int or number < 1:
        raise damaged(ValueError(f"its format is {number!r}"))
    if number > FORMAT:
        raise _newer(document, f"is in format {number}, and this release reads up to {FORMAT}")


def _newer(document: Document, why: str) -> Unreadable:
    return Unreadable(
        f"was saved by a newer bregmancv ({document.get('written_by')}): it {why}. Upgrade "
        "bregmancv to open it."
    )


def decode(
    document: Document, arrays: Arrays, functions: Mapping[str, Any], losses: Mapping[str, Any]
) -> FitState:
    """Rebuild a fit, with the user's own formula `functions` and `losses` where supplied."""
    check_header(document)
    try:
        document, arrays = migrate(document, arrays)
        state: FitState = _Decoder(document, arrays, functions, losses).value(document["state"])
        _check_sizes(state)
    except WrongLoss:
        raise
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise damaged(error) from error
    return state


def _check_sizes(state: FitState) -> None:
    problem, fit = state.problem, state.fit
    per_row = [state.labels, problem.weights, fit.predictor, fit.leverage]
    per_row += [*problem.constants.columns, *(term.index for term in problem.terms)]
    per_row += [column for term in problem.terms for column in term.block.columns]
    if any(values.shape != problem.response.shape for values in per_row):
        raise ValueError("its columns differ in length")
    if not len(state.terms) == len(problem.terms) == len(fit.plans):
        raise ValueError("its parts differ in their number of terms")


@dataclass(frozen=True)
class _Decoder:
    document: Document
    arrays: Arrays
    functions: Mapping[str, Any]
    losses: Mapping[str, Any]

    def value(self, saved: Any) -> Any:
        if isinstance(saved, list):
            return tuple(map(self.value, saved))
        if not isinstance(saved, dict):
            return saved
        match saved["type"]:
            case "record":
                return self._record(saved["name"], saved["fields"])
            case "float":
                return float(saved["value"])
            case "array":
                return np.asarray(self.arrays[saved["name"]])
            case "repeated":
                return np.broadcast_to(self.arrays[saved["name"]], saved["shape"])
            case "labels":
                return decode_index(saved["meta"], self._each(saved["arrays"]))
            case "recipe":
                return Recipe.from_state(saved["meta"], self._each(saved["arrays"]), self.functions)
            case "kernel":
                return KERNELS[saved["name"]]
            case "family":
                return self._family(saved["described"], self.value(saved["means"]))
            case "loss":
                return saved["name"]
        raise ValueError(f"nothing is stored as {saved['type']!r}")

    def _each(self, saved: Document) -> dict[str, Any]:
        return {name: self.value(item) for name, item in saved.items()}

    def _record(self, name: str, saved: Document) -> Any:
        if name not in RECORDS:
            raise _newer(self.document, f"holds a record {name!r} that this release lacks")
        if unknown := sorted(set(saved) - {field.name for field in fields(RECORDS[name])}):
            raise _newer(self.document, f"holds {name}.{unknown[0]}, which this release lacks")
        record = RECORDS[name](**self._each(saved))
        if isinstance(record, FitState):
            # "deviance" is the family's own loss, so the name waits until the family is known.
            loss = self._loss(record.scoring.loss, record.problem.family)
            return replace(record, scoring=replace(record.scoring, loss=loss))
        return record

    def _loss(self, name: object, family: ModelFamily) -> Loss:
        return supplied_loss(self.losses, LOSS) if name == "custom" else resolve_loss(name, family)

    def _family(self, described: Document, means: tuple[float, float]) -> ModelFamily:
        if described["loss"] != "custom":
            return restore_family(described, None)
        # Building a family evaluates its loss, which may not have been supplied.
        frame = restore_family({**described, "loss": "quadratic"}, None)
        return replace(frame, loss=supplied_loss(self.losses, FAMILY_LOSS), means=means)
