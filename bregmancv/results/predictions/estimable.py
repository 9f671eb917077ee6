"""Which rows a model with collinear columns can predict.

A column was dropped because, in the fitted rows, it is a mix of the others. A new row in which it
is not, such as one in an empty cell of a table, would get a value that depends on which column was
dropped. So it gets none. The same goes for an average or a difference of rows.
"""

from typing import Any

import numpy as np

from ...arrays import Floats, Ints, ones, vectors_of
from ...errors import caller_namespace, warn
from ...formula import INTERCEPT, NewRows, as_series, open_table
from ...local.auxiliary import local_linear
from ...model.basis import whiten
from ..record import Fitted
from .aliases import ROUNDING, Aliases, every_column

# A row keeps to a relation if it strays by under this many times what a fitted row did.
SLACK = 10.0


def aliases(state: Fitted, rows: NewRows | None = None) -> Aliases | None:
    """Return the relations, if a column was dropped. Any replayed `rows` show whether one was."""
    if state.tables is not None:
        return state.tables.aliases
    return state.once("aliases", lambda: _find(state, rows))


def _find(state: Fitted, rows: NewRows | None) -> Aliases | None:
    recipe, problem = state.recipe, state.model
    rows = rows or recipe.on_fitted_rows(caller_namespace(), local_linear)
    kept = [name for term in problem.terms for name in term.block.names]
    made = [name for block in (rows.constants, *rows.columns) for name in block.names]
    if set(made) <= {INTERCEPT, *kept, *problem.constants.names}:
        return None
    names, columns = every_column(recipe.on_fitted_rows(caller_namespace(), local_linear))
    order = np.argsort([name != INTERCEPT for name in names], kind="stable")
    order = np.append(order, np.arange(len(names), len(columns)))
    count = columns.shape[1]
    basis, chosen = whiten(list(columns[order]), ones(count), INTERCEPT in names)
    free, tied = order[chosen], np.delete(order, chosen)
    white = basis.apply(list(columns[free]), count)
    mixes = np.zeros((len(tied), len(columns)))
    mixes[np.arange(len(tied)), tied] = 1.0
    mixes[:, free] = -(basis.to_raw() @ np.linalg.lstsq(white.T, columns[tied].T, rcond=None)[0]).T
    # A column whose share is rounding error takes no part.
    shares = np.abs(mixes) * np.abs(columns).max(axis=1)
    mixes[shares < 1e-3 * ROUNDING * shares.max(axis=1, keepdims=True)] = 0.0
    strays = SLACK * np.abs(mixes @ columns).max(axis=1)
    return Aliases(mixes, strays + ROUNDING * shares.max(axis=1)) if len(tied) else None


def inestimable_rows(state: Fitted, rows: NewRows, data: Any, blank: bool) -> Ints:
    """Return the positions in `data` of the rows that cannot be predicted, and warn of them."""
    if (relations := aliases(state, rows)) is None:
        return np.zeros(0, dtype=np.intp)
    broken = np.abs(relations.departures(rows)) > relations.allowances(rows)
    lost = np.flatnonzero(broken.any(axis=0))
    positions = np.flatnonzero(rows.complete)[lost]
    if len(lost):
        used, table = state.recipe.columns_used(), open_table(data)
        terms = _terms_in(state, rows, relations.mixes[broken[:, lost[0]]])
        names = sorted({name for term in terms for name in used.get(term, ())})
        values = {name: as_series(table.column(name)).iloc[positions[0]] for name in names}
        warn_inestimable(len(lost), "rows", values, blank)
    return positions


def warn_inestimable(count: int, what: str, values: dict[str, Any], blank: bool = True) -> None:
    """Warn of answers that are NaN, with the `values` of the columns in the first."""
    place = ", ".join(f"{name} = {value}" for name, value in values.items()) or "the data's rows"
    given = "NaN" if blank else "a value that depends on the order of the terms and levels"
    warn(
        f"{count} of the {what} cannot be estimated, and got {given}. The first is at {place}. "
        "It needs a combination of values that no fitted row has, which is why a column was "
        "dropped as collinear. Merge levels, or leave that term out of the formula."
    )


def _terms_in(state: Fitted, rows: NewRows, mixes: Floats) -> list[str]:
    """Label the terms that take part in some relations."""
    smooth, labels = [term.label for term in state.terms], [*rows.constants.terms]
    labels += [label for label, own in zip(smooth, rows.columns, strict=True) for _ in own.names]
    labels += [
        label for label, own in zip(smooth, rows.indexes, strict=True) for _ in vectors_of(own)
    ]
    return [labels[place] for place in np.flatnonzero(mixes.any(axis=0))]
