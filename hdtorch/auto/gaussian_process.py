"""The dense Gaussian process on a few hundred rows, by which kernels are tuned and compared."""

from functools import cached_property

import torch
from torch import Tensor


class GaussianProcess:
    """Each column of the targets y [n, k] is normal, with mean 0 and this covariance K [n, n].

    K includes the noise. If rounding has made it indefinite, its diagonal is raised in place.
    """

    def __init__(self, covariance: Tensor) -> None:
        while (found := torch.linalg.cholesky_ex(covariance)).info:
            if not covariance.isfinite().all():
                raise ValueError("a kernel overflowed; scale the data or sample_weight down")
            covariance.diagonal().mul_(1.001)
        self.factor = found.L

    @cached_property
    def precision(self) -> Tensor:
        """K⁻¹. It is symmetric, and transposed only to lie in memory by rows."""
        return torch.cholesky_inverse(self.factor).T

    def loss(self, y: Tensor) -> float:
        """The negative log marginal likelihood over n k, without its constant."""
        whitened = torch.linalg.solve_triangular(self.factor, y, upper=False)
        return float(whitened.square().mean() / 2 + self.factor.diagonal().log().mean())

    def gradient(self, y: Tensor) -> Tensor:
        """Of `loss` with respect to K: (K⁻¹ − K⁻¹ y yᵀ K⁻¹ / k) / 2n."""
        dual = self.precision @ y
        return self.precision.addmm(dual, dual.T, alpha=-1 / y.shape[1]).div_(2 * len(y))

    def left_out_residuals(self, y: Tensor, groups: Tensor | None = None) -> Tensor:
        """y less its prediction from the other rows, or from the rows of the other `groups` [n]."""
        dual = self.precision @ y
        if groups is None:
            return dual / self.precision.diagonal()[:, None]
        return torch.linalg.solve(self.precision * (groups[:, None] == groups), dual)
