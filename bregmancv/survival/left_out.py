"""What the fit predicts for subjects that it has not seen, by one Newton step for each.

A subject is a group, or else a row, or one copy of a row whose weight is a count. Its score is
``u = s - c``: its events less their compensator. Taking its information to be ``c c' / E``, leaving
it out moves the coefficients by ``-(H - c c' / E)^-1 u``. Its share of minus the log partial
likelihood, which is what the others' lacks of the whole (Verweij and van Houwelingen, 1993), is
that of a Poisson count with mean E.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, chunks, root_of
from ..model.sparse import sum_by_group
from ..penalised.likelihood import Expansion
from ..penalised.posterior import Posterior
from .likelihood import PartialLikelihood, with_effects
from .risk_sets import as_matrix

# Beyond this many pairs, the concordance is that of an even sample, with an error near 0.001. A
# large model has fewer, down to the second number, so that pairs times coefficients is the third.
MOST_PAIRS, FEWEST_PAIRS, MOST_GAPS = 250_000, 60_000, 20_000_000
# The gaps that are held at once.
GAPS_AT_ONCE = 200_000
# Log hazards that differ by less than this are tied.
TIED = 1e-9
# Leaving out each pair is trusted while its concordance is within this of the smoothed one.
ERRATIC = 0.01
# One step is trusted up to this leverage, and this change in a log hazard.
MOST_LEVERAGE, LONGEST_SHIFT = 0.95, 10.0


@dataclass(frozen=True)
class LeftOut:
    """For each row, what leaving out its subject adds to its deviance; and Harrell's C."""

    penalty: Floats
    concordance: float


def deviances(likelihood: PartialLikelihood, coefficients: Floats) -> Floats:
    """Return each row's share of -2 times the log partial likelihood."""
    shares = -likelihood.observed
    for one in likelihood.hazards(coefficients):
        cell, dying = one.cell, likelihood.sets.dying[one.cell.events]
        shares[cell.rows] += one.expected
        shares[dying] += cell.mean_over_ties(one.weights * np.log(one.totals))
        shares[dying] -= likelihood.weights[dying] * one.predictor[cell.dying]
    return 2 * likelihood.unsorted(shares)


@dataclass(frozen=True)
class _Pairs:
    """Rows that had an event, each beside a row that outlasted it, and the event's cell."""

    first: Ints
    second: Ints
    cells: Ints

    def gaps(self, steady: Any, varying: Floats, by_cell: Floats, some: slice) -> Any:
        """Return the first's predictor less the second's, for `some` pairs.

        A predictor is its `steady` part, plus the `varying` columns times their slopes `by_cell`.
        """
        first, second = self.first[some], self.second[some]
        gaps = steady[first] - steady[second]
        for number, column in enumerate(varying):
            gaps += ((column[first] - column[second]) * by_cell[self.cells[some], number].T).T
        return gaps


