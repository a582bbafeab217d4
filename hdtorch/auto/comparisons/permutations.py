"""What the permutation tests share: runs of rows, and one p-value from several statistics."""

import torch
from torch import Tensor

from hdtorch._core.inputs import as_count
from hdtorch._core.notices import warn_caller

_LEAST_PVALUE = 0.05  # A test that cannot get below this is told to the user.


def checked(permutations: int, block: int) -> tuple[int, int]:
    return as_count(permutations, "permutations"), as_count(block, "block")


def warn_if_few(arrangements: int, block: int) -> None:
    if arrangements < 1 / _LEAST_PVALUE:
        units = "rows" if block == 1 else f"runs of {block} rows"
        warn_caller(f"there are so few {units} that the p-value cannot fall below {_LEAST_PVALUE}")


def standardised(statistics: Tensor) -> Tensor:
    """Of [1 + permutations, k], in which row 0 is the observed one. All rows count alike in the
    mean and the deviation, which keeps the test exact. A constant statistic becomes 0."""
    centred, deviation = statistics - statistics.mean(0), statistics.std(0, correction=0)
    return (centred / deviation).where(deviation > 1e-6 * statistics.abs().mean(0), 0.0)


def joined(scores: Tensor) -> tuple[float, float]:
    """The observed soft maximum of standardised statistics, and its p-value."""
    soft = scores.logsumexp(1) - torch.log(scores.new_tensor(scores.shape[1]))
    as_extreme = soft >= soft[0] - 1e-4  # Ties count, in spite of rounding.
    return float(soft[0]), float(as_extreme.double().mean())
