"""From rows of text to the bank table: find its header, then read and check every cell."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal

import pandas as pd

from ..errors import BregmanCVError
from ._sheets import Row

SURVEY_YEAR = 95

_NUMBER = re.compile(r"\+?(\d{1,12}\.?\d{0,20}|\.\d{1,20})(e[+-]?\d{1,2})?", re.IGNORECASE)
_GROUPED_THOUSANDS = re.compile(r"^(\d{1,3})[.,' ](\d{3}[.,]\d+)$|^(\d{1,3})[' ](\d{3})$")
# How spreadsheets, R, pandas, Stata and SAS write a missing value.
_MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "."}


@dataclass(frozen=True)
class Column:
    """A column of the published table. `parse` raises ValueError at a value it cannot hold."""

    name: str
    parse: Callable[[str], object]
    expected: str
    required: bool = True


def _number(cell: str) -> Decimal:
    # Only a salary in dollars reaches 1,000, and "39,100" is 39.1 thousand whichever the comma
    # means. So a lone comma is safely a decimal one.
    text = _GROUPED_THOUSANDS.sub(r"\1\2\3\4", cell).replace(",", ".")
    if not _NUMBER.fullmatch(text):
        raise ValueError(cell)
    return Decimal(text)


def _whole(low: int, high: int) -> Callable[[str], int]:
    def parse(cell: str) -> int:
        number = _number(cell)
        if not low <= number <= high or number != int(number):
            raise ValueError(cell)
        return int(number)

    return parse


def _year(cell: str) -> int:
    year = _whole(0, 1900 + SURVEY_YEAR)(cell)
    if SURVEY_YEAR < year < 1900:
        raise ValueError(cell)
    return year % 100


def _thousands_of_dollars(cell: str) -> float:
    amount = _number(cell.strip("$ "))
    return float(amount / 1000 if amount >= 1000 else amount)


def _level(spellings: dict[str, tuple[str, ...]]) -> Callable[[str], str]:
    def parse(cell: str) -> str:
        for level, others in spellings.items():
            if cell.lower() in (level.lower(), *others):
                return level
        raise ValueError(cell)

    return parse


_A_YEAR = "a year up to 1995, such as 69 or 1969"
COLUMNS = (
    Column("Employee", _whole(0, 10**9), "a whole number", required=False),
    Column("EducLev", _whole(1, 5), "a level from 1 to 5", required=False),
    Column("JobGrade", _whole(1, 6), "a grade from 1 to 6"),
    Column("YrHired", _year, _A_YEAR),
    Column("YrBorn", _year, _A_YEAR),
    Column("Gender", _level({"Female": ("f",), "Male": ("m",)}), "Female or Male"),
    Column("YrsPrior", _whole(0, SURVEY_YEAR), "a whole number of years"),
    Column(
        "PCJob",
        _level({"Yes": ("y", "true", "1"), "No": ("n", "false", "0")}),
        "Yes or No",
        required=False,
    ),
    Column("Salary", _thousands_of_dollars, "an amount such as 39.1 or 39100", required=False),
)
_BY_KEY = {column.name.lower(): column for column in COLUMNS}


def parse_bank(sheets: Iterable[list[Row]], name: str) -> pd.DataFrame:
    """Build the table from the first of `sheets` that has its header."""
    header, body = _find_header(sheets, name)
    places = _places(header, name)
    rows = [row for row in body if not _is_note(row) and row.cells != header.cells]
    if not rows:
        raise BregmanCVError(f"{name!r} has a header but no rows. Save the whole table again.")
    for row in rows:
        _check_width(row, header, name)
    return pd.DataFrame(
        {
            column.name: [_read_cell(row, places[column], column, name) for row in rows]
            for column in COLUMNS
            if column in places
        }
    )


def _column_named(cell: str) -> Column | None:
    return _BY_KEY.get(re.sub(r"[\W_]", "", cell).lower())


def _find_header(sheets: Iterable[list[Row]], name: str) -> tuple[Row, list[Row]]:
    required = [column for column in COLUMNS if column.required]
    fewest_missing = required
    for rows in sheets:
        for place, row in enumerate(rows):
            present = [_column_named(cell) for cell in row.cells]
            missing = [column for column in required if column not in present]
            if not missing:
                return row, rows[place + 1 :]
            fewest_missing = min(fewest_missing, missing, key=len)
    raise BregmanCVError(
        f"{name!r} has no column named {', '.join(column.name for column in fewest_missing)}. "
        "Check that it is the bank table, with the column names in one row above the data."
    )


def _places(header: Row, name: str) -> dict[Column, int]:
    places: dict[Column, int] = {}
    for place, cell in enumerate(header.cells):
        column = _column_named(cell)
        if column is not None and places.setdefault(column, place) != place:
            raise BregmanCVError(f"{name!r} has two columns named {column.name}. Remove one.")
    return places


def _is_note(row: Row) -> bool:
    """Tell a comment or a footnote from an employee's row, even a damaged one."""
    filled = [cell for cell in row.cells if cell]
    numbers = re.findall(r"\d+", " ".join(filled))
    prose = len(filled) <= 2 and len(numbers) < 4 and not filled[0][0].isdigit()
    return prose or row.cells[0].startswith("#")


def _check_width(row: Row, header: Row, name: str) -> None:
    # A cell too many or too few moves values under the wrong name, where they may look right.
    found, expected = _width(row), _width(header)
    if found > expected or len(row.cells) < expected:
        raise BregmanCVError(
            f"Line {row.line} of {name!r} has {found} values, but the header has {expected} "
            "names. Give every value a column, and quote any value that holds the separator."
        )


def _width(row: Row) -> int:
    return max(place for place, cell in enumerate(row.cells, start=1) if cell)


def _read_cell(row: Row, place: int, column: Column, name: str) -> object:
    cell = row.cells[place]
    if not column.required and cell.lower() in _MISSING:
        return float("nan")
    try:
        return column.parse(cell)
    except ValueError:
        raise BregmanCVError(
            f"Line {row.line} of {name!r} has {repr(cell) if cell else 'nothing'} for "
            f"{column.name}, which must be {column.expected}. Correct it, or remove the row."
        ) from None
