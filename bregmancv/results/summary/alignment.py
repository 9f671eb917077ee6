"""Which coefficients of several fits mean the same, and so share a line of a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...formula.records import INTERCEPT
from ..record import Fitted

# A colon that is within no brackets.
_PRODUCT = re.compile(r":(?![^\[(]*[\])])")
# Stands for a multinomial response, among the names of factors.
RESPONSE = "response"


@dataclass(frozen=True)
class Alignment:
    """Names one fit's coefficients. All fits of a table share the `spellings`."""

    # The reference levels that another fit does not share, by the label of their factor.
    references: dict[str, str]
    spellings: dict[tuple[str, frozenset[str]], str]

    def name(self, name: str, beside: Sequence[str]) -> str:
        """Spell a product as it was first met, and add the references that its meaning rests on.

        Those are of its own factors, and of any that it interacts with in the columns `beside` it.
        """
        prefix, factors = key = factors_of(name)
        name = self.spellings.setdefault(key, name)
        others = map(factors_of, beside if self.references else ())
        met = {f for head, more in others if head == prefix and more >= factors for f in more}
        labels = {RESPONSE} | {factor.partition("[T.")[0] for factor in met if "[T." in factor}
        named = [
            f"{label} = {level}" for label, level in self.references.items() if label in labels
        ]
        return f"{name} (reference {', '.join(named)})" if named else name


def alignments(states: Sequence[Fitted]) -> list[Alignment]:
    """Return one for each fit."""
    each = list(map(_references, states))
    differing = {
        label for a in each for b in each for label in a.keys() & b.keys() if a[label] != b[label]
    }
    spellings: dict[tuple[str, frozenset[str]], str] = {}
    return [
        Alignment({label: level for label, level in one.items() if label in differing}, spellings)
        for one in each
    ]


def factors_of(name: str) -> tuple[str, frozenset[str]]:
    """Split a column's name into its parameter's prefix and the factors that it multiplies."""
    product = re.sub(r"^[^\[(]*: ", "", name)
    return name.removesuffix(product), frozenset(_PRODUCT.split(product)) - {INTERCEPT}


def _references(state: Fitted) -> dict[str, str]:
    """Find the reference levels that the data set. One that a formula sets is in the name."""
    family, references = state.family, {}
    if family.levels and not family.has_thresholds:
        references[RESPONSE] = str(family.levels[0])
    blocks = (state.model.constants, *(term.block for term in state.model.terms))
    factors = {factor for block in blocks for name in block.names for factor in factors_of(name)[1]}
    for label in sorted({factor.partition("[T.")[0] for factor in factors if "[T." in factor}):
        column = re.sub(r"^(?:C|factor|as[._]factor)\((.*)\)$", r"\1", label)
        for use, variable in state.recipe.sample.variables.items():
            if use.name == column and (
                levels := variable.coded()[1] if len(variable.values) else variable.levels
            ):
                references[label] = str(levels[0])
    return references
