"""Draw simulated tables."""

import re
from numbers import Integral

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import BregmanCVError, one_of
from ..families.links import LINKS
from ._bank import MAX_AGE, MAX_EXPERIENCE, with_model_columns
from ._bank_columns import SURVEY_YEAR
from ._designs import DESIGNS, SimulationDesign

Seed = int | np.random.Generator | None

_YOUNGEST_HIRE = 20


def simulate(name: str, n: int = 400, seed: Seed = None) -> pd.DataFrame:
    """Draw a sample from one of the ten designs in section 7 of Fan and Zhang.

    Parameters
    ----------
    name : str
        ``"poisson1"`` to ``"poisson3"`` or ``"logistic1"`` to ``"logistic3"`` for one curve;
        ``"varying_poisson1"``, ``"varying_poisson2"``, ``"varying_logistic1"`` or
        ``"varying_logistic2"`` for varying coefficients. Case and separators do not matter.
    n : int
        The number of rows.
    seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    pandas.DataFrame
        The response ``y``, the index ``u``, the covariates ``x1`` and ``x2`` where the design
        has them, and the true linear predictor ``eta``. Its ``attrs`` hold the ``"formula"``
        and ``"family"`` that fit it.

    Examples
    --------
    >>> simulate("varying_logistic2", seed=1).attrs
    {'formula': 'y ~ vc(u, x1 + x2)', 'family': 'binomial'}
    """
    design, rows, random = _find_design(name), _row_count(n), _generator(seed)
    index = random.uniform(size=rows)
    covariates = _draw_covariates(design, rows, random)
    intercept, *slopes = (coefficient(index) for coefficient in design.coefficients)
    predictor = intercept + sum(s * x for s, x in zip(slopes, covariates.values(), strict=True))
    if design.family == "poisson":
        response = random.poisson(np.exp(predictor))
    else:
        response = random.binomial(1, LINKS["logit"].mean(predictor))
    frame = pd.DataFrame({"y": response, "u": index, **covariates, "eta": predictor})
    frame.attrs = {"formula": design.formula, "family": design.family}
    return frame


def simulate_bank(n: int = 199, seed: Seed = 0) -> pd.DataFrame:
    """Draw a simulated table of bank employees, with the columns that `load_bank` gives.

    The rows come from a made-up model, not from the real table, so they are evidence of
    nothing. The log odds of grade 4 or above are
    ``-1.2 + 0.02 (age - 40) - (2.2 - 0.02 (age - 40)) female + 0.17 workexp``.

    Parameters
    ----------
    n : int
        The number of rows.
    seed : int or numpy.random.Generator, optional
        The default gives the table in ``data/bank_simulated.csv``.

    Returns
    -------
    pandas.DataFrame
        Employees aged 22 to 60. None is an outlier, so `load_bank` reads them all back.
    """
    rows, random = _row_count(n), _generator(seed)
    age = 22 + np.rint((MAX_AGE - 22) * random.beta(1.2, 1.6, rows)).astype(np.int64)
    female = random.uniform(size=rows) < 0.65
    adult_years = np.minimum(age - _YOUNGEST_HIRE, MAX_EXPERIENCE)
    experience = 2 + random.binomial(adult_years - 2, random.beta(2.5, 3.5, rows))
    prior_years = random.binomial(experience - 2, random.beta(0.7, 2.3, rows))
    grade = _draw_grades(age, female, experience, random)
    computer_job = random.uniform(size=rows) < 0.1
    salary = 28 * np.exp(0.12 * grade + 0.06 * computer_job + random.normal(0, 0.09, rows))
    table = {
        "Employee": np.arange(1, rows + 1),
        "EducLev": 1 + random.binomial(4, 0.25 + 0.1 * grade),
        "JobGrade": grade,
        "YrHired": SURVEY_YEAR - (experience - prior_years),
        "YrBorn": SURVEY_YEAR - age,
        "Gender": np.where(female, "Female", "Male").tolist(),
        "YrsPrior": prior_years,
        "PCJob": np.where(computer_job, "Yes", "No").tolist(),
        "Salary": salary.round(1),
    }
    return with_model_columns(pd.DataFrame(table))


def _draw_grades(age: Ints, female: Ints, experience: Ints, random: np.random.Generator) -> Ints:
    """Cut one logistic variable into six grades, so that grade 4 or above is a logit model."""
    drift = 0.02 * (age - 40)
    log_odds = -1.2 + drift - (2.2 - drift) * female + 0.17 * experience
    standing = log_odds + random.logistic(size=len(age))
    return 1 + np.searchsorted([-2.4, -1.2, 0.0, 1.2, 2.6], standing)


def _draw_covariates(
    design: SimulationDesign, rows: int, random: np.random.Generator
) -> dict[str, Floats]:
    draws = random.standard_normal((len(design.coefficients) - 1, rows))
    if len(draws) == 2:
        draws[1] = design.correlation * draws[0] + np.sqrt(1 - design.correlation**2) * draws[1]
    return {f"x{place}": values for place, values in enumerate(draws, start=1)}


def _find_design(name: str) -> SimulationDesign:
    spellings = {known.replace("_", ""): known for known in DESIGNS}
    squeezed = re.sub(r"[\W_]", "", str(name)).lower()
    return DESIGNS[one_of("name", spellings.get(squeezed, name), DESIGNS)]


def _row_count(n: int) -> int:
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise BregmanCVError(f"n={n!r} is not a number of rows. Pass an int of 1 or more.")
    return int(n)


def _generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise BregmanCVError(
            f"seed={seed!r} is not a seed. Pass an int of 0 or more, or a NumPy Generator."
        ) from error
