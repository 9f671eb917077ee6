"""What a fit keeps in order to turn new data into the same columns."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...arrays import Floats, is_uniform, ones
from ...errors import BregmanCVError, warn
from ..columns.binding import Bound, Input, Scope
from ..columns.evaluation import Sample
from ..columns.predictors import RightSide
from ..records import NewRows, Smoother
from ..tables.coercion import conform, conform_groups
from ..tables.rows import complete_rows, positions_of
from ..tables.sources import Table, open_table
from ..tables.variables import Variable, read_variable
from ..text.expressions import Expression
from ..text.parser import ParsedFormula, parse
from .literals import decode_value, encode_value, is_plain


@dataclass(frozen=True, eq=False)
class Recipe:
    """A formula and the rows that it was fitted on.

    Only these are saved. What transforms such as `bs` learnt is derived from them again on
    first use, so the saved form does not depend on formulaic's internals.
    """

    formula: str
    sample: Sample
    weights: Floats
    # For each smooth term, the bandwidth of each decorrelate() call.
    bandwidths: list[dict[str, float]]
    # For each smooth term, the period of each index: a number, a cycle's name or None.
    periods: list[list[Any]]
    # The caller's plain values, which are saved.
    constants: dict[str, Any]
    # The caller's functions, modules and other objects, of which only the names are saved.
    functions: dict[str, Any]
    function_names: tuple[str, ...]
    _learnt: list[RightSide] = field(default_factory=list, repr=False)

    @classmethod
    def of(
        cls, right: RightSide, sample: Sample, weights: Floats, captured: Mapping[str, Any]
    ) -> "Recipe":
        """Keep a right-hand side that has been learnt from `sample`."""
        constants = {name: copy.deepcopy(v) for name, v in captured.items() if is_plain(v)}
        functions = {name: v for name, v in captured.items() if name not in constants}
        bandwidths = right.bandwidths()
        # The fit must not change when the caller later edits a list of knots.
        right.bound = _bind(right.parsed, sample, {**constants, **functions})
        kept = weights if any(bandwidths) else ones(sample.length)
        periods = [[axis.cycle or axis.period for axis in axes] for axes in right.axes]
        formula, names = right.parsed.text, tuple(functions)
        return cls(formula, sample, kept, bandwidths, periods, constants, functions, names, [right])

    def apply(self, data: Any, context: Mapping[str, Any], smoother: Smoother) -> NewRows:
        """Evaluate the right-hand side on new data, as it was evaluated for the fit."""
        right, table = self._right_side(context, smoother), open_table(data)
        fixed = right.inputs(right.parsed.fixed())
        wanted = fixed | _random_inputs(right, table)
        given = {
            use: read_variable(table.column(use.name), use.name, as_labels=use.verbatim)
            for use in self.sample.variables
            if use in wanted
        }
        complete = complete_rows(given.values(), table, "drop")
        if complete.any():
            rows, fitted = positions_of(complete), self.sample.variables
            variables = {
                use: (conform_groups if use.verbatim and use not in fixed else conform)(
                    new.take(rows), fitted[use]
                )
                for use, new in given.items()
            }
            made = right.replay(Sample(int(complete.sum()), variables), smoother)
            for label in right.drifting(self.sample):
                warn(
                    f"{label} depends on the other rows, so on new data it is not what was "
                    "fitted. Use center() or scale(), which remember the fit, or make it a column."
                )
        else:
            made = right.on_no_rows()
        return NewRows(table.labels, complete, **vars(made))

    def _right_side(self, context: Mapping[str, Any], smoother: Smoother) -> RightSide:
        if not self._learnt:
            functions = {**_offered(self.function_names, context), **self.functions}
            if absent := [name for name in self.function_names if name not in functions]:
                pairs = ", ".join(f'"{name}": {name}' for name in absent)
                raise BregmanCVError(
                    f"The formula uses your own {', '.join(absent)}, which a saved fit does not "
                    f"hold. Pass bcv.load(path, functions={{{pairs}}})."
                )
            parsed = parse(self.formula, callable(functions.get("te")))
            right = RightSide(parsed, _bind(parsed, self.sample, {**self.constants, **functions}))
            right.preset(self.bandwidths)
            right.learn(self.sample, self.weights, self.periods, smoother)
            self.functions.update(functions)
            self._learnt.append(right)
        return self._learnt[0]

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the recipe as strict JSON and arrays that need no pickle."""
        variables = self.sample.variables
        meta = {
            "formula": self.formula,
            "rows": self.sample.length,
            "columns": [_describe(use, variable) for use, variable in variables.items()],
            "bandwidths": [_encode_all(widths) for widths in self.bandwidths],
            "periods": self.periods,
            "constants": _encode_all(self.constants),
            "functions": list(self.function_names),
        }
        arrays = {f"column{i}": variable.values for i, variable in enumerate(variables.values())}
        if not is_uniform(self.weights):
            arrays["weights"] = self.weights
        return meta, arrays

    @classmethod
    def from_state(
        cls, meta: Mapping[str, Any], arrays: Mapping[str, Any], context: Mapping[str, Any]
    ) -> "Recipe":
        """Restore a recipe, taking the user's functions from `context`. Nothing is run yet."""
        try:
            length, names = int(meta["rows"]), tuple(meta["functions"])
            variables = dict(
                _restore(column, np.asarray(arrays[f"column{i}"]).reshape(length))
                for i, column in enumerate(meta["columns"])
            )
            return cls(
                formula=str(meta["formula"]),
                sample=Sample(length, variables),
                weights=np.asarray(arrays["weights"]) if "weights" in arrays else ones(length),
                bandwidths=[_decode_all(widths) for widths in meta["bandwidths"]],
                periods=meta.get("periods", [[None]] * len(meta["bandwidths"])),
                constants=_decode_all(meta["constants"]),
                functions=_offered(names, context),
                function_names=names,
            )
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise BregmanCVError(
                f"The saved formula is damaged ({error!r}). Fit and save the model again."
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        # Compiled expressions cannot be pickled, and are rebuilt on first use.
        return vars(replace(self, _learnt=[]))


def _random_inputs(right: RightSide, table: Table) -> set[Input]:
    """A random term needs its columns only if the new data has its grouping."""

    def present(uses: set[Input]) -> bool:
        return all(use.name in table.keys for use in uses)

    wanted: set[Input] = set()
    for term in right.parsed.randoms:
        grouping, slope = right.inputs(term.grouping), right.inputs(term.slope)
        if present(grouping):
            wanted |= grouping | slope
        elif present(slope):
            wanted |= slope
    return wanted


def _bind(
    parsed: ParsedFormula, sample: Sample, context: Mapping[str, Any]
) -> dict[Expression, Bound]:
    scope = Scope({use.name for use in sample.variables}, context)
    return {expression: scope.bind(expression) for expression in parsed.predictors()}


def _offered(names: tuple[str, ...], context: Mapping[str, Any]) -> dict[str, Any]:
    return {name: context[name] for name in names if name in context}


def _encode_all(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: encode_value(value) for name, value in values.items()}


def _decode_all(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: decode_value(value) for name, value in values.items()}


def _describe(use: Input, variable: Variable) -> dict[str, Any]:
    return {
        "name": use.name,
        "verbatim": use.verbatim,
        "kind": variable.kind,
        "levels": [encode_value(level) for level in variable.levels],
        "ordered": variable.ordered,
        "zone": variable.zone,
    }


def _restore(column: Mapping[str, Any], values: Any) -> tuple[Input, Variable]:
    name, levels = column["name"], tuple(decode_value(level) for level in column["levels"])
    variable = Variable(name, column["kind"], values, levels, column["ordered"], column["zone"])
    return Input(name, column["verbatim"]), variable
