"""From the bytes of a saved table to rows of text, however it was encoded and separated."""

import codecs
import csv
import io
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..errors import BregmanCVError

_SEPARATORS = (",", ";", "\t", "|", " ")
# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_ZIP_MARK, _OLD_EXCEL_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Row:
    """The trimmed cells of a row that is not blank, and its line in the file."""

    line: int
    cells: tuple[str, ...]


def candidate_sheets(content: bytes, name: str) -> Iterator[list[Row]]:
    """Yield each way to read a file: a workbook's sheets, or text cut at each separator.

    The caller knows its header and can pick. Sniffing would be misled by titles and by
    decimal commas.
    """
    if content.startswith(_OLD_EXCEL_MARK):
        raise BregmanCVError(
            f"{name!r} is an old (xls) or password-protected workbook. Save it as xlsx or CSV."
        )
    if content.startswith(_ZIP_MARK):
        yield from _workbook_sheets(content, name)
        return
    text = _decode(content)
    if "\0" in text:
        raise BregmanCVError(f"{name!r} is not text. Unpack it, or save it as CSV or xlsx.")
    if text.lstrip().lower().startswith(("<!doctype html", "<html")):
        raise BregmanCVError(f"{name!r} is a web page. Use the link to the raw file instead.")
    for separator in _SEPARATORS:
        yield _split(text, separator, name)


def _decode(content: bytes) -> str:
    # Every name and value that is kept is ASCII, which all code pages spell alike. So a byte
    # that is not UTF-8 can be replaced: it is in a title, or its cell will be refused.
    return content.decode(_encoding(content), errors="replace").rstrip("\x1a\0")


def _encoding(content: bytes) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if content[start::2].count(0) > len(content) / 4:
            return encoding
    return "utf-8-sig"


def _split(text: str, separator: str, name: str) -> list[Row]:
    lines = list(io.StringIO(text, newline=None))
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    options: dict[str, Any] = {"delimiter": separator, "skipinitialspace": True}
    with suppress(csv.Error):
        reader = csv.reader(lines, strict=True, **options)
        return _filled(_row(reader.line_num, cells) for cells in reader)
    # The quotes do not pair up. Line by line, a stray one cannot swallow the rows after it.
    try:
        return _numbered(next(csv.reader([line], **options), []) for line in lines)
    except csv.Error as error:
        raise BregmanCVError(f"{name!r} is not a table ({error}). Check the file.") from error


def _workbook_sheets(content: bytes, name: str) -> list[list[Row]]:
    try:
        import openpyxl
    except ImportError as error:
        raise BregmanCVError(
            f"Reading the workbook {name!r} needs openpyxl. Run `pip install openpyxl`, or "
            "save the sheet as CSV."
        ) from error
    # A damaged workbook fails with errors of many types, from the zip, XML and cell readers.
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except Exception as error:
        raise BregmanCVError(
            f"{name!r} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error
    return [_numbered(sheet.values) for sheet in book.worksheets]


def _numbered(lines: Iterable[Iterable[object]]) -> list[Row]:
    return _filled(_row(number, cells) for number, cells in enumerate(lines, start=1))


def _filled(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if any(row.cells)]


def _row(line: int, cells: Iterable[object]) -> Row:
    return Row(line, tuple("" if cell is None else _plain(str(cell)) for cell in cells))


def _plain(cell: str) -> str:
    """Fold full-width digits and odd spaces, and trim invisible marks and single quotes."""
    return unicodedata.normalize("NFKC", cell).strip(" \t\r\n'\ufeff\u200b\u200e\u200f")
