"""Dependence between rows that the model leaves out."""

from ..dependence import dependence_warning, rows_of
from .subject import Subject


def dependent_rows(subject: Subject) -> list[str]:
    """Warn if the residuals look dependent, unless the user has allowed for that already."""
    designs = [part.design for part in subject.formulas]
    if any(design.groups is not None or design.randoms or design.serial for design in designs):
        return []
    if subject.fit.whole_data is not None:
        return []
    message = dependence_warning(rows_of(subject.fit, designs[0], subject.table))
    return [message] if message else []
