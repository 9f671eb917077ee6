"""The manual's table of what works with what, which says where the tests must meet a refusal."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "what-works.md"


def _read():
    lines = (line for line in PAGE.read_text().splitlines() if line.startswith("|"))
    header, _, *rows = ([c.strip() for c in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines)
    columns = [name.replace("`", "") for name in header[1:]]
    return {
        name.replace("\\", ""): dict(zip(columns, cells, strict=True))
        for label, *cells in rows
        for name in re.findall(r"`([^`]+)`", label) or [label.removeprefix("a ").split()[0]]
    }


TABLE = _read()


def refuses(row, *columns, facts=None):
    """Tell whether any of these columns says no. `facts` tells which conditions hold."""
    works = {"yes": True, "no": False, **(facts or {})}
    return not all(works[TABLE[row][column]] for column in columns if column)
