"""Dependence between rows that the model leaves out."""

from ..dependence import dependence_warning, rows_of
from .subject import Subject


def dependent_rows(subject: Subject) -> list[str]:
    """Warn if the residuals look dependent, unless the user has allowed for that already."""
    designs = [part.design for part in subject.formulas]
    if any(design.groups is not None or design.randoms or design.serial for design in designs):
        return []
    # The copies of a row share its residual, and a table of counts is often in their order.
    if subject.repeated:
        return []
    fit, leading_rows = subject.fit, subject.leading_rows
    rows = leading_rows(fit) if leading_rows else rows_of(fit, designs[0], subject.table)
    message = rows and dependence_warning(rows)
    return [message] if message else []
