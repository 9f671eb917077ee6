"""The paper's empirical degrees of freedom, (3.14) and (5.4)."""

from .kernels import Kernel, central_weight

# Table 2 of Fan and Zhang, by degree: what is taken off the polynomial's df, and the multiplier.
CONSTANTS = {
    "fixed": ((0.55, 1.0), (0.55, 1.0), (1.55, 1.0), (1.55, 1.0)),
    "random": ((0.30, 0.99), (0.70, 1.03), (1.30, 0.99), (1.70, 1.03)),
}
BINARY_MULTIPLIER = 1.09


def empirical_df(
    windows: float,
    rows: int,
    coefficients: int,
    degree: int,
    kernel: Kernel,
    design: str,
    binary: bool,
) -> float:
    """Approximate the sum of the leverages. `windows` is the index's range over the bandwidth."""
    deduction, multiplier = CONSTANTS[design][degree]
    if binary and degree == 1 and design == "random":
        multiplier = BINARY_MULTIPLIER
    growth = multiplier * rows / max(rows - coefficients, 1) * central_weight(kernel, degree)
    return coefficients * (degree + 1 - deduction + growth * windows)
