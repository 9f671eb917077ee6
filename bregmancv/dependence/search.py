"""Where to look for dependence, and which appearances of it to pass over."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Ints
from . import advice
from .evidence import (
    FEWEST_GROUPS,
    FEWEST_ROWS,
    frailty_variance,
    group_correlation,
    serial_ratio,
    with_wiggles,
)
from .rows import (
    FEWEST_VALUES,
    NO_DATE,
    Rows,
    count_distinct,
    date_columns,
    in_order_of,
    in_table_order,
    read_labels,
    typed_as_dates,
)

# Noise this small beside the spread of the fit, or beside its size, is no noise at all.
NOISE_FREE, ROUNDING = 1e-4, 1e-12
# Down the table no curve is put back, so a fit to a noise-free grid leaves this much more.
GRID_ERROR = 10
# The dates, and the identifiers, that are tried. Each costs time and adds to the false alarms.
MOST_COLUMNS = 3
# A response that changes less often than this down the table is sorted, or tells nothing.
FEWEST_CHANGES = 20
# A sorted response rises more often than it falls, by this much more than the fit does. Sorted
# groups of three rows give a third. The excess must also be this many standard errors.
SORTED_EXCESS, SORTED_SCORE = 0.15, 3.0
# Equal covariates mark a subject if they are this many times as common as chance would make them.
BEYOND_CHANCE = 3.0
# One covariate marks subjects if it tells this share of the sets of equal rows apart.
NEARLY_ALL = 0.8
_IDENTIFIER = re.compile(
    r"(?i:(.*[_. ])?id|id[_. ].*|subject|patient|participant|person|individual|cluster)"
    r"|.*[a-z]I[dD]"
)


def dependence_warning(rows: Rows) -> str | None:
    """Return a warning with the evidence and the cure, if the rows look dependent."""
    if len(rows.response) < FEWEST_ROWS:
        return None
    with np.errstate(all="ignore"):
        found = next(_findings(rows), None)
    if found is None:
        return None
    evidence, groups = found
    term = advice.model_term(rows, groups, serial=rows.takes_ar1 and "rows apart" in evidence)
    cure = f"Add + {term} to the formula of gam(), or refit" if term else "Refit"
    refit = f"with groups={groups}"
    if rows.rows_in_partitions is not None:
        refit = advice.on_partitions(rows, groups, rows.rows_in_partitions)
    return (
        f"The rows look dependent: {evidence}. If they are, curves can be too rough, and standard "
        f"errors and the prediction error too small. {cure} {refit}"
    )


def telling_columns(table: Any) -> list[str]:
    """Name the identifiers and dates of a pandas frame that are searched for dependence."""
    return _identifiers(map(str, table.columns)) + typed_as_dates(table)[:MOST_COLUMNS]


def _identifiers(names: Iterable[str]) -> list[str]:
    return list(islice(filter(_IDENTIFIER.fullmatch, names), MOST_COLUMNS))


def _findings(rows: Rows) -> Iterator[tuple[str, str]]:
    """Yield evidence and an argument for `groups`, beginning with the most telling."""
    table_order = in_table_order(len(rows.response))
    identifiers = _identifiers(rows.names)
    if rows.spells is not None:
        yield from _by_spells(rows, identifiers, *rows.spells)
        return
    residuals, slopes = rows.residuals(table_order)
    fitted = rows.predictor[table_order]
    spread = NOISE_FREE * np.ptp(fitted) + ROUNDING * abs(fitted[0])
    floor = float(np.abs(slopes).mean() * spread)

    for name in identifiers:
        yield from _by_identifier(rows, name, table_order, floor)
    yield from _down_the_table(rows, table_order, residuals, fitted * np.sign(slopes), floor)
    near = None
    for name, is_date, at, index, values in _series(rows):
        near = at if near is None and name in rows.covariates else near
        same = index[at[1:]] == index[at[:-1]]
        if shared := group_correlation(values, same, floor):
            # The rows read may be a few from each tie, so a tie is measured in the whole table.
            tie = int(np.count_nonzero(index == index[at[len(at) // 2]]))
            groups = advice.ties_along(rows, name, is_date, values, same, tie)
            yield _alike(repr(name), *shared), groups
        if ratio := serial_ratio(values, rows.response[at], floor):
            yield _neighbours(f"along {name!r}", *ratio), advice.blocks_along(rows, name, values)
    yield from _by_covariates(rows, near, floor)


def _neighbours(where: str, ratio: float, score: float) -> str:
    return (
        f"{where}, residuals 2 to 4 rows apart differ {ratio:.1f} times as much in variance as "
        f"neighbours do (z = {score:.1f})"
    )


def _alike(what: str, correlation: float, score: float) -> str:
    return (
        f"the residuals of rows with the same {what} have a correlation of {correlation:.2f} "
        f"(z = {score:.1f})"
    )


def _series(rows: Rows) -> Iterator[tuple[str, bool, Ints, Floats, Floats]]:
    """For each index and date: name, kind, rows in its order, all its values, residuals."""
    for index in rows.indexes:
        at = in_order_of(index.values)
        values = index.values[at]
        if count_distinct(values) >= FEWEST_VALUES:
            restored = with_wiggles(*rows.residuals(at), values, index.curve(at))
            yield index.name, index.is_date, at, index.values, restored
    for name, ticks in islice(date_columns(rows), MOST_COLUMNS):
        at = in_order_of(ticks)
        at = at[ticks[at] != NO_DATE]
        if count_distinct(ticks[at]) >= FEWEST_VALUES:
            yield name, True, at, ticks, rows.residuals(at)[0]


def _by_identifier(rows: Rows, name: str, at: Ints, floor: float) -> Iterator[tuple[str, str]]:
    labels = read_labels(rows, name, at)
    if labels is None or labels.min() < 0 or labels.max() + FEWEST_GROUPS >= len(at):
        return
    order = labels.argsort()
    same = np.diff(labels[order]) == 0
    if shared := group_correlation(rows.residuals(at[order])[0], same, floor):
        yield _alike(repr(name), *shared), repr(name)


def _by_spells(
    rows: Rows, identifiers: list[str], events: Floats, expected: Floats
) -> Iterator[tuple[str, str]]:
    """Look for subjects whose events recur more than the model says. That takes all their rows."""
    for name in identifiers:
        labels = read_labels(rows, name, np.arange(len(events)))
        if labels is None or labels.min() < 0:
            continue
        if frailty := frailty_variance(events, expected, labels):
            evidence = f"rows with the same {name!r} share a frailty whose variance is about"
            yield f"{evidence} {frailty[0]:.1f} (z = {frailty[1]:.1f})", repr(name)


def _down_the_table(
    rows: Rows, at: Ints, residuals: Floats, fitted: Floats, floor: float
) -> Iterator[tuple[str, str]]:
    response = rows.response[at]
    same = _repeated_runs(rows, at)
    if same is not None and (shared := group_correlation(residuals, same, floor)):
        evidence = _alike("covariates as their neighbours", *shared)
    elif ratio := serial_ratio(residuals, response, GRID_ERROR * floor, _index_steps(rows, at)):
        evidence = _neighbours("in the table's order", *ratio)
    else:
        return
    changes = response[1:] != response[:-1]
    rises, fit_rises = np.sign(np.diff(response)), np.sign(np.diff(fitted))
    if changes.sum() < FEWEST_CHANGES or _is_sorted(rises[changes], fit_rises[changes]):
        return
    columns = advice.columns_in_runs(rows, at)
    for labels in columns.values():
        inside = changes & (labels[1:] == labels[:-1])
        if _is_sorted(rises[inside], fit_rises[inside]):
            return
    yield evidence, advice.blocks_of_rows(rows, residuals, columns)


def _index_steps(rows: Rows, at: Ints) -> Flags | None:
    """If an index sorts the table, flag where it moves: there residuals trace the curve's error."""
    for index in rows.indexes:
        values = index.values[at]
        steps = values[1:] - values[:-1]
        if steps.min() >= 0 or steps.max() <= 0:
            return steps != 0
    return None


