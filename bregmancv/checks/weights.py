"""Where `weights=` looks like another kind of weight than the family takes it for."""

import numpy as np

from ..arrays import Floats, Ints
from ..families.discrete import is_whole
from ..model.patterns import covariate_patterns, numbered
from .subject import Subject

# Weights that are no counts are harmless while they change the errors by less than this factor.
HARMLESS = 1.1
# Unless the rows are the cells of a table, so many copies of a typical row are not credible.
MANY_COPIES, SMALL_TABLE = 20, 100
SURVEY = "If they are sampling weights, pass survey=Survey(weights=...) to gam() in their place."


def wrong_kind(subject: Subject) -> list[str]:
    """Say which argument to use, unless the errors are robust and so do not rest on the weights."""
    design, problem = subject.design, subject.fit.problem
    if subject.cov_type != "model" or design.trials is not None or problem.family.is_quantile:
        return []
    weights, response = design.weights, problem.response
    if in_partitions := subject.fit.whole_data is not None:
        # The sample's weights also make it stand for all rows.
        name = design.recipe.weights_column
        weights = subject.table[name].to_numpy(float) if name else np.ones(1)
    if (weights == 1).all():
        return []
    # The weight of a proportion is its trials, and that of a rate its exposure.
    if not problem.family.is_glm or (problem.known_scale and is_whole(response)):
        return _as_copies(subject, weights, in_partitions)
    if problem.known_scale or in_partitions or not _is_table_of_counts(subject):
        return []
    return [
        f"The weights look like the counts in a table, but in the {problem.family.name} family a "
        f"weight is a precision, so the errors are those of {problem.count:,} rows. If each row "
        "stands for so many, pass frequencies= to gam() in their place."
    ]


def _as_copies(subject: Subject, weights: Floats, in_partitions: bool) -> list[str]:
    """Look at weights that multiply the log-likelihood."""
    family, meaning = (
        subject.fit.problem.family,
        "Here a weight counts copies of its row, but these",
    )
    if is_whole(weights):
        typical = np.median(weights)
        if typical < MANY_COPIES or in_partitions or _is_cross_classified(subject):
            return []
        return [
            f"{meaning} are about {typical:,.0f}, on rows that do not look like the cells of a "
            f"table, so the errors may be far too small. {SURVEY} If they are counts, pass "
            "frequencies=."
        ]
    factor = np.sqrt(weights @ weights / weights.sum())
    # Cox's model has robust errors for such weights, unless the user asked for others.
    if 1 / HARMLESS < factor < HARMLESS or family.has_baseline:
        return []
    cure = "To keep them, pass cov_type='HC0'."
    if not (family.is_glm or family.discrete):
        cure = "If they are precisions w, write offset(-log(w) / 2) in a formula for 'scale'."
    return [
        f"{meaning} are not whole numbers, so the errors may be {max(factor, 1 / factor):,.1f} "
        f"times too {'small' if factor > 1 else 'large'}. {SURVEY} {cure}"
    ]


def _cells(subject: Subject) -> tuple[Ints, Ints]:
    """Number each row's pattern of predictors, and its pattern with its response."""
    problem = subject.fit.problem
    patterns = covariate_patterns(problem)
    return patterns, numbered([patterns, problem.values, _outcomes(subject)], problem.count)


def _outcomes(subject: Subject) -> Floats:
    survival = subject.design.survival
    return survival.stop if survival else subject.fit.problem.response


def _in_even_steps(values: Floats) -> bool:
    steps = np.diff(np.unique(values))
    return bool(len(steps) and np.isclose(steps, np.median(steps), atol=0).mean() > 0.5)


def _is_cross_classified(subject: Subject) -> bool:
    """Tell whether most rows' predictors come with several responses, each in as many rows.

    That holds in a table, even if the formula leaves out some of its margins. In a small one, a
    few cells may be empty.
    """
    patterns, cells = _cells(subject)
    in_pattern, in_cell = np.bincount(patterns)[patterns], np.bincount(cells)[cells]
    responses = np.bincount(patterns, 1 / in_cell)[patterns]
    is_even = np.isclose(in_cell * responses, in_pattern) & _in_even_steps(_outcomes(subject))
    is_even |= len(cells) <= SMALL_TABLE
    return bool(np.mean(is_even & (in_pattern > in_cell)) > 0.5)


def _is_table_of_counts(subject: Subject) -> bool:
    """Tell whether whole weights go with distinct cells, of a response that comes in even steps."""
    weights = subject.design.weights
    if not (is_whole(weights) and np.ptp(weights) and _in_even_steps(_outcomes(subject))):
        return False
    patterns, cells = _cells(subject)
    return bool(cells.max() + 1 == len(cells) > 1.5 * (patterns.max() + 1))
