"""The recipes of several linear predictors, read as one whose terms lie side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Flags, Floats, ones
from ..columns.evaluation import Sample
from ..records import INTERCEPT, Columns, NewRows, Smoother
from .recipe import Recipe
from .states import reading_saved, require, texts


@dataclass(frozen=True, eq=False, kw_only=True)
class JointRecipe(Recipe):
    """Its `formula` is the first, and its `sample` has the columns of all."""

    parts: tuple[Recipe, ...]
    # For each predictor: what comes before its names, and its part, or None if it is one number.
    prefixes: tuple[str, ...]
    uses: tuple[int | None, ...]

    @classmethod
    def joining(
        cls, parts: Sequence[Recipe], prefixes: Sequence[str], uses: Sequence[int | None]
    ) -> "JointRecipe":
        """Join recipes that were fitted on the same rows."""

        def merged(tables: Any) -> dict[Any, Any]:
            return {key: value for table in tables for key, value in table.items()}

        samples, first = [part.sample for part in parts], parts[0]
        columns = merged(one.variables for one in samples), merged(one.lags for one in samples)
        own = {
            "sample": Sample(first.sample.length, *columns),
            "periods": [one for use in uses if use is not None for one in parts[use].periods],
            "functions": merged(part.functions for part in parts),
            "_learnt": [],
        }
        joint = {"parts": tuple(parts), "prefixes": tuple(prefixes), "uses": tuple(uses)}
        fields: dict[str, Any] = {**vars(first), **own, **joint}
        return cls(**fields)

    def _each(self) -> list[tuple[str, Recipe]]:
        pairs = zip(self.prefixes, self.uses, strict=True)
        return [(prefix, self.parts[use]) for prefix, use in pairs if use is not None]

    def apply(self, data: Any, context: Mapping[str, Any], smoother: Smoother) -> NewRows:
        """Evaluate every right-hand side, on the rows that are complete for all."""
        return self._side_by_side([part.apply(data, context, smoother) for part in self.parts])

    def on_fitted_rows(self, context: Mapping[str, Any], smoother: Smoother) -> NewRows:
        """Return the columns that the fit had."""
        return self._side_by_side([part.on_fitted_rows(context, smoother) for part in self.parts])

    def _side_by_side(self, parts: list[NewRows]) -> NewRows:
        complete = np.logical_and.reduce([part.complete for part in parts])
        parts, count = [_kept(part, complete) for part in parts], int(complete.sum())
        level = Columns((INTERCEPT,), (ones(count),), (INTERCEPT,))
        bare = NewRows(parts[0].labels, complete, level, (), (), (), None)
        each = [bare if use is None else parts[use] for use in self.uses]
        named = list(zip(self.prefixes, each, strict=True))
        constants = [_renamed(one.constants, prefix) for prefix, one in named]
        offsets = [np.zeros(count) if one.offset is None else one.offset for one in each]
        return NewRows(
            labels=parts[0].labels,
            complete=complete,
            constants=Columns(
                tuple(name for block in constants for name in block.names),
                tuple(values for block in constants for values in block.values),
                tuple(term for block in constants for term in block.terms),
            ),
            indexes=tuple(own for one in each for own in one.indexes),
            columns=tuple(_renamed(own, prefix) for prefix, one in named for own in one.columns),
            randoms=tuple(own for one in each for own in one.randoms),
            offset=None if all(one.offset is None for one in each) else np.array(offsets).T,
            strata=parts[0].strata,
        )

    def random_labels(self) -> list[str]:
        """Label the variance components, in the order of `apply`."""
        return [prefix + label for prefix, part in self._each() for label in part.random_labels()]

    def predictors_with_offsets(self) -> list[int]:
        """List the linear predictors whose formulas have an offset."""
        each = enumerate(self.uses)
        return [
            n for n, use in each if use is not None and self.parts[use].predictors_with_offsets()
        ]

    def columns_used(self) -> dict[str, frozenset[str]]:
        """Map each term's label, and "offset", to the data's columns that it reads."""
        used: dict[str, frozenset[str]] = {}
        for prefix, part in self._each():
            for label, names in part.columns_used().items():
                key = (
                    label
                    if label == "offset" or (label.startswith("strata(") and ":" not in label)
                    else prefix + label
                )
                used[key] = used.get(key, frozenset()) | names
        return used

    def without_rows(self, smoother: Smoother) -> "JointRecipe":
        """Return a recipe that makes the same columns, and holds only what was learnt."""
        parts = [part.without_rows(smoother) for part in self.parts]
        return self.joining(parts, self.prefixes, self.uses)

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the recipes as strict JSON and arrays that need no pickle."""
        metas, tables = zip(*(part.state() for part in self.parts), strict=True)
        arrays = {f"{n} {name}": one[name] for n, one in enumerate(tables) for name in one}
        return {"parts": list(metas), "prefixes": [*self.prefixes], "uses": [*self.uses]}, arrays

    @classmethod
    def from_state(
        cls, meta: Mapping[str, Any], arrays: Mapping[str, Any], context: Mapping[str, Any]
    ) -> "JointRecipe":
        """Restore the recipes, taking the user's functions from `context`."""
        parts = []
        with reading_saved():
            for number, own in enumerate(meta["parts"]):
                lead = f"{number} "
                tables = {k.removeprefix(lead): v for k, v in arrays.items() if k.startswith(lead)}
                parts.append(Recipe.from_state(own, tables, context))
            prefixes, uses = texts(meta["prefixes"]), meta["uses"]
            require(set(uses) - {None} == set(range(len(parts))), "formulas")
            require(len(prefixes) == len(uses), "parameters")
            require(len({part.sample.length for part in parts}) == 1, "rows")
        return cls.joining(parts, prefixes, uses)


def _renamed(columns: Columns, prefix: str) -> Columns:
    names, terms = (tuple(prefix + one for one in own) for own in (columns.names, columns.terms))
    return Columns(names, columns.values, terms)


def _kept(rows: NewRows, complete: Flags) -> NewRows:
    """Keep those of its complete rows that are `complete`."""
    if (kept := complete[rows.complete]).all():
        return rows

    def some(values: Floats | None) -> Any:
        return None if values is None else values[kept]

    def block(columns: Columns) -> Columns:
        return replace(columns, values=tuple(map(some, columns.values)))

    return NewRows(
        rows.labels,
        complete,
        block(rows.constants),
        tuple(tuple(map(some, own)) for own in rows.indexes),
        tuple(map(block, rows.columns)),
        tuple((codes[kept], some(column)) for codes, column in rows.randoms),
        some(rows.offset),
        some(rows.strata),
    )
