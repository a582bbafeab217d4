"""The normaliser n(x), which solves ∫ k(x, x′) / (n(x) n(x′)) dμ(x′) = 1.

The tolerances and the limits on iterations are judgements.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def solve_normalizer(integrate: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Iterates n ← √(n · ∫ k / n), where `integrate(g)` gives ∫ k g at every node."""
    n = start
    for _ in range(500):
        target = integrate(1 / n)
        if not (target > 0).all():
            break
        if (target / n - 1).abs().max() < 1e-9:
            return n
        n = (n * target).sqrt()
    return _by_newton(integrate, 1 / start)


def _by_newton(integrate: Callable[[Tensor], Tensor], g: Tensor) -> Tensor:
    """Negative inner products can make that diverge. But g = 1 / n also minimises the convex
    ½ g · ∫ k g − Σ log g, which damped Newton steps do safely."""
    for _ in range(200):
        residual = 1 - g * integrate(g)
        if residual.abs().max() < 1e-9:
            return 1 / g
        # Conjugate gradients on (I + G K G) step = residual, for a step relative to g.
        step, remainder, direction = torch.zeros_like(g), residual, residual
        for _ in range(50):
            product = direction + g * integrate(g * direction)
            squared = remainder @ remainder
            if squared < 1e-6 * (residual @ residual):
                break
            rate = squared / (direction @ product)
            step, remainder = step + rate * direction, remainder - rate * product
            direction = remainder + (remainder @ remainder) / squared * direction
        g = g * (1 + step / (1 + step.abs().max()))
    raise ValueError(
        "the normalisation has no positive solution, because the encodings of the universe cancel "
        "out; raise offset or dim"
    )
