"""Cox's partial likelihood, with Efron's method for ties.

Row i has the risk ``r_i = w_i exp(eta_i)``. An event e has the total risk ``S_e`` of its risk set,
that set's mean row ``m_e``, and the mean weight ``v_e`` of its ties. With the hazard's jumps
``v_e / S_e``, a row expects ``E_i = r_i`` times their sum while it is at risk, and

    loss = sum v_e log S_e - sum w_e eta_e
    score = sum w_e x_e - sum E_i x_i
    information = sum E_i x_i x_i' - sum v_e m_e m_e'

All three add over the cells of time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, cast

import numpy as np

from ..arrays import Floats, Ints, chunks, dense, is_uniform
from ..model.levels import DENSE_LEVELS
from ..model.problem import THREADED_ROWS
from ..model.sparse import SparseRows, sum_by_group
from ..nodes.absorbed import Absorbed
from ..nodes.design import Gram
from ..nodes.folds import FoldPenalties
from ..penalised.likelihood import Expansion, Likelihood, Traits
from .design import TimeCells, TimeDesign, cut_time, lay_rows
from .folds import CoxFolds
from .problem import SurvivalProblem
from .risk_sets import Block, Cell, RiskSets, as_matrix, rows_of

# Residuals are found for as many directions at once as make this many numbers, or for a few.
RESIDUALS_AT_ONCE, FEWEST_AT_ONCE = 2_000_000, 10
# The cells of large data are summed in this many sets, however many threads there are.
HANDS = 4


def _crossed(block: Block, loaded: Floats) -> Floats:
    """Multiply a transposed block by (columns, rows)."""
    if not isinstance(block, SparseRows):
        return (loaded @ block).T
    transposed = block.matrix().T
    return np.column_stack([transposed @ column for column in loaded])


def with_effects(absorbed: Absorbed, directions: Floats) -> Floats:
    """Append to changes in the other coefficients the random effects' answer to them."""
    return np.vstack([directions, -absorbed.loading @ directions])


@dataclass(frozen=True)
class Hazards:
    """One cell at some coefficients."""

    cell: Cell
    # For each row: its columns z, its linear predictor, and r.
    varying: Floats
    predictor: Floats
    risks: Floats
    # For each event: S and v.
    totals: Floats
    weights: Floats

    @cached_property
    def jumps(self) -> Floats:
        """The rise in the baseline's cumulative hazard at each event."""
        return self.weights / self.totals

    @cached_property
    def expected(self) -> Floats:
        """Each row's expected number of events, times its weight."""
        listed, throughout = self.cell.while_at_risk(self.jumps)
        expected = self.risks * throughout
        expected[: len(listed)] = self.risks[: len(listed)] * listed
        return expected

    def means(self, block: Block) -> Floats:
        """Return each risk set's mean of a block, which has the cell's rows."""
        return self.cell.sums(block, self.risks) / self.totals[:, None]


