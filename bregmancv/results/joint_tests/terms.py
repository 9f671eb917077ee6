"""A test of each term of a fit, beside the terms that do not contain it."""

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from ...errors import warn
from ...formula.tables.coercion import listing
from ...inference.tails import at_boundary
from ...inference.wald import Test, beside_the_rest, wald_test
from ...penalised.stand_in import on_nodes
from ...penalised.term_tests import WorkingModel
from ...penalised.variance_tests import effect_edfs, marginal_deviance
from ..record import Fitted, TermTest
from ..terms.tables import curve_edfs, curve_verdicts
from . import labels

NOT_IN_SURVEYS = (
    "a variance is tested by a likelihood ratio, which sampling weights and clusters distort. To "
    "test if its levels differ, make them a factor"
)


def working_model(state: Fitted) -> WorkingModel:
    """Return the fit as the tests of curves and random effects take it."""
    errors = state.from_rows.for_tests
    return state.once("working model", lambda: WorkingModel(on_nodes(errors.fit), errors))


def term_tests(state: Fitted) -> tuple[TermTest, ...]:
    """Test the constant terms, then the smooth ones, then the random ones."""
    if state.tables is not None and state.tables.term_tests is not None:
        return state.tables.term_tests
    return state.once(
        "term tests", lambda: (*_of_constants(state), *_of_curves(state), *_of_randoms(state))
    )


def _of_constants(state: Fitted) -> Iterator[TermTest]:
    errors, terms, loads = state.inference, labels.constant_terms(state), state.readout.constants
    for label, own in terms.items():
        containing = [n for outer in terms if labels.contains(outer, label) for n in terms[outer]]
        metric = errors.constants_covariance
        if state.randoms and state.family.least_squares:
            # As in lmerTest, the hypothesis follows from the design, and not from the variances.
            metric = np.eye(len(metric))
        hypothesis = beside_the_rest(loads[own], loads[containing], metric)
        yield TermTest(label, len(own), wald_test(errors, hypothesis))


def _of_curves(state: Fitted) -> Iterator[TermTest]:
    edfs, owners = curve_edfs(state).to_numpy(), [number for number, _ in state.curve_names()]
    for label, numbers in labels.smooth_terms(state).items():
        test = _no_effect(state, numbers) if state.has_rows else _from_verdicts(state, numbers)
        yield TermTest(label, float(edfs[np.isin(owners, numbers)].sum()), test)


def _no_effect(state: Fitted, numbers: list[int]) -> Test:
    """Take out a term, with the levels that its curves hold and with whatever contains it."""
    from scipy.linalg import null_space, orth

    working, used, model = (
        working_model(state).without(numbers),
        state.recipe.columns_used(),
        state.model,
    )
    predictors = {model.owner(model.terms[number]) for number in numbers}

    def reads_more(label: str, predictor: int) -> bool:
        own = used[state.terms[numbers[0]].label]
        return predictor in predictors and used.get(label, frozenset()) > own

    # A surface leaves out the margins that curves hold, so it can stay.
    kept = [
        number
        for number, (label, term) in enumerate(zip(state.terms, model.terms, strict=True))
        if number not in numbers
        if term.variables != model.terms[numbers[0]].variables
        or not reads_more(label.label, model.owner(term))
    ]
    each = zip(state.constant_owners(), state.reported_places(), strict=True)
    interactions = [reads_more(owner, labels.predictor_of(state, at)) for owner, at in each]
    levels = np.vstack([state.readout.levels[number] for number in numbers]) * model.additive
    absent = np.vstack([levels, state.readout.constants[interactions]])
    absent /= np.linalg.norm(absent, axis=1, keepdims=True) + 1e-300
    free = null_space(absent) if absent.size else np.zeros((0, 0))
    null = working.null_model(kept, np.hstack([working.of_constants(free), working.intercepts()]))
    # The directions that raise the levels, with the interactions still at zero.
    raising = np.linalg.pinv(absent)[:, : len(levels)]
    return working.test(null, numbers, working.of_constants(orth(raising) if absent.size else free))


