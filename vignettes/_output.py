"""Name and save the figures that a vignette has drawn."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

OUTPUT = Path(__file__).resolve().parent / "output"
DPI = 90


def file_name(vignette: str, figure: Figure, place: int) -> str:
    """Name a figure by its label, or else by its place in the vignette."""
    return f"{vignette}-{figure.get_label() or place}.png"


def save_figures(vignette: str) -> None:
    """Write every open figure to a folder that git ignores, and say where."""
    OUTPUT.mkdir(exist_ok=True)
    print(f"\nFigures saved in {OUTPUT}:")
    for place, number in enumerate(plt.get_fignums(), start=1):
        figure = plt.figure(number)
        name = file_name(vignette, figure, place)
        figure.savefig(OUTPUT / name, dpi=DPI)
        print(f"  {name}")
