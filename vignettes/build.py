"""Run the vignettes, and write each as Markdown with its printed output and figures.

A script talks to the builder in four ways. ``$BREGMANCV_QUICK`` asks it for less work. It sets
``REAL_DATA = False`` when it falls back on a simulated table. A cell's ``alt`` describes its
figure. A cell tagged ``script-only`` is neither run nor shown.
"""

import argparse
import io
import os
import time
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jupytext
import matplotlib.pyplot as plt
from _output import DPI, OUTPUT, file_name
from matplotlib.figure import Figure
from PIL import Image

HERE = Path(__file__).resolve().parent
NAMES = sorted(path.stem for path in HERE.glob("[!_]*.py") if path.stem != "build")
QUICK_NOTICE = "> **Quick build.** The work was cut down, so the output may not match the text."
SIMULATED_NOTICE = (
    "> **Simulated data.** The real table was not found. The output is evidence of nothing, "
    "and the findings in the text are about the real table."
)


@dataclass
class Page:
    """A vignette's Markdown, block by block, and its PNG files by name."""

    name: str
    blocks: list[str] = field(default_factory=list)
    figures: dict[str, bytes] = field(default_factory=dict)

    def add_open_figures(self, description: str) -> None:
        for number in plt.get_fignums():
            figure = plt.figure(number)
            name = file_name(self.name, figure, len(self.figures) + 1)
            self.figures[name] = small_png(figure)
            self.blocks.append(f"![{description}](figures/{name})")
            plt.close(figure)

    def write(self, folder: Path) -> None:
        figures = folder / "figures"
        figures.mkdir(parents=True, exist_ok=True)
        for stale in figures.glob(f"{self.name}-*.png"):
            stale.unlink()
        for name, content in self.figures.items():
            (figures / name).write_bytes(content)
        header = f"<!-- Written by build.py from {self.name}.py. Edit the script. -->"
        text = "\n\n".join([header, *self.blocks]) + "\n"
        (folder / f"{self.name}.md").write_text(text, encoding="utf-8", newline="\n")


def small_png(figure: Figure) -> bytes:
    """Draw a figure with a palette of colours, which takes a third of the space."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=DPI)
    image = Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(small, format="png", optimize=True)
    return small.getvalue()


def run_cell(source: str, label: str, namespace: dict[str, Any]) -> str:
    """Run code, and return what it printed, with its warnings in place but not their paths."""

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        print(f"{category.__name__}: {message}")

    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.showwarning = show
        exec(compile(source, label, "exec"), namespace)
    return "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")


def render(name: str, quick: bool, allow_simulated: bool) -> Page | None:
    """Run one vignette. Return None if it lacks its real data and may not go on without."""
    os.environ["BREGMANCV_QUICK"] = "1" if quick else ""
    page, namespace = Page(name), {"__name__": name}
    cells = jupytext.read(HERE / f"{name}.py", fmt="py:percent").cells
    for place, cell in enumerate(cells, start=1):
        if cell.cell_type == "markdown":
            page.blocks.append(cell.source)
        elif "script-only" not in cell.metadata.get("tags", ()):
            page.blocks.append(f"```python\n{cell.source}\n```")
            if printed := run_cell(cell.source, f"<{name}.py, cell {place}>", namespace):
                page.blocks.append(f"```text\n{printed}\n```")
            page.add_open_figures(cell.metadata.get("alt", "Figure"))
            if not (allow_simulated or namespace.get("REAL_DATA", True)):
                return None
    if quick:
        page.blocks.insert(0, QUICK_NOTICE)
    if not namespace.get("REAL_DATA", True):
        page.blocks.insert(0, SIMULATED_NOTICE)
    return page


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="use fewer samples and rows")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        help="where to write (default: vignettes/, or vignettes/output/ with --quick)",
    )
    parser.add_argument(
        "--allow-simulated",
        action="store_true",
        help="let simulated data replace a committed page that was built from real data",
    )
    arguments = parser.parse_args()
    arguments.names = [Path(name).stem for name in arguments.names] or NAMES
    if unknown := [name for name in arguments.names if name not in NAMES]:
        parser.error(f"there is no vignette {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    folder = arguments.output or (OUTPUT if arguments.quick else HERE)
    allow_simulated = arguments.allow_simulated or folder.resolve() != HERE
    plt.switch_backend("Agg")
    for name in arguments.names:
        start = time.perf_counter()
        page = render(name, arguments.quick, allow_simulated)
        if page is None:
            print(
                f"{name}: left as it is, because its real data was not found. Supply the data "
                "(see vignettes/README.md), or pass --output DIR or --allow-simulated."
            )
            continue
        page.write(folder)
        print(f"{name}: wrote {folder / name}.md in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