def _is_sorted(rises: Floats, fit_rises: Floats) -> bool:
    """Tell a response that was sorted from one that follows a trend, as the fit then does too."""
    count, net = len(rises), rises.sum()
    excess = abs(net) - max(np.sign(net) * fit_rises.sum(), 0)
    if abs(net) == count >= FEWEST_CHANGES:
        return True
    return bool(excess > SORTED_EXCESS * count and abs(net) > SORTED_SCORE * np.sqrt(count))


def _keys(rows: Rows, at: Ints) -> Ints:
    """Hash each row's covariates."""
    keys = np.zeros(len(at), dtype=np.uint64)
    for values in rows.covariates.values():
        keys += (values[at] + 0.0).astype(np.float64, copy=False).view(np.uint64)
        keys ^= keys >> np.uint64(31)
        keys *= np.uint64(0x9E3779B97F4A7C15)
    return keys


def _collisions(values: Floats) -> tuple[int, float]:
    """Count the distinct values, and give the chance that two rows share one."""
    counts = np.unique(values, return_counts=True)[1]
    return len(counts), float(counts @ (counts - 1)) / (len(values) * (len(values) - 1))


def _repeated_runs(rows: Rows, at: Ints) -> Flags | None:
    """Flag rows with the next one's covariates, unless chance or sorting put them together."""
    same = np.full(len(at) - 1, bool(rows.covariates))
    for column in rows.covariates.values():
        values = column[at]
        same &= values[1:] == values[:-1]
        if np.count_nonzero(same) < FEWEST_GROUPS:
            return None
    together = np.count_nonzero(same)
    distinct, chance = _collisions(_keys(rows, at))
    recur = distinct < NEARLY_ALL * (len(at) - together)
    return same if recur and together > BEYOND_CHANCE * chance * len(at) else None


def _by_covariates(rows: Rows, at: Ints | None, floor: float) -> Iterator[tuple[str, str]]:
    """Compare rows with equal covariates, wherever they are.

    Where the covariates merely fill a grid, what such rows share is the model's lack of fit.
    """
    first = next(iter(rows.covariates.values()), None)
    if first is None:
        return
    # Equal rows are far apart in a large shuffled table, but neighbours in any covariate.
    at = in_order_of(first) if at is None else at
    if len(at) - count_distinct(np.sort(first[at])) < FEWEST_GROUPS:
        return
    keys = _keys(rows, at)
    distinct, observed = _collisions(keys)
    if min(distinct, len(at) - distinct) < FEWEST_GROUPS:
        return
    residuals = rows.residuals(at)[0]
    order = keys.argsort()
    if not group_correlation(residuals[order], np.diff(keys[order]) == 0, floor):
        return
    spread = {name: _collisions(values[at]) for name, values in rows.covariates.items()}
    richest = max(spread, key=lambda name: spread[name][0])
    # Indicators are left out of the chance, since those of one factor exclude each other.
    chance = np.prod([share for count, share in spread.values() if count > 2])
    if (
        spread[richest][0] < max(NEARLY_ALL * distinct, FEWEST_VALUES)
        and observed < BEYOND_CHANCE * chance
    ):
        return
    order = np.lexsort((keys, rows.covariates[richest][at]))
    if shared := group_correlation(residuals[order], np.diff(keys[order]) == 0, floor):
        yield _alike("covariates", *shared), advice.equal_covariates(rows, richest)
