"""What stands in the place of the rows, in a fit that was saved without them."""

from dataclasses import dataclass
from typing import Any, NoReturn

from numpy.lib.mixins import NDArrayOperatorsMixin

from ...arrays import Floats
from ...errors import BregmanCVError
from ...model.fit import Fit


def refuse(*_: Any, **__: Any) -> NoReturn:
    """Say that the rows are not there."""
    raise BregmanCVError(
        "This needs the rows of the data, and the fit was saved without them, or made from a Dask "
        "frame. Use the original fit, save it with data=True, or pass the rows to predict()."
    )


class Withheld(NDArrayOperatorsMixin):
    """A vector that has a length, and refuses any other use. So no result need check for it."""

    def __init__(self, length: int | None) -> None:
        self.length = length

    def __len__(self) -> int:
        return refuse() if self.length is None else self.length

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        refuse()

    __array__ = __array_function__ = __array_ufunc__ = __getitem__ = __iter__ = refuse


@dataclass(frozen=True, eq=False)
class FitWithoutRows(Fit):
    """Estimates that can be read, but not derived again."""

    edfs: tuple[Floats, ...]

    def curve_edfs(self, number: int) -> Floats:
        """Return the degrees of freedom of each curve of a term, its level included."""
        return self.edfs[number]

    refit = sensitivity = least_squares_leverage = without_groups = covariance = refuse
    variance_df = widths = guarded = evaluation = refuse
