"""What a fit keeps in order to turn new data into the same columns."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, is_uniform, ones
from ...errors import BregmanCVError, is_whole, warn
from ..columns.binding import Input, Scope
from ..columns.evaluation import Sample
from ..columns.expansion import term_label
from ..columns.functions import FIRST_MEANINGS
from ..columns.groupings import level_of
from ..columns.kinds import settle_sums
from ..columns.predictors import RightSide
from ..records import INTERCEPT, NewRows, Smoother
from ..tables.sources import open_table
from ..text.expressions import Expression
from ..text.parser import own_functions, parse_right
from ..text.randoms import RandomTerm
from ..text.versions import VERSION
from .literals import is_plain
from .new_rows import read_new_rows
from .states import (
    check_terms,
    decode_all,
    describe_column,
    encode_all,
    reading_saved,
    require,
    restore_columns,
    restore_weights,
    texts,
    upgraded,
)
from .transform_state import TransformState, emptied, record_state, restore_state


@dataclass(frozen=True, eq=False)
class Recipe:
    """A formula and the rows that it was fitted on.

    Only these are saved. What transforms such as `bs` learnt is derived from them again on
    first use, so the saved form does not depend on formulaic's internals. A recipe without
    rows has a `transform_state` in their place.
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
    # The labels of each random term's variance components. Before version 3 the text gave them.
    components: list[tuple[str, ...]] | None
    transform_state: TransformState | None = None
    version: int = VERSION
    # Whether `gam` read the formula.
    extended: bool = False
    # The data's columns that held the prior weights and the groups, if any did.
    weights_column: str | None = None
    groups_column: str | None = None
    # The functions of each term of random curves. A later release might choose others.
    random_curves: dict[str, Any] | None = None
    _learnt: list[RightSide] = field(default_factory=list, repr=False)

    @classmethod
    def of(
        cls, right: RightSide, sample: Sample, weights: Floats, captured: Mapping[str, Any]
    ) -> "Recipe":
        """Keep a right-hand side that has been learnt from `sample`."""
        constants = {name: copy.deepcopy(v) for name, v in captured.items() if is_plain(v)}
        functions = {name: v for name, v in captured.items() if name not in constants}
        bandwidths = right.bandwidths()
        recipe = cls(
            formula=right.parsed.text,
            sample=sample,
            weights=weights if any(bandwidths) else ones(sample.length),
            bandwidths=bandwidths,
            periods=right.periods(),
            constants=constants,
            functions=functions,
            function_names=tuple(functions),
            components=right.components,
            extended=right.extended,
            random_curves=right.random_curves() or None,
            _learnt=[right],
        )
        if constants:
            # The fit must not change when the caller later edits a list of knots.
            right.bound = recipe._bound(functions).bound
        return recipe

    @property
    def has_rows(self) -> bool:
        return self.transform_state is None

    def predictors_with_offsets(self) -> list[int]:
        """List the linear predictors whose formulas have an offset."""
        return [0] if "offset" in self.columns_used() else []

    def apply(self, data: Any, context: Mapping[str, Any], smoother: Smoother) -> NewRows:
        """Evaluate the right-hand side on new data, as it was evaluated for the fit."""
        right, table = self._right_side(context, smoother), open_table(data)
        complete, sample = read_new_rows(table, right, self.sample)
        if sample is None:
            return NewRows(table.labels, complete, **vars(right.on_no_rows()))
        made = right.replay(sample, smoother)
        for label in right.drifting(self.sample):
            warn(
                f"{label} depends on the other rows, so on new data it is not what was "
                "fitted. Use center() or scale(), which remember the fit, or make it a column."
            )
        return NewRows(table.labels, complete, **vars(made))

    def on_fitted_rows(self, context: Mapping[str, Any], smoother: Smoother) -> NewRows:
        """Make every column again for the rows that were fitted."""
        made, count = (
            self._right_side(context, smoother).replay(self.sample, smoother),
            self.sample.length,
        )
        return NewRows(pd.RangeIndex(count), np.ones(count, dtype=bool), **vars(made))

    def fitted_columns(self, rows: Ints | None = None) -> dict[str, pd.Series]:
        """Return the data's columns that the right-hand side uses, in a form that `apply` takes.

        `rows` are positions among the fitted rows. Each Series is a copy, indexed from 0.
        """
        if not self.has_rows:
            raise BregmanCVError(
                "This needs the rows of the data, and the fit was saved without them, or made from "
                "a Dask frame. Use the original fit, or save it with data=True."
            )
        for text in self.sample.lags:
            raise BregmanCVError(
                f"This sets the columns of each row by itself, but {text} reads other rows, some "
                "of which were left out. Make it a column of the data, and fit again."
            )
        variables = self.sample.variables
        # Where a column is read both ways, its labels hold its numbers too.
        return {
            use.key: (variable if rows is None else variable.take(rows)).series()
            for use, variable in variables.items()
            if use.verbatim or use._replace(verbatim=True) not in variables
        }

    def random_labels(self) -> list[str]:
        """Label the variance components of the rows that `apply` has returned."""
        return [label for labels in self._learnt[0].components for label in labels]

    def strata(self) -> tuple[str, list[Any]]:
        """Return the label and the levels of the strata of the rows that `apply` has returned."""
        right = self._learnt[0]
        assert right.parsed.strata is not None
        return right.parsed.strata.label, list(map(level_of, right.strata))

    def columns_used(self) -> dict[str, frozenset[str]]:
        """Map each term's label, and "offset", to the data's columns that it reads."""
        right = self._learnt[0] if self._learnt else self._with_stand_ins()
        parsed = right.parsed
        terms: list[tuple[str, Iterable[Expression]]] = [
            *[(INTERCEPT, ())] * right.constant.summed.intercept,
            *((term_label(term), term) for term in parsed.constant.terms),
            *((term.label, term.expressions) for term in parsed.smooths),
            *_random_readers(right),
            *((term.label, term.factors) for term in filter(None, [parsed.strata])),
            *[("offset", parsed.offsets)] * bool(parsed.offsets),
        ]
        used: dict[str, frozenset[str]] = {}
        for label, expressions in terms:
            names = {use.name for use in right.inputs(expressions)}
            used[label] = used.get(label, frozenset()) | names
        return used

    def without_rows(self, smoother: Smoother) -> "Recipe":
        """Return a recipe that makes the same columns, and holds only what was learnt."""
        if not self.has_rows:
            return self
        right = self._right_side({}, smoother)
        sample, state = emptied(right, self.sample), record_state(right, self.sample)
        bare = replace(self, sample=sample, weights=ones(0), random_curves=None)
        return replace(bare, transform_state=state, _learnt=[])

    def _right_side(self, context: Mapping[str, Any], smoother: Smoother) -> RightSide:
        if not self._learnt:
            functions = {**_offered(self.function_names, context), **self.functions}
            if absent := [name for name in self.function_names if name not in functions]:
                pairs = ", ".join(f'"{name}": {name}' for name in absent)
                raise BregmanCVError(
                    f"The formula uses your own {', '.join(absent)}, which a saved fit does not "
                    f"hold. Pass bcv.load(path, functions={{{pairs}}})."
                )
            right = self._bound(functions)
            if self.transform_state is None:
                right.preset(self.bandwidths, self.random_curves or {})
                right.learn(self.sample, self.weights, self.periods, smoother)
            else:
                restore_state(right, self.transform_state, self.periods)
            self.functions.update(functions)
            self._learnt.append(right)
        return self._learnt[0]

    def _bound(self, functions: Mapping[str, Any]) -> RightSide:
        """Bind the formula's names, to a right-hand side that has learnt nothing yet."""
        parsed = parse_right(self.formula, own_functions(functions), self.version)
        context = {**(FIRST_MEANINGS if self.version == 1 else {}), **self.constants, **functions}
        scope = Scope({use.name for use in self.sample.variables}, context)
        if self.components:
            pairs = zip(parsed.randoms, self.components, strict=True)
            parsed = replace(parsed, randoms=tuple(_as_fitted(*pair) for pair in pairs))
        bound, variables = {e: scope.bind(e) for e in parsed.predictors()}, self.sample.variables
        parsed = settle_sums(parsed, lambda e: [variables[use] for use in bound[e].inputs.values()])
        right = RightSide(parsed, bound, self.extended)
        right.components = self.components or [term.plain_labels for term in parsed.randoms]
        return right

    def _with_stand_ins(self) -> RightSide:
        """Bind stand-ins for the user's functions, to see what is read without running it."""
        return self._bound(dict.fromkeys(self.function_names, _stand_in))

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the recipe as strict JSON and arrays that need no pickle."""
        variables, weighted = self.sample.variables, not is_uniform(self.weights)
        lags = self.sample.lags
        meta = {
            "version": self.version,
            "formula": self.formula,
            "rows": self.sample.length,
            "weighted": weighted and self.has_rows,
            "columns": [describe_column(use, variable) for use, variable in variables.items()],
            "bandwidths": [encode_all(widths) for widths in self.bandwidths],
            "periods": [list(own) for own in self.periods],
            "constants": encode_all(self.constants),
            "functions": list(self.function_names),
            "components": [list(own) for own in self.components or ()],
            "extended": self.extended,
            "weights_column": self.weights_column,
            **({"groups_column": self.groups_column} if self.groups_column else {}),
            **({"random_curves": encode_all(self.random_curves)} if self.random_curves else {}),
            "lags": [describe_column(Input(text, False), lag) for text, lag in lags.items()],
            "transform_state": self.transform_state and copy.deepcopy(self.transform_state.meta),
        }
        if self.transform_state is not None:
            return meta, dict(self.transform_state.tables)
        arrays = {f"column{i}": variable.values for i, variable in enumerate(variables.values())}
        arrays.update({f"lag{i}": lag.values for i, lag in enumerate(lags.values())})
        return meta, {**arrays, "weights": self.weights} if weighted else arrays

    @classmethod
    def from_state(
        cls, meta: Mapping[str, Any], arrays: Mapping[str, Any], context: Mapping[str, Any]
    ) -> "Recipe":
        """Restore a recipe, taking the user's functions from `context`. Nothing is run yet."""
        with reading_saved():
            meta = upgraded(meta, arrays)
            length, names = meta["rows"], texts(meta["functions"])
            learnt = meta["transform_state"]
            require(is_whole(length) and (length > 0 if learnt is None else not length), "rows")
            require(meta["version"] in range(1, VERSION + 1), "version")
            require(meta["weighted"] is ("weights" in arrays), "weights")
            require(isinstance(meta["extended"], bool), "function")
            variables = restore_columns(meta["columns"], "column", arrays, length)
            lags = restore_columns(meta["lags"], "lag", arrays, length)
            recipe = cls(
                formula=texts([meta["formula"]])[0],
                sample=Sample(length, variables, {use.name: lag for use, lag in lags.items()}),
                weights=restore_weights(arrays["weights"], length)
                if meta["weighted"]
                else ones(length),
                bandwidths=[decode_all(widths) for widths in meta["bandwidths"]],
                periods=[list(own) for own in meta["periods"]],
                constants=decode_all(meta["constants"]),
                functions=_offered(names, context),
                function_names=names,
                components=meta["components"] and [texts(own) for own in meta["components"]],
                extended=meta["extended"],
                weights_column=meta["weights_column"] and texts([meta["weights_column"]])[0],
                groups_column=meta.get("groups_column") and texts([meta["groups_column"]])[0],
                random_curves=decode_all(meta.get("random_curves", {})) or None,
                transform_state=None if length else TransformState(learnt, dict(arrays)),
                version=meta["version"],
            )
            recipe._check()
        return recipe

    def _check(self) -> None:
        right = self._with_stand_ins()
        require(right.inputs(right.bound) == set(self.sample.variables), "columns")
        for term, labels in zip(right.parsed.randoms, right.components, strict=True):
            require(len(labels) >= len(term.slopes), "random terms")
        check_terms(right.parsed, self.bandwidths, self.periods)
        if self.transform_state is not None:
            restore_state(right, self.transform_state, self.periods)

    def __getstate__(self) -> dict[str, Any]:
        # Compiled expressions cannot be pickled, and are rebuilt on first use.
        return vars(replace(self, _learnt=[]))


def _as_fitted(term: RandomTerm, labels: tuple[str, ...]) -> RandomTerm:
    return next((reading for reading in term.readings if reading.has_components(labels)), term)


def _random_readers(right: RightSide) -> Iterator[tuple[str, tuple[Expression, ...]]]:
    """Pair each variance component with the expressions that it reads."""
    for term, labels in zip(right.parsed.randoms, right.components, strict=True):
        plain = dict(zip(term.plain_labels, term.slopes, strict=True))
        read: tuple[Expression, ...] = ()
        for label in labels:
            named = [f for f in term.effects.factors if f.label in label or term.curve]
            # A correlated slope may be fitted on what the columns before it leave.
            read = tuple(dict.fromkeys((*read * term.correlated, *plain.get(label, named))))
            yield label, (*read, *term.grouping)


def _offered(names: tuple[str, ...], context: Mapping[str, Any]) -> dict[str, Any]:
    return {name: context[name] for name in names if name in context}


def _stand_in() -> None:
    """Take the place of one of the user's functions. It is bound, and never called."""
