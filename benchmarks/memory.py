"""The memory that a fit takes, measured in a process of its own. It needs Linux."""

import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import bregmancv as bcv

from .common import fit_by


def peak_gigabytes(
    formula: str, frame: pd.DataFrame, family: str, method: str = "classic"
) -> float:
    """Return how far a first call raises resident memory above that of the loaded frame."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_pickle(path := Path(folder, "frame"))
        command = [sys.executable, "-m", __name__, path, formula, family, method]
        return float(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


def resident(field: str) -> float:
    """Return this process's memory in GB: "VmRSS" now, or "VmHWM" at its peak."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


if __name__ == "__main__":
    warnings.simplefilter("ignore", bcv.BregmanCVWarning)
    path, formula, family, method = sys.argv[1:]
    frame = pd.read_pickle(path)
    before = resident("VmRSS")
    # A list of formulas comes joined by semicolons.
    formulas: Any = formula.split("; ") if "; " in formula else formula
    _ = fit_by(method, formulas, frame, family).fittedvalues
    print(resident("VmHWM") - before)
