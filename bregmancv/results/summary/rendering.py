"""A summary's blocks of text, and how they are laid out as plain text, HTML and LaTeX."""

import html
import re
import textwrap
from dataclasses import dataclass

WIDTH = 88
Row = tuple[str, ...]
# Spacing only: colours and fonts are the page's, be it light or dark.
_CELL = "padding:0.15em 0.6em;vertical-align:top;text-align:"
_TABLE = '<table style="margin:0 0 1em;border-collapse:collapse">'

_LATEX = str.maketrans(
    {
        **{mark: "\\" + mark for mark in "&%$#_{}"},
        # A bracket or a star that starts a row would be read as part of the line break.
        **{mark: "{" + mark + "}" for mark in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\ensuremath{\sim}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "\n": " ",
    }
)


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def _html_row(cells: Row, tag: str, align: str) -> str:
    name, *rest = map(_html_text, cells)
    others = "".join(f'<{tag} style="{_CELL}{align}">{cell}</{tag}>' for cell in rest)
    return f'<tr><th style="white-space:nowrap;{_CELL}left">{name}</th>{others}</tr>'


def _html_heading(title: str) -> str:
    return f'<p style="margin:0.3em 0"><strong>{_html_text(title)}</strong></p>' if title else ""


def _html_text(text: str) -> str:
    # Notebooks typeset whatever lies between two dollar signs of one run of text.
    return html.escape(text).replace("$", "<span>$</span>")


def _latex_row(cells: Row) -> str:
    return " & ".join(map(_latex_cell, cells)) + r" \\"


def _latex_cell(cell: str) -> str:
    # A hyphen is too short for a minus sign.
    negative = re.fullmatch(r"-\d[\d.e+-]* ?", cell)
    return "$-$" + cell[1:] if negative else cell.translate(_LATEX)


def _latex_heading(title: str) -> list[str]:
    return [rf"\noindent\textbf{{{title.translate(_LATEX)}}}\par\nopagebreak"] if title else []


def _latex_footer(text: str) -> str:
    return rf"\par\nopagebreak\smallskip\noindent{{\footnotesize {text.translate(_LATEX)}\par}}"


def _tabular(title: str, columns: str, lines: list[str]) -> str:
    begin, end = rf"\noindent\begin{{tabular}}{{{columns}}}", r"\end{tabular}"
    return "\n".join([*_latex_heading(title), begin, *lines, end])


@dataclass(frozen=True)
class Facts:
    """Labelled lines."""

    title: str
    rows: tuple[tuple[str, str], ...]

    def text(self) -> str:
        width = max(len(label) for label, _ in self.rows) + 2
        indent = "  " if self.title else ""
        lines = [_wrap(value, indent + f"{label}:".ljust(width)) for label, value in self.rows]
        return "\n".join([_wrap(f"{self.title}:", ""), *lines] if self.title else lines)

    def html(self) -> str:
        rows = "".join(_html_row(row, "td", "left") for row in self.rows)
        return f"{_html_heading(self.title)}{_TABLE}{rows}</table>"

    def latex(self) -> str:
        # A letter is about half an em wide. The text takes what the labels leave of the line.
        labels = min(0.5 * max(len(label) for label, _ in self.rows), 18)
        columns = rf"p{{{labels:.1f}em}}p{{\dimexpr\linewidth-{labels:.1f}em-4\tabcolsep}}"
        lines = (map(_latex_cell, row) for row in self.rows)
        ragged = (" & ".join(rf"\raggedright {cell}" for cell in line) for line in lines)
        return _tabular(self.title, columns, [rf"{line} \tabularnewline" for line in ragged])


@dataclass(frozen=True)
class Table:
    """Columns of numbers beside a column of names."""

    title: str
    header: Row
    rows: tuple[Row, ...]
    footer: str = ""

    def text(self) -> str:
        names, *columns = zip(self.header, *self.rows, strict=True)
        stub = ["  " + name.ljust(max(map(len, names))) for name in names]
        done: list[str] = []
        lines = stub
        for column in columns:
            width = max(map(len, column)) + 2
            # As in R, columns that do not fit carry on below.
            if lines is not stub and len(lines[0]) + width > WIDTH:
                done, lines = done + lines, stub
            lines = [line + cell.rjust(width) for line, cell in zip(lines, column, strict=True)]
        lines += [_wrap(self.footer, "  ")] if self.footer else []
        return "\n".join([_wrap(f"{self.title}:", ""), *map(str.rstrip, done + lines)])

    def html(self) -> str:
        head = _html_row(self.header, "th", "right")
        body = "".join(_html_row(row, "td", "right") for row in self.rows)
        table = f"{_TABLE}<thead>{head}</thead><tbody>{body}</tbody></table>"
        footer = f"<p><small>{_html_text(self.footer)}</small></p>" if self.footer else ""
        return _html_heading(self.title) + table + footer

    def latex(self) -> str:
        rule = r"\hline"
        lines = [rule, _latex_row(self.header), rule, *map(_latex_row, self.rows), rule]
        table = _tabular(self.title, "l" + "r" * (len(self.header) - 1), lines)
        return table + _latex_footer(self.footer) * bool(self.footer)


@dataclass(frozen=True)
class Remarks:
    """A list of sentences."""

    title: str
    items: tuple[str, ...]

    def text(self) -> str:
        return "\n".join([f"{self.title}:", *(_wrap(item, "  - ") for item in self.items)])

    def html(self) -> str:
        items = "".join(f"<li>{_html_text(item)}</li>" for item in self.items)
        return f"{_html_heading(self.title)}<ul>{items}</ul>"

    def latex(self) -> str:
        items = [rf"\item {item.translate(_LATEX)}" for item in self.items]
        lines = [*_latex_heading(self.title), r"\begin{itemize}", *items, r"\end{itemize}"]
        return "\n".join(lines)


@dataclass(frozen=True)
class SideBySide:
    """Centred columns beside a column of names, in blocks with a rule between them."""

    header: Row
    blocks: tuple[tuple[Row, ...], ...]
    footer: str

    def text(self) -> str:
        rows = [self.header, *(row for block in self.blocks for row in block)]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))

        def line(row: Row) -> str:
            cells = (_padded(cell).center(w + 3) for cell, w in zip(row[1:], widths, strict=True))
            return (row[0].ljust(first) + " " + " ".join(cells)).replace("\n", " ").rstrip()

        rule = "-" * (first + sum(widths) + 4 * len(widths))
        body = [one for block in self.blocks for one in (*map(line, block), rule)]
        notes = textwrap.fill(self.footer, max(len(rule), WIDTH // 2), break_on_hyphens=False)
        return "\n".join([rule, line(self.header), rule, *body, notes])

    def html(self) -> str:
        rule = ' style="border-top:1px solid;border-bottom:1px solid"'

        def line(row: Row, tag: str = "td") -> str:
            name = row[0].replace("  ", "\N{EM SPACE}")
            return _html_row((name, *row[1:]), tag, "center;white-space:nowrap")

        body = "".join(f"<tbody{rule}>{''.join(map(line, own))}</tbody>" for own in self.blocks)
        table = f"{_TABLE}<thead{rule}>{line(self.header, 'th')}</thead>{body}</table>"
        return f"<div>\n{table}\n<p><small>{_html_text(self.footer)}</small></p>\n</div>"

    def latex(self) -> str:
        def line(row: Row) -> str:
            name = r"\quad " * row[0].startswith(" ") + row[0].strip().translate(_LATEX)
            return " & ".join([name, *map(_latex_number, row[1:])]) + r" \\"

        rule = r"\hline"
        body = [one for block in self.blocks for one in (*map(line, block), rule)]
        names = " & ".join(name.translate(_LATEX) for name in self.header) + r" \\"
        table = _tabular("", "l" + "c" * (len(self.header) - 1), [rule, names, rule, *body])
        return f"{table}{_latex_footer(self.footer)}\n"


def _padded(cell: str) -> str:
    """Balance a number's stars with spaces, so that its digits are what is centred."""
    return " " * (len(cell) - len(cell.rstrip("*"))) + cell


def _latex_number(cell: str) -> str:
    found = re.fullmatch(r"(-?\d[\d.e+-]*)(\*+)", cell)
    return rf"{_latex_cell(found[1])}\rlap{{$^{{{found[2]}}}$}}" if found else _latex_cell(cell)


Section = Facts | Table | Remarks


@dataclass(frozen=True, repr=False)
class Summary:
    """A description of a fit. It prints as text, and shows as HTML in a notebook."""

    _sections: tuple[Section, ...]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return "\n\n".join(section.text() for section in self._sections)

    def as_html(self) -> str:
        """Return the summary as a fragment of HTML."""
        return "\n".join(["<div>", *(section.html() for section in self._sections), "</div>"])

    def as_latex(self) -> str:
        """Return the summary as a fragment of LaTeX that needs no package."""
        return "\n\n\\medskip\n".join(section.latex() for section in self._sections) + "\n"
