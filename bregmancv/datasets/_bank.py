"""The bank employee table, and the variables that Fan and Zhang derive from it."""

import os
from pathlib import Path

import pandas as pd

from ..errors import BregmanCVError
from ._bank_columns import SURVEY_YEAR, parse_bank
from ._files import Source, read_bytes
from ._sheets import candidate_sheets

PUBLIC_COPY = (
    "https://raw.githubusercontent.com/jaredsmurray/sta371g_f17/"
    "bebef7fa4bd1fe190447b63557a1d265f974d2dc/docs/data/salary_gender.csv"
)
DEFAULT_PATH = Path("data", "bank.csv")
# Fan and Peng (2004) leave out the employees beyond either of these.
MAX_AGE, MAX_EXPERIENCE = 60, 30


def load_bank(source: Source | None = None, drop_outliers: bool = True) -> pd.DataFrame:
    """Read the Fifth National Bank's employees in 1995, as in section 8 of Fan and Zhang.

    The table is Example 11.3 of Albright, Winston and Zappe (1999). It has no licence to
    redistribute, so you supply the file. Nothing is downloaded unless you give a URL.

    Parameters
    ----------
    source : str or path, optional
        A path or an http(s) URL of a delimited text file or an xlsx workbook (which needs
        openpyxl). The default is ``$BREGMANCV_BANK``, else ``data/bank.csv`` under the working
        directory. If there is neither, the error says where a public copy is.
    drop_outliers : bool
        Leave out employees over 60 or with over 30 years of experience, as the paper does.
        That keeps 199 of the 208 rows.

    Returns
    -------
    pandas.DataFrame
        ``JobGrade``, ``YrHired``, ``YrBorn`` (both in two digits), ``Gender`` and ``YrsPrior``;
        ``Employee``, ``EducLev``, ``PCJob`` and ``Salary`` (in thousands of dollars) if the
        file has them, with NaN where a cell is blank or ``NA``; and the derived ``jobgrade4``
        (1 for grade 4 or above), ``age``, ``female`` (0 or 1) and ``workexp`` (years at this
        bank and others). The file's other columns are left out.

    See Also
    --------
    simulate_bank : A simulated table with the same columns.
    """
    if source is None:
        source = _default_source()
    content, name = read_bytes(source), os.fspath(source)
    bank = with_model_columns(parse_bank(candidate_sheets(content, name), name))
    if drop_outliers:
        bank = bank[(bank["age"] <= MAX_AGE) & (bank["workexp"] <= MAX_EXPERIENCE)]
    return bank.reset_index(drop=True)


def with_model_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Add the response, the index and the two covariates of the paper's model."""
    return table.assign(
        jobgrade4=(table["JobGrade"] >= 4).astype("int64"),
        age=SURVEY_YEAR - table["YrBorn"],
        female=(table["Gender"] == "Female").astype("int64"),
        workexp=SURVEY_YEAR - table["YrHired"] + table["YrsPrior"],
    )


def _default_source() -> Source:
    if named := os.environ.get("BREGMANCV_BANK"):
        return named
    if DEFAULT_PATH.exists():
        return DEFAULT_PATH
    raise BregmanCVError(
        "The bank table is not shipped with bregmancv, as it has no licence to redistribute. "
        f"A public copy is at\n  {PUBLIC_COPY}\n"
        "Pass that URL or a saved file's path to load_bank, set BREGMANCV_BANK to either, or "
        "save it as data/bank.csv. For a simulated stand-in, call simulate_bank()."
    )
