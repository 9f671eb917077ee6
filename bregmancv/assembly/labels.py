"""The names under which a model's terms are shown."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..formula.design import Design
from ..formula.records import RandomDesign
from ..formula.tables.axis import Axis


@dataclass(frozen=True)
class TermLabel:
    """How a smooth term and its indexes are shown."""

    label: str
    variables: tuple[str, ...]
    axes: tuple[Axis, ...]

    @property
    def is_surface(self) -> bool:
        """Whether the term has two indexes."""
        return len(self.variables) > 1

    @property
    def variable(self) -> str:
        """The name of the index, or of both."""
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


def term_labels(design: Design) -> tuple[TermLabel, ...]:
    """Label a design's smooth terms."""
    return tuple(
        TermLabel(smooth.label, smooth.variables, smooth.axes) for smooth in design.smooths
    )


def random_labels(randoms: Sequence[RandomDesign]) -> tuple[RandomLabel, ...]:
    """Label some random terms."""
    return tuple(RandomLabel(term.label, term.variable, term.levels, term.name) for term in randoms)
