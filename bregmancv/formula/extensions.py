"""What only `gam` can fit: survival, serial noise, named kinds of term, and some random effects."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ..arrays import Ints
from ..errors import BregmanCVError
from .columns.binding import Bound
from .columns.evaluation import Sample
from .columns.groupings import code_cells, level_of
from .columns.kinds import is_product
from .columns.predictors import RightSide
from .columns.settings import TermSettings
from .columns.survival import serial_design
from .records import SerialDesign
from .surv import time_variable
from .text.expressions import Expression
from .text.parser import ParsedFormula
from .text.survival import Grouping, SerialTerm
from .text.terms import spell_term

Bindings = Mapping[Expression, Bound]

_USE_GAM = "Fit it with gam(formula, data)"


def refuse_extended(parsed: ParsedFormula) -> None:
    """Refuse the terms that `smooth_glm` cannot fit, as far as the text shows them."""
    if parsed.survival is not None:
        raise parsed.survival.stop.place.error(f"smooth_glm has no survival models. {_USE_GAM}.")
    if term := parsed.strata or parsed.serial:
        raise term.place.error(f"smooth_glm cannot fit {term.label}. {_USE_GAM}.")
    if parsed.cluster is not None:
        raise parsed.cluster.place.error(
            f"smooth_glm has no cluster(). {_USE_GAM}, or pass groups=."
        )
    for smooth in parsed.smooths:
        if smooth.kind is not None:
            raise smooth.place.error(f"smooth_glm cannot fit bs={smooth.kind!r}. {_USE_GAM}.")
    for random in parsed.randoms:
        if random.curve is not None:
            raise random.place.error(f"smooth_glm has no random curves. {_USE_GAM}.")
        if random.correlated and len(random.slopes) > 1:
            independent = random.place.text.replace("|", "||", 1)
            raise random.place.error(
                f"smooth_glm has no correlated random effects. {_USE_GAM}, or write "
                f"{independent} for independent ones."
            )


def refuse_products(parsed: ParsedFormula, settings: Sequence[TermSettings]) -> None:
    """Refuse the smooth terms that are more than plain curves and surfaces."""
    for term, own in zip(parsed.smooths, settings, strict=True):
        if is_product(term, own) or own.pin is not None or own.shape:
            raise term.place.error(
                f"smooth_glm fits plain curves and surfaces, and not {term.place.text}. {_USE_GAM}."
            )


def refuse_factor_slopes(right: RightSide) -> None:
    """Refuse a random slope that turned out not to be one column of numbers."""
    for term, labels in zip(right.parsed.randoms, right.components, strict=True):
        for slope, label in zip(term.slopes, term.plain_labels, strict=True):
            if label not in labels:
                grouping, written = spell_term(term.grouping), spell_term(slope)
                raise term.place.error(
                    f"In smooth_glm a random slope needs one column of numbers, which {written!r} "
                    f"is not. {_USE_GAM}, or write (1 | {grouping}:{written}) for an effect of "
                    "each combination of levels."
                )


def check_extended(parsed: ParsedFormula, has_groups: bool) -> None:
    """Refuse terms that do not go together."""
    if parsed.strata is not None and parsed.survival is None:
        raise parsed.strata.place.error(
            "strata() needs a Surv() response. For a level of its own in each group, add the "
            "column as a factor."
        )
    if parsed.serial is not None and parsed.survival is not None:
        raise parsed.serial.place.error(
            "A survival model has no serial noise. For a subject's rows, write cluster(id)."
        )
    if parsed.cluster is not None and has_groups:
        raise parsed.cluster.place.error("cluster() and groups= do the same job. Keep one.")


def serial_of(term: SerialTerm, bound: Bindings, sample: Sample, labels: pd.Index) -> SerialDesign:
    """Read the times and the series of `ar1`."""
    series = code_cells([bound[e] for e in term.series], sample, {}) if term.series else None
    return serial_design(term.label, time_variable(bound[term.time], sample), series, labels)


def clusters_of(term: Grouping, bound: Bindings, sample: Sample) -> Ints:
    """Number the groups of `cluster`, as `groups=` would."""
    codes, cells = code_cells([bound[factor] for factor in term.factors], sample, {})
    if len(cells) < 2:
        raise BregmanCVError(
            f"{term.label} needs at least 2 groups, but is {level_of(cells[0])!r} in every row "
            "used. Name a column that tells subjects apart, or remove the term."
        )
    return codes
