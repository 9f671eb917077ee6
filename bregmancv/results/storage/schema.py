"""What a saved fit may hold, and how older formats are brought up to date.

A record is stored under its name in `RECORDS`, with its fields under their own names. So a class
may move or be renamed freely. Any change to its fields, or to their meaning, needs a higher
`FORMAT` and an entry in `MIGRATIONS`: see docs/saving.md.
"""

from collections.abc import Callable
from typing import Any

from ...model.basis import Basis
from ...engine.fit import Adaptation, Blend, Blends, Curves, ModelFit
from ...local.fits import LocalFits
from ...model.problem import Block, Problem, Term
from ...model.settings import Settings
from ...local.term import TermFit
from ...local.windows import Smoothing, Windows
from ...formula import Axis
from ...inference.base import Readout
from ...selection.criteria import Scoring
from ...selection.resampling import Resampling
from ...selection.tuning import Choice
from ..state import FitState, TermLabel

KIND, FORMAT = "bregmancv fit", 1

# Strict JSON, and the arrays that it names.
Document = dict[str, Any]
Arrays = dict[str, Any]

RECORDS: dict[str, type[Any]] = {
    "adaptation": Adaptation,
    "axis": Axis,
    "basis": Basis,
    "blend": Blend,
    "blends": Blends,
    "block": Block,
    "choice": Choice,
    "curves": Curves,
    "local_fits": LocalFits,
    "model_fit": ModelFit,
    "problem": Problem,
    "readout": Readout,
    "resampling": Resampling,
    "scoring": Scoring,
    "settings": Settings,
    "smoothing": Smoothing,
    "state": FitState,
    "term": Term,
    "term_fit": TermFit,
    "term_label": TermLabel,
    "windows": Windows,
}

# Each takes the format of its key to the next, and leaves its arguments unchanged.
MIGRATIONS: dict[int, Callable[[Document, Arrays], tuple[Document, Arrays]]] = {}


def migrate(document: Document, arrays: Arrays) -> tuple[Document, Arrays]:
    """Bring a saved fit up to the current format."""
    for number in range(document["format"], FORMAT):
        document, arrays = MIGRATIONS[number](document, arrays)
    return document, arrays