@dataclass(frozen=True, eq=False)
class PartialLikelihood(Likelihood):
    """Within it, rows are in the order of the risk sets."""

    @property
    def problem(self) -> SurvivalProblem:
        """The terms and the times."""
        return cast(SurvivalProblem, self.design.problem)

    @cached_property
    def traits(self) -> Traits:
        """Priors are weighed against a dispersion, which is the weight of one row."""
        return Traits(self.problem.count, least_scale=self.problem.weight_unit)

    @property
    def sets(self) -> RiskSets:
        """Who is at risk at each event."""
        return self.problem.follow_up.risk_sets

    @cached_property
    def time(self) -> TimeCells:
        """The cells within which coefficients are constant."""
        return cut_time(self.problem, [block.grid for block in self.design.blocks])

    @cached_property
    def layout(self) -> TimeDesign:
        """The design. It is kept with that of the nodes, which the finished fit takes over."""
        if "in_time" not in (kept := vars(self.design)):
            grids = [block.grid for block in self.design.blocks]
            kept["in_time"] = lay_rows(self.problem.take(self.sets.order), grids, self.time.centres)
        return kept["in_time"]

    @cached_property
    def weights(self) -> Floats:
        """Each row's prior weight."""
        weights = self.problem.weights
        return weights if is_uniform(weights) else weights[self.sets.order]

    @cached_property
    def observed(self) -> Floats:
        """Each row's number of events, times its weight."""
        return self.weights * self.problem.response[self.sets.order]

    @cached_property
    def mean_offset(self) -> float:
        """What is taken from the offset, lest it overflow."""
        return 0.0 if self.problem.offset is None else float(self.problem.offset.mean())

    @cached_property
    def _ridge(self) -> Floats:
        to_raw = self.problem.constants.basis.to_raw()
        return (to_raw.T * self.problem.ridge) @ to_raw

    def unsorted(self, values: Floats) -> Floats:
        """Put values of the rows back in the order of the data."""
        found = np.empty_like(values)
        found[self.sets.order] = values
        return found

    def start(self) -> Floats:
        """Return the constants under proportional hazards, if they are known."""
        known = self.problem.pilot_constants
        return np.zeros(len(self.problem.ridge)) if known is None else known

    def steady_predictor(self, coefficients: Floats) -> Floats:
        """Return the part of each row's linear predictor that does not change with time."""
        steady, offset = self.layout.steady(coefficients), self.problem.offset
        return steady if offset is None else steady + (offset[self.sets.order] - self.mean_offset)

    def hazards(self, coefficients: Floats) -> Iterator[Hazards]:
        """Go through the cells."""
        return self._hazards(self.steady_predictor(coefficients), coefficients, slice(None))

    def _hazards(self, steady: Floats, coefficients: Floats, some: slice) -> Iterator[Hazards]:
        weighted = not (is_uniform(self.weights) and self.weights[0] == 1)
        for cell in self.sets.cells(self.time.edges)[some]:
            varying, predictor = self.layout.varying[:, cell.rows], steady[cell.rows]
            if len(varying):
                predictor = self.layout.to_cells[cell.number] @ coefficients @ varying
                predictor += steady[cell.rows]
            risks = np.exp(predictor)
            if weighted:
                risks *= self.weights[cell.rows]
            shared = cell.mean_over_ties(self.weights[self.sets.dying[cell.events]])
            yield Hazards(cell, varying, predictor, risks, cell.total_risk(risks), shared)

    def _summed(
        self, job: Callable[[Iterator[Hazards]], tuple[Any, ...]], coefficients: Floats
    ) -> list[Any]:
        """Add up what a job makes of the cells. Many rows have them dealt out to threads."""
        steady, count = self.steady_predictor(coefficients), len(self.sets.cells(self.time.edges))
        hands = min(HANDS if self.problem.count >= THREADED_ROWS else 1, count)
        dealt = (self._hazards(steady, coefficients, slice(n, None, hands)) for n in range(hands))
        return [sum(parts) for parts in zip(*self.problem.each(job, dealt), strict=True)]

    @cached_property
    def _last_cells(self) -> Ints:
        """The cell in which each row leaves."""
        return self.time.edges.searchsorted(self.problem.follow_up.stop[self.sets.order])

    def _over_cells(self, cells: Iterator[Hazards]) -> tuple[float, Floats, Floats]:
        """Return some cells' loss, their score for the curves in time, and the rows' E."""
        loss, score, expected = 0.0, np.zeros(self.layout.size), np.zeros(self.layout.count)
        with np.errstate(all="ignore"):
            for one in cells:
                cell, own = one.cell, self.weights[self.sets.dying[one.cell.events]]
                loss += one.weights @ np.log(one.totals) - own @ one.predictor[cell.dying]
                of_varying = one.varying[:, cell.dying] @ own - one.varying @ one.expected
                score += of_varying @ self.layout.to_cells[one.cell.number]
                expected[cell.rows] += one.expected
        return loss, score, expected

    def expand(self, coefficients: Floats) -> Expansion:
        """Make one pass over the cells. A row's predictor is that of its last cell."""
        with np.errstate(all="ignore"):
            loss, score, expected = self._summed(self._over_cells, coefficients)
            residuals = self.observed - expected
            score += self.layout.steady_sums(residuals)
        constants, predictor = coefficients[self.design.constants], self.layout.steady(coefficients)
        score[self.design.constants] -= self._ridge @ constants
        loss += constants @ self._ridge @ constants / 2
        for column, slopes in zip(
            self.layout.varying, (self.layout.to_cells @ coefficients).T, strict=True
        ):
            predictor += column * slopes[self._last_cells]
        by_row = map(self.unsorted, (predictor, residuals, expected))
        return Expansion(coefficients, loss, score, 0.0, *by_row)

    def drift(self, one: Expansion, other: Expansion) -> float:
        """Return the root mean square of the change in the rows' log hazards."""
        if one is other:
            return 0.0
        weights = one.row_information + other.row_information
        changes = one.predictor - other.predictor
        # The baseline takes up what all rows share.
        changes -= weights @ changes / weights.sum()
        return float(np.sqrt(weights @ changes**2 / weights.sum()))

    @property
    def many_levels(self) -> bool:
        """Whether the random effects are too many for their information to be held dense."""
        return self.layout.size - self.design.constants.stop > DENSE_LEVELS

    def information(self, at: Expansion) -> Gram:
        """Sum the information.

        Among many random effects, the products of the risk sets' means are left out, much as with
        ``frailty(sparse=TRUE)`` in R. Each is of the order of one over the number of levels.
        """
        fixed, expected = self.design.constants.stop, at.row_information[self.sets.order]
        blocks = self.layout.blocks[: -1 if self.many_levels else None]
        total = self._dense_information(
            at.coefficients, expected, blocks, fixed if self.many_levels else self.layout.size
        )
        total[self.design.constants, self.design.constants] += self._ridge
        if not self.many_levels:
            levels = total[fixed:, fixed:] if self.design.random else None
            return Gram(total[:fixed, :fixed], total[fixed:, :fixed], levels)
        effects, directions = as_matrix(self.layout.blocks[-1][1]), np.eye(self.layout.size, fixed)
        mixed = np.zeros((effects.shape[1], fixed))
        for part, _, compensator in self.score_residuals(at.coefficients, directions):
            mixed[:, part] = effects.T @ compensator
        return Gram(total, mixed, self.design.level_products(at.row_information))

    def _dense_information(
        self, coefficients: Floats, expected: Floats, blocks: list[tuple[Ints, Block]], size: int
    ) -> Floats:
        """Return the information of the first `size` coefficients, which has these `blocks`."""
        places = np.concatenate([np.zeros(0, dtype=np.intp), *(at for at, _ in blocks)])
        width = len(places)

        def over_cells(cells: Iterator[Hazards]) -> tuple[Floats, Floats]:
            """Return half of all that involves z, and the products of the means of x."""
            half, of_means = np.zeros((size, size)), np.zeros((width, width))
            for one in cells:
                own = [rows_of(block, one.cell.rows) for _, block in blocks] + [one.varying.T]
                means = np.hstack([one.cell.sums(block, one.risks) for block in own])
                means *= (np.sqrt(one.weights) / one.totals)[:, None]
                products = means.T @ means
                of_means += products[:width, :width]
                if len(one.varying):
                    loaded = one.varying * one.expected
                    crossed = np.vstack([_crossed(b, loaded) for b in own]) - products[:, width:]
                    to_cell = self.layout.to_cells[one.cell.number, :, :size]
                    half[places] += crossed[:width] @ to_cell
                    half += to_cell.T @ crossed[width:] @ to_cell / 2
            return half, of_means

        half, of_means = self._summed(over_cells, coefficients)
        total = half + half.T
        total[np.ix_(places, places)] -= of_means
        for (at, left), (other, right) in combinations_with_replacement(blocks, 2):
            loaded = (
                right.matrix(expected)
                if isinstance(right, SparseRows)
                else right * expected[:, None]
            )
            part = dense(as_matrix(left).T @ loaded)
            total[np.ix_(at, other)] += part
            if left is not right:
                total[np.ix_(other, at)] += part.T
        return total

    def score_residuals(
        self, coefficients: Floats, directions: Floats
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield a few columns of `directions` at a time, with each row's score along them.

        That is the first array, ``w_e (x_e - m_e)`` at the row's event, less the second, which is
        the sum of ``r_i (x_i - m_e) v_e / S_e`` while it is at risk.
        """
        layout, everyone = self.layout, np.arange(self.layout.count)
        for part in chunks(
            directions.shape[1], max(RESIDUALS_AT_ONCE // layout.count, FEWEST_AT_ONCE)
        ):
            steady = layout.steady(directions[:, part])
            (at_event, compensator), expected = np.zeros((2, *steady.shape)), np.zeros(len(steady))
            for one in self.hazards(coefficients):
                cell, dying = one.cell, self.sets.dying[one.cell.events]
                slopes = layout.to_cells[one.cell.number] @ directions[:, part]
                means = one.means(steady[cell.rows]) + one.means(one.varying.T) @ slopes
                own = steady[dying] + layout.varying[:, dying].T @ slopes
                at_event[dying] = self.weights[dying, None] * (own - cell.mean_over_ties(means))
                listed, throughout = cell.while_at_risk(means * one.jumps[:, None])
                loads = np.vstack([one.varying * one.expected, -one.risks])
                loads[-1, : len(listed)] = 0.0
                compensator[cell.rows] += loads.T @ np.vstack([slopes, throughout])
                listed *= one.risks[: len(listed), None]
                compensator[everyone[cell.rows][: len(listed)]] -= listed
                expected[cell.rows] += one.expected
            compensator += expected[:, None] * steady
            yield part, at_event, compensator

    def by_group(
        self, at: Expansion, directions: Floats, groups: Ints, count: int
    ) -> tuple[Floats, Floats]:
        """Sum both parts of the score residuals within groups."""
        (events, compensators) = sums = np.empty((2, count, directions.shape[1]))
        for columns, *parts in self.score_residuals(at.coefficients, directions):
            for total, part in zip(sums, parts, strict=True):
                total[:, columns] = sum_by_group(part.T, groups[self.sets.order], count).T
        return events, compensators

    def group_scores(self, absorbed: Absorbed, at: Expansion, groups: Ints, count: int) -> Floats:
        """Sum the score residuals within groups, once the random effects have answered them."""
        directions = with_effects(absorbed, np.eye(self.design.constants.stop))
        events, compensators = self.by_group(at, directions, groups, count)
        return events - compensators

    def fold_penalties(
        self, absorbed: Absorbed, at: Expansion, folds: Ints, part: int, column: int
    ) -> FoldPenalties:
        """Return what finds the cost of leaving out folds, for the candidates of one curve."""
        nodes, expected = self.design.blocks[part].grid.size, np.bincount(folds, at.row_information)
        first = self.design.places[part].start + column * nodes
        directions, places = np.eye(self.layout.size, nodes, -first), slice(first, first + nodes)
        compensators = self.by_group(at, directions, folds, len(expected))[1]
        # A shift has the information sum v p (1 - p), where p is the fold's share of a risk set.
        of_shifts, in_order = expected.copy(), folds[self.sets.order]
        for one in self.hazards(at.coefficients):
            for some in chunks(len(expected), RESIDUALS_AT_ONCE // self.layout.count):
                members = in_order[one.cell.rows, None] == np.arange(len(expected))[some]
                of_shifts[some] -= one.weights @ one.means(members.astype(float)) ** 2
        return CoxFolds(absorbed.whole.dense[places, places], compensators, expected, of_shifts)
