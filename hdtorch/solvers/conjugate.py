"""Ridge by preconditioned conjugate gradients, where no Gram matrix would fit."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hdtorch._progress import progress
from hdtorch.solvers.problem import Block, Solution, ratio, score, targets, weighted_sum

_RANK, _TOLERANCE, _MOST_STEPS = 256, 1e-7, 2000


def solve(blocks: Sequence[Block], alpha: float) -> Solution:
    """Solves the primal system with two passes over the packed rows a step."""
    y, w, u = targets(blocks)
    mass, dim = (w * u) @ u, blocks[0].rows.dim

    def centred(values: Tensor) -> Tensor:
        return values - u[:, None] * ratio((w * u) @ values, mass)

    def covariance(vectors: Tensor) -> Tensor:
        return weighted_sum(blocks, w[:, None] * centred(score(blocks, vectors)))

    basis, values = _nystrom(covariance, min(_RANK, dim), dim, w.device)
    shift = max(alpha, 1e-10 * float(values[0]), 1e-100)
    damping = (values[-1] + shift) / (values + shift) - 1

    residual = weighted_sum(blocks, w[:, None] * centred(y))
    goal = _TOLERANCE * residual.norm(dim=1)
    vectors, direction = torch.zeros_like(residual), torch.zeros_like(residual)
    product = torch.zeros_like(goal)
    for _ in progress(range(_MOST_STEPS), "conjugate gradients"):
        if (residual.norm(dim=1) <= goal).all():
            break
        z = residual + (residual @ basis * damping) @ basis.T
        product, before = (residual * z).sum(1), product
        direction = z + ratio(product, before)[:, None] * direction
        image = covariance(direction) + shift * direction
        step = ratio(product, (direction * image).sum(1))[:, None]
        vectors, residual = vectors + step * direction, residual - step * image
    else:
        message = f"conjugate gradients did not converge in {_MOST_STEPS} steps; raise alpha"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Solution(vectors, ratio((w * u) @ (y - score(blocks, vectors)), mass), alpha, None)


def _nystrom(
    apply: Callable[[Tensor], Tensor], rank: int, dim: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Leading eigenvectors [dim, rank] and eigenvalues, from one random sketch."""
    noise = torch.randn(dim, rank, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    probes = torch.linalg.qr(noise.to(device)).Q.T.contiguous()
    sketch = torch.cat([apply(some) for some in probes.split(16)])
    jitter = 1e-10 * sketch.norm() + 1e-100
    sketch = sketch + jitter * probes
    core = torch.linalg.cholesky(probes @ sketch.T)
    root = torch.linalg.solve_triangular(core, sketch, upper=False)
    basis, singular, _ = torch.linalg.svd(root.T, full_matrices=False)
    return basis, (singular**2 - jitter).clamp(min=0)
