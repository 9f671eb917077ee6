"""Turn the value of one expression into numeric columns, or into levels and their coding."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from ...arrays import Floats, Ints
from ...errors import BregmanCVError
from ..limits import MAX_CONSTANT
from ..tables.axis import days_since_1970
from ..tables.coercion import listing, unseen_level
from ..tables.variables import Variable
from ..text.expressions import called_name
from .binding import Bound
from .evaluation import Sample, as_floats, as_variable, too_wide
from .r_functions import Categorical
from .splines import Partition

# From this many columns, placing each row's 1 is quicker than looking up every entry.
_MANY_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class Numeric:
    """One numeric column or several. Some spline bases sum to one, and so span the intercept."""

    label: str
    names: tuple[str, ...]
    values: tuple[Floats, ...]
    spans_intercept: bool = False
    # The column that such a basis gives up beside an intercept.
    spare: int = 0
    # It is 0 and 1, and R would take it for a factor.
    is_logical: bool = False
    # "datetime" or "timedelta", if it counts the days of those.
    kind: str = "number"

    def as_two_levels(self) -> "Numeric":
        """Code a logical as a factor. Beside an intercept its one column is named as a number's."""
        names = (f"{self.label}[False]", f"{self.label}[True]")
        return _TwoLevels(self.label, names, (1 - self.values[0], self.values[0]), True)

    def width(self, reduced: bool) -> int:
        return len(self.names) - reduced

    def columns(self, reduced: bool) -> list[tuple[str, Floats]]:
        made = list(zip(self.names, self.values, strict=True))
        if reduced:
            del made[self.spare]
        return made


class _TwoLevels(Numeric):
    def columns(self, reduced: bool) -> list[tuple[str, Floats]]:
        return [(self.label, self.values[1])] if reduced else super().columns(reduced)


@dataclass(frozen=True, eq=False)
class Levelled:
    """A factor, not yet expanded, so that its columns can be counted first."""

    label: str
    codes: Ints
    levels: list[Any]
    contrasts: Any = None
    ordered: bool = False
    spans_intercept: bool = True

    def width(self, reduced: bool) -> int:
        return len(self.levels) - reduced

    def columns(self, reduced: bool) -> list[tuple[str, Floats]]:
        try:
            contrasts = _contrasts(self.contrasts)
            coding = contrasts.get_coding_matrix(self.levels, reduced_rank=reduced)
            fields = contrasts.get_coding_column_names(self.levels, reduced_rank=reduced)
            pattern = contrasts.get_factor_format(self.levels, reduced_rank=reduced)
            rows = np.asarray(coding, dtype=float).T
            if not np.isfinite(rows).all():
                raise ValueError("they are not finite")
        except Exception as error:
            raise BregmanCVError(
                f"The contrasts of {self.label} do not suit its levels, {listing(self.levels)} "
                f"({error}). Write, for example, C(g, Treatment({self.levels[-1]!r}))."
            ) from error
        names = [pattern.format(name=self.label, field=field) for field in fields]
        return list(zip(names, _expand(rows, self.codes), strict=True))

    def recoded(self, levels: list[Any]) -> "Levelled":
        """Code the rows by the levels of the fit."""
        places = {level: place for place, level in enumerate(levels)}
        for code in np.flatnonzero(np.bincount(self.codes)):
            if self.levels[code] not in places:
                raise unseen_level(self.label, self.levels[code], levels)
        mapping = np.array([places.get(level, -1) for level in self.levels])
        return replace(self, codes=mapping[self.codes], levels=levels)


Factor = Numeric | Levelled


def as_factor(value: Any, bound: Bound, sample: Sample) -> Factor:
    """Classify the value of an expression."""
    label = bound.expression.label
    if isinstance(value, Categorical):
        variable = as_variable(value.values, bound, sample)
        factor = Levelled(label, *variable.coded(), value.contrasts, variable.ordered)
        return factor if value.levels is None else _in_order(factor, value.levels)
    if (parts := _parts(value, label)) is not None:
        role = "Each column of a basis"
        names = tuple(f"{label}[{field}]" for field in parts)
        values = tuple(as_floats(part, bound, sample, role) for part in parts.values())
        if not values:
            raise bound.expression.place.error(f"{label} has no columns. Remove it.")
        if isinstance(value, Partition):
            return Numeric(label, names, values, spans_intercept=True, spare=-1)
        spans = getattr(getattr(value, "__formulaic_metadata__", None), "spans_intercept", False)
        return Numeric(label, names, values, spans)
    variable = as_variable(value, bound, sample)
    if variable.has_levels:
        return Levelled(label, *variable.coded(), ordered=variable.ordered)
    if not variable.is_numeric:
        return Numeric(label, (label,), (days_since_1970(variable),), kind=variable.kind)
    is_logical = variable.kind == "boolean" and not _is_arithmetic(bound.expression.tree)
    return Numeric(label, (label,), (variable.values,), is_logical=is_logical)


def _is_arithmetic(node: ast.expr) -> bool:
    """Tell whether R makes numbers of logicals where NumPy does not, as in `a * b`."""
    if isinstance(node, ast.Call) and called_name(node) == "I" and node.args:
        return _is_arithmetic(node.args[0])
    if isinstance(node, ast.Call) and called_name(node) == "ifelse":
        return any(map(_is_arithmetic, node.args[1:]))
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.BitAnd | ast.BitOr)
    is_plus = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd)
    return is_plus or called_name(node) in ("abs", "round", "floor", "pmin", "pmax")


def _expand(coding: Floats, codes: Ints) -> Floats:
    """Give each row its level's column of `coding`."""
    if len(coding) < _MANY_COLUMNS or (np.count_nonzero(coding, axis=0) > 1).any():
        return coding.take(codes, axis=1)
    # Indicators are nearly all zeros, which need not be written.
    made, places = np.zeros((len(coding), len(codes))), np.abs(coding).argmax(axis=0)
    made[places[codes], np.arange(len(codes))] = coding.sum(axis=0)[codes]
    return made


def _parts(value: Any, label: str) -> Mapping[Any, Any] | None:
    """Split a result that has several columns."""
    if isinstance(value, Variable) and value.is_matrix:
        value = value.values
    fields = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    value = value.columns if isinstance(value, Partition) else getattr(value, "__wrapped__", value)
    shape = (0, len(value)) if isinstance(value, dict) else getattr(value, "shape", None)
    if isinstance(shape, tuple) and len(shape) == 2 and shape[1] > MAX_CONSTANT + 1:
        raise too_wide(label, "Use fewer, or write (1 | id) for an ID column.")
    if isinstance(value, dict | pd.DataFrame):
        return dict(value.items())
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return dict(zip(fields or range(value.shape[1]), value.T, strict=True))
    return None


def _in_order(factor: Levelled, wanted: Any) -> Levelled:
    """Apply `C(g, levels=[...])`. Listed levels that do not occur get no column."""
    try:
        listed = dict.fromkeys(wanted)
    except TypeError:
        raise BregmanCVError(f"In {factor.label}, levels must be a list of values.") from None
    for level in factor.levels:
        if level not in listed:
            raise BregmanCVError(
                f"{factor.label} has the value {level!r}, which is not among its levels. "
                "List it, or leave out those rows."
            )
    present = {level: level for level in factor.levels}
    return factor.recoded([present[level] for level in listed if level in present])


def _contrasts(given: Any) -> Contrasts:
    if given is None:
        return TreatmentContrasts()
    if isinstance(given, type):
        given = given()
    return given if isinstance(given, Contrasts) else CustomContrasts(given)
