"""Picks among candidates by their errors on left-out rows."""

from collections.abc import Sequence

from torch import Tensor


def least_error(errors: Sequence[Tensor], shares: Tensor, count: float, margin: float = 0.0) -> int:
    """The index of the best candidate. The first stays unless another is clearly better.

    Args:
        errors: For each candidate, the error [n] of each row. NaN counts as no difference.
        shares: The rows' weights, which sum to 1.
        count: The number of independent observations that they stand for.
        margin: In standard errors of the paired difference, by which the first must be beaten.
    """
    bounds = []
    for own in errors:
        excess = (own - errors[0]).nan_to_num()
        variance = shares @ (excess - shares @ excess).square()
        bounds.append(float(shares @ excess + margin * (variance / max(count - 1, 1e-9)).sqrt()))
    return bounds.index(min(bounds))
