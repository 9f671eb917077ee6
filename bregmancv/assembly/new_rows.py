"""Put other rows into a model that has been assembled."""

from collections.abc import Sequence
from dataclasses import replace

from ..arrays import Floats, Ints, ones
from ..formula import Columns
from ..formula.recipes.recipe import Recipe
from ..formula.records import NewRows
from ..model.problem import Problem
from ..model.terms import RandomTerm


def on_new_rows(
    fitted: Problem,
    recipe: Recipe,
    random_labels: Sequence[str],
    sources: Sequence[int],
    rows: NewRows,
) -> Problem:
    """Return the model on the complete `rows` that its recipe made. It has no response.

    `sources` has, for each constant, the smooth term whose column it is, or -1.
    """
    unused = ones(int(rows.complete.sum()))

    def column(source: Columns, name: str) -> Floats:
        return source.values[source.names.index(name)]

    terms = []
    for number, term in enumerate(fitted.terms):
        columns = tuple(column(rows.columns[number], name) for name in term.block.names)
        block = replace(term.block, columns=columns)
        terms.append(replace(term, indexes=rows.indexes[number], block=block, weights=unused))
    # The functions of random curves share a label, and come in order.
    made: dict[str, list[tuple[Ints, Floats | None]]] = {}
    for label, own in zip(recipe.random_labels(), rows.randoms, strict=True):
        made.setdefault(label, []).append(own)
    randoms: list[RandomTerm] = []
    for random, label in zip(fitted.randoms, random_labels, strict=True):
        codes, slope = made[label].pop(0)
        randoms.append(replace(random, codes=codes, column=slope).shifted(randoms))
    constants = tuple(
        column(rows.constants if source < 0 else rows.columns[source], name)
        for source, name in zip(sources, fitted.constants.names, strict=True)
    )
    return replace(
        fitted,
        response=unused,
        weights=unused,
        offset=rows.offset,
        groups=None,
        serial=None,
        terms=tuple(terms),
        randoms=tuple(randoms),
        constants=replace(fitted.constants, columns=constants),
    )
