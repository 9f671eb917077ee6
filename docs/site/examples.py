"""Run a page's examples, and put what each prints and draws below it."""

import io
import re
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
DPI = 90


def with_output(markdown: str, name: str) -> tuple[str, dict[str, bytes]]:
    """Return the page, and its figures by their paths from it."""
    namespace: dict[str, Any] = {}
    figures: dict[str, bytes] = {}

    def shown(example: re.Match[str]) -> str:
        blocks = [example[0]]
        if printed := _run(example[1], namespace):
            blocks.append(f"```text\n{printed}\n```")
        heading = re.findall(r"^#+ (.*)", EXAMPLE.sub("", markdown[: example.start()]), re.M)[-1]
        for number in plt.get_fignums():
            path, image = f"figures/{name}-{len(figures) + 1}.png", io.BytesIO()
            plt.figure(number).savefig(image, format="png", dpi=DPI)
            figures[path] = image.getvalue()
            blocks.append(f"![The example's figure: {heading}]({path})")
        plt.close("all")
        return "\n\n".join(blocks)

    plt.switch_backend("Agg")
    layout = pd.option_context(
        "display.width", 100, "display.max_columns", 20, "display.precision", 4
    )
    # Examples write files.
    with tempfile.TemporaryDirectory() as folder, chdir(folder), layout:
        return EXAMPLE.sub(shown, markdown), figures


def _run(source: str, namespace: dict[str, Any]) -> str:
    """Return what some code printed, with its warnings in place but not their paths."""

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        print(f"{category.__name__}: {message}")

    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.showwarning = show
        exec(source, namespace)
    return printed.getvalue().rstrip()
