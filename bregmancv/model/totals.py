"""What a fit to partitions knows of all its rows, of which it holds only a sample."""

from dataclasses import dataclass


@dataclass(frozen=True)
class WholeData:
    """Sums over all the rows, at the estimates."""

    count: int
    deviance: float
    null_deviance: float
    pearson: float
    # NaN if the family has none.
    log_likelihood: float
    # The deviance with each row, or group, left out; and the standard error of its mean.
    left_out: float
    left_out_se: float
    # The location's squared scores over its information, which is 1 unless it is overdispersed.
    score_ratio: float
    passes: int
    partitions: int
