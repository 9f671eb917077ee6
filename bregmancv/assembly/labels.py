"""The names under which a model's terms are shown."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..formula.design import Design
from ..formula.records import LevelCurve, RandomDesign
from ..formula.tables.axis import Axis


@dataclass(frozen=True)
class TermLabel:
    """How a smooth term and its indexes are shown. An index that only multiplies is left out."""

    label: str
    variables: tuple[str, ...]
    axes: tuple[Axis, ...]

    @property
    def is_surface(self) -> bool:
        """Whether the term is no curve: it has several indexes, or lies over areas."""
        return len(self.variables) > 1 or bool(self.axis.levels)

    @property
    def variable(self) -> str:
        """The name of the index, or of all."""
        return ", ".join(self.variables)

    @property
    def axis(self) -> Axis:
        """The first index's axis: for a curve, the only one."""
        return self.axes[0]


@dataclass(frozen=True)
class RandomLabel:
    """How a random term and its levels are shown."""

    label: str
    variable: str
    levels: tuple[Any, ...]
    # That of its column.
    name: str
    # If that is one of the functions of random curves.
    curve: LevelCurve | None = None


def term_labels(design: Design) -> tuple[TermLabel, ...]:
    """Label a design's smooth terms."""
    each = ((smooth, slice(smooth.kind.directions)) for smooth in design.smooths)
    return tuple(TermLabel(one.label, one.variables[shown], one.axes[shown]) for one, shown in each)


def random_labels(randoms: Sequence[RandomDesign]) -> tuple[RandomLabel, ...]:
    """Label some random terms."""
    return tuple(
        RandomLabel(term.label, term.variable, term.levels, term.name, term.curve)
        for term in randoms
    )
