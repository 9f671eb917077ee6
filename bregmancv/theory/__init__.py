"""Large-sample results of Fan and Zhang: optimal bandwidths, equivalent kernels, empirical df."""

from ._bandwidth import optimal_bandwidth
from ._kernels import KernelConstants, empirical_df, equivalent_kernel, kernel_constants

__all__ = [
    "KernelConstants",
    "empirical_df",
    "equivalent_kernel",
    "kernel_constants",
    "optimal_bandwidth",
]