def _comparable(likelihood: PartialLikelihood) -> _Pairs:
    """List the pairs that can be ranked. Events at one time cannot."""
    sets = likelihood.sets
    most = int(
        np.clip(MOST_GAPS // max(likelihood.design.constants.stop, 1), FEWEST_PAIRS, MOST_PAIRS)
    )
    leave = sets.leave.copy()
    leave[sets.dying] = sets.first_tied
    ends = np.cumsum(leave - sets.enter)
    picks = np.arange(min(ends[-1], most))
    if ends[-1] > most:
        picks = (picks + np.random.default_rng(0).random(most)) * (ends[-1] / most)
        picks = picks.astype(np.int64).clip(max=ends[-1] - 1)
    second = ends.searchsorted(picks, "right")
    events = leave[second] - (ends[second] - picks)
    cells = likelihood.time.edges.searchsorted(sets.times[sets.ranks[events]])
    return _Pairs(sets.dying[events], second, cells)


def by_subject(likelihood: PartialLikelihood, values: Floats) -> Floats:
    """Sum the first axis, which is in the order of the risk sets, within any groups."""
    if (groups := likelihood.problem.groups) is None:
        return values
    return sum_by_group(values.T, groups[likelihood.sets.order], int(groups.max()) + 1).T


def _directions(likelihood: PartialLikelihood, posterior: Posterior) -> Floats:
    """Return a factor of the inverse information, but for the own errors of many random effects."""
    # A shape can leave a coefficient no freedom at all.
    sizes = np.maximum(posterior.responsive.diagonal(), posterior.operator.diagonal())
    directions = with_effects(posterior.absorbed, root_of(posterior.responsive, sizes))
    if not likelihood.problem.randoms or likelihood.many_levels:
        return directions
    inverse = posterior.absorbed.inverse
    own = root_of(inverse.solve(np.eye(sum(inverse.sizes))))
    return np.hstack([directions, np.pad(own, ((len(directions) - len(own), 0), (0, 0)))])


def _whitened(
    likelihood: PartialLikelihood, at: Expansion, posterior: Posterior, pairs: _Pairs, units: Ints
) -> Iterator[tuple[Any, Any, Any]]:
    """Yield each subject's s and c, and what finds pairs' gaps, where the information is I."""
    directions, layout = _directions(likelihood, posterior), likelihood.layout
    for part, at_event, compensator in likelihood.score_residuals(at.coefficients, directions):
        own = directions[:, part]
        gaps = partial(pairs.gaps, layout.steady(own), layout.varying, layout.to_cells @ own)
        yield by_subject(likelihood, at_event), by_subject(likelihood, compensator), gaps
    if likelihood.many_levels:
        from scipy.sparse import csr_array, diags_array

        errors = diags_array(np.sqrt(posterior.absorbed.inverse.diagonal))
        rows = as_matrix(likelihood.layout.blocks[-1][1]) @ errors
        counts = likelihood.observed, at.row_information[likelihood.sets.order]
        at_event, compensator = (csr_array((n, (units, np.arange(len(n))))) @ rows for n in counts)
        yield at_event, compensator, partial(pairs.gaps, csr_array(rows), np.zeros(0), np.zeros(0))


def _dots(left: Any, right: Any) -> Floats:
    if isinstance(left, np.ndarray):
        return np.einsum("nk,nk->n", left, right)
    return np.asarray((left * right).sum(axis=1)).ravel()


def _concordance(gaps: Floats, left_out: Floats, errors: Floats, weights: Floats) -> float:
    """Return Harrell's C of the pairs' `left_out` gaps, unless many change their sign together.

    They do if a coefficient is within two subjects' influence of zero: each pair is then ranked
    against its own outcome. So the loss from leaving out is also averaged over the gaps' `errors`.
    """
    from scipy.special import ndtr

    def mean_rank(gaps: Floats, errors: Floats | float) -> float:
        ranks = ndtr(gaps * (np.abs(gaps) > TIED) / np.maximum(errors, 1e-3 * TIED))
        return float(np.average(ranks, weights=weights))

    if not len(gaps):
        return 0.5
    exact = mean_rank(left_out, 0.0)
    smoothed = mean_rank(gaps, 0.0) - mean_rank(gaps, errors) + mean_rank(left_out, errors)
    return exact if exact > smoothed - ERRATIC else smoothed


def leave_out(likelihood: PartialLikelihood, at: Expansion, posterior: Posterior) -> LeftOut:
    """Leave out each subject for its deviance, and both of each pair for the concordance.

    Were each left out alone, two subjects with the same covariates would be ranked by their own
    outcomes, and always wrongly.
    """
    pairs, groups, weights = _comparable(likelihood), likelihood.problem.groups, likelihood.weights
    units = np.arange(likelihood.traits.count) if groups is None else groups[likelihood.sets.order]
    copies = weights if likelihood.problem.weights_count else np.ones(units.max() + 1)
    first, second = units[pairs.first], units[pairs.second]
    steady, layout = likelihood.steady_predictor(at.coefficients), likelihood.layout
    gaps = pairs.gaps(steady, layout.varying, layout.to_cells @ at.coefficients, slice(None))
    products, (steps, variances) = np.zeros((3, len(copies))), np.zeros((2, len(gaps)))
    for s, c, gaps_of in _whitened(likelihood, at, posterior, pairs, units):
        products += _dots(s, s), _dots(s, c), _dots(c, c)
        scores = s - c
        width = (
            scores.shape[1] if isinstance(scores, np.ndarray) else len(likelihood.problem.randoms)
        )
        for some in chunks(len(gaps), GAPS_AT_ONCE // width):
            apart, one, other = gaps_of(some), first[some], second[some]
            steps[some] += _dots(apart, scores[one]) / copies[one]
            steps[some] += _dots(apart, scores[other]) / copies[other] * (one != other)
            variances[some] += _dots(apart, apart)
    ss, sc, cc = products / copies**2
    expected = np.bincount(units, at.row_information[likelihood.sets.order]).clip(1e-300) / copies
    feedback = (sc - cc) / np.maximum(expected - cc, (1 - MOST_LEVERAGE) * expected)
    shifts = (-(sc - cc + cc * feedback) / expected).clip(-LONGEST_SHIFT, LONGEST_SHIFT)
    penalty = 2 * (ss - sc + sc * feedback + expected * np.expm1(shifts)) * copies
    # Kish's weight of one subject, which is 1 where weights count.
    unit = np.average(weights / copies[units], weights=weights)
    of_pairs = weights[pairs.first] * weights[pairs.second]
    return LeftOut(
        likelihood.unsorted((penalty / np.bincount(units))[units]),
        _concordance(gaps, gaps - steps, np.sqrt(unit * variances), of_pairs),
    )
