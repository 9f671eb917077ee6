"""How hard the engine works."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Settings:
    """The solver and its limits. `tol` is a step length, in standard errors."""

    solver: str = "newton"
    evaluation: str = "auto"
    tol: float = 1e-8
    max_iter: int | None = None
    threads: int = 1
    progress: bool | None = False
    # Whether the user chose `tol`. If not, a solver may stop where its nodes lose further digits.
    tol_given: bool = False

    def loosened(self, tol: float) -> "Settings":
        """Return these settings with a tolerance of at least `tol`."""
        return replace(self, tol=max(tol, self.tol))

    def iterated(self) -> "Settings":
        """Return these settings with Newton's method in place of its single step."""
        return replace(self, solver="newton") if self.solver == "one_step" else self