def _from_verdicts(state: Fitted, numbers: list[int]) -> Test:
    """Join the tests of a term's curves by Simes's rule, for an earlier file that has no others."""
    verdicts = [
        one
        for one in curve_verdicts(state)
        if one.number in numbers
        if (one.null == "constant") == state.holds_intercept(one.number, one.column)
    ]
    pvalues = np.sort([one.pvalue for one in verdicts])
    pvalue = float((pvalues * len(pvalues) / np.arange(1, len(pvalues) + 1)).min())
    return Test(len(pvalues), max(one.statistic for one in verdicts), pvalue)


def _of_randoms(state: Fitted) -> Iterator[TermTest]:
    terms, every = labels.random_terms(state), state.model.random_blocks
    if not (terms and state.has_rows):
        yield from (TermTest(label, np.nan, Test.impossible(np.nan)) for label in terms)
        return
    edfs = effect_edfs(working_model(state).fit)
    for label, blocks in terms.items():
        test = variance_test(state, [block for block in every if block not in blocks])
        yield TermTest(label, float(sum(edfs[block].sum() for block in blocks)), test)


def variance_test(state: Fitted, blocks: Sequence[Sequence[int]]) -> Test:
    """Test the random effects against a model that has only some `blocks` of them."""

    def parameters(sets: Iterable[Collection[int]]) -> int:
        """The rougher functions of random curves have one variance between them."""
        sizes = [(sum(not state.model.randoms[n].frequency for n in own), len(own)) for own in sets]
        return sum(free * (free + 1) // 2 + (free < size) for free, size in sizes)

    fit, every = working_model(state).fit, state.model.random_blocks
    kept = {term for block in blocks for term in block}
    df = parameters(every) - parameters(blocks)
    if state.cov_type == "survey":
        return Test.impossible(df)
    bounded = parameters({*block} - kept for block in every)
    whole = state.once("marginal deviance", lambda: marginal_deviance(fit))
    statistic = max(float(marginal_deviance(fit, blocks) - whole), 0.0)
    return Test(df, statistic, at_boundary(statistic, df - bounded, bounded))


def frame_of(tests: Sequence[Test], index: Sequence[int] | None = None) -> pd.DataFrame:
    """Tabulate some tests. The frame's `attrs` have the denominators' degrees of freedom."""
    rows = [(test.df, test.statistic, test.pvalue) for test in tests]
    frame = pd.DataFrame(rows, index, ["df", "statistic", "pvalue"], dtype=float)
    frame.attrs["denominator_df"] = [float(test.dof) for test in tests]
    return frame


def anova_table(state: Fitted) -> pd.DataFrame:
    """List the tests, and warn of any that are missing or in doubt."""
    tests = term_tests(state)
    frame = frame_of([one.test for one in tests])
    frame.insert(0, "term", [one.term for one in tests])
    for message in missing_tests(state):
        warn(message)
    if any("separated" in note or "no finite estimate" in note for note in state.notes):
        warn(
            "Where terms predict some rows perfectly, Wald's test can miss a clear effect. For a "
            "likelihood ratio, fit the model without the term, and call bregmancv.anova on the two."
        )
    return frame


def missing_tests(state: Fitted) -> list[str]:
    """Say why a term has no test."""
    missing = [one for one in term_tests(state) if np.isnan(one.test.pvalue)]
    surveyed = labels.random_terms(state) if state.cov_type == "survey" else {}
    reasons = {
        NOT_IN_SURVEYS: [one.term for one in missing if one.term in surveyed],
        "the file of an earlier release holds no test of random effects. Fit the model again": [
            one.term for one in missing if np.isnan(one.test.df)
        ],
        "the other terms can take every shape that it can. Leave one of them out": [
            one.term for one in missing if one.test.df == 0
        ],
        "the clusters, or the residuals, are too few for so many columns. Merge some levels": [
            one.term for one in missing if one.test.df > 0 and one.term not in surveyed
        ],
    }
    return [f"There is no test of {listing(own)}: {why}." for why, own in reasons.items() if own]
