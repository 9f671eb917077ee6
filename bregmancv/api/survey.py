"""A sample's design, and how it becomes the weights and groups of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..errors import BregmanCVError
from ..formula.tables.coercion import listing
from ..formula.tables.rows import complete_rows, no_complete_rows, prior_weights, read_argument
from ..formula.tables.sources import open_table
from ..model.clusters import Strata


@dataclass(frozen=True, eq=False)
class Survey:
    """The design of a sample, for ``gam(..., survey=)``.

    Clusters are taken to be drawn with replacement within strata, as by R's ``svydesign`` with
    ``nest=TRUE`` and no ``fpc``. Each argument is a column's name, or one value for each row.

    Parameters
    ----------
    weights : str or array, optional
        Sampling weights, in any unit. To study a subpopulation, give the other rows a weight of 0.
    clusters : str or array, optional
        The primary sampling units, whose labels may recur in other strata. By default each row is
        one.
    strata : str or array, optional
        Each must have two clusters or more.

    Examples
    --------
    >>> import bregmancv as bcv
    >>> design = bcv.Survey(weights="wtmec2yr", clusters="sdmvpsu", strata="sdmvstra")
    """

    weights: Any = None
    clusters: Any = None
    strata: Any = None


@dataclass(frozen=True, eq=False)
class Sampled:
    """A design on every row of the data. A row that lacks any part of it has NaN."""

    # They average 1, as in svyglm.
    weights: Floats
    clusters: Floats
    # That of each cluster.
    strata: Ints

    def strata_of(self, rows: Ints | None) -> Strata:
        """Describe the clusters that have some of these rows."""
        used = np.unique(self.clusters if rows is None else self.clusters[rows]).astype(np.intp)
        present, of_clusters = np.unique(self.strata[used], return_inverse=True)
        return Strata(of_clusters, np.bincount(self.strata)[present])


def read_survey(survey: Survey, data: Any, na_action: str) -> Sampled:
    """Read a design from the data, and refuse one that leaves a variance unknown."""
    table = open_table(data)
    parts = [read_argument(given, name, table) for name, given in vars(survey).items()]
    (weights, clusters, strata), given = parts, list(filter(None, parts))
    if not (rows := np.flatnonzero(complete_rows(given, table, na_action))).size:
        raise no_complete_rows(given, table)
    codes, labels = strata.take(rows).coded() if strata else (np.zeros_like(rows), [None])
    within = clusters.take(rows).coded()[0] if clusters else rows
    _, examples, nested = np.unique(
        codes.astype(np.int64) * len(table) + within, return_index=True, return_inverse=True
    )
    if lonely := [labels[code] for code in np.flatnonzero(np.bincount(codes[examples]) == 1)]:
        raise _lonely(lonely, strata.name if strata else None, "cluster" if clusters else "row")
    by_row = np.full((2, len(table)), np.nan)
    values = prior_weights(weights, rows) if weights else np.ones(len(rows))
    by_row[:, rows] = values / (values[values > 0].mean() if values.any() else 1.0), nested
    return Sampled(by_row[0], by_row[1], codes[examples])


def _lonely(labels: list[Any], name: str | None, unit: str) -> BregmanCVError:
    if name is None:
        return BregmanCVError(
            f"The survey has one {unit}, so its variance cannot be estimated. Pass as clusters= a "
            "column that tells the sampling units apart, or leave it out."
        )
    return BregmanCVError(
        f"There is only one {unit} in the {'stratum' if len(labels) == 1 else 'strata'} "
        f"{listing(labels)} of {name!r}, so the variance there cannot be estimated. Merge each "
        f"such stratum with a similar one, keeping their {unit}s apart. If these rows are a "
        "subpopulation, pass the whole sample, with a weight of 0 for the others."
    )
