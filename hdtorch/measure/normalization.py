"""The normaliser n(x), which solves ∫ k(x, x′) / (n(x) n(x′)) dμ(x′) = 1."""

import math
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
    """Negative inner products can derail the iteration. But g = 1 / n also minimises the convex
    ½ g · ∫ k g − Σ log g, which damped Newton steps do safely."""
    for _ in range(200):
        residual = 1 - g * integrate(g)
        if residual.abs().max() < 1e-9:
            return 1 / g
        # Conjugate gradients on (I + G K G) step = residual, for a step relative to g.
        step, left, direction = torch.zeros_like(g), residual, residual
        for _ in range(50):
            image = direction + g * integrate(g * direction)
            size = left @ left
            if size < 1e-6 * (residual @ residual):
                break
            rate = size / (direction @ image)
            step, left = step + rate * direction, left - rate * image
            direction = left + (left @ left) / size * direction
        g = g * (1 + step / (1 + step.abs().max()))
    raise ValueError(
        "the normalisation has no positive solution, because the encodings of the universe cancel "
        "out; raise offset or dim"
    )


def kernel_integral(d: Tensor, bipolar: bool) -> Tensor:
    """∫₀ᵈ of an interval's expected kernel, with d in length scales."""
    u = d.abs().clamp(max=1.0)
    if bipolar:
        return d.sign() * (u - u * u / 2)
    angle = 2 * math.pi * u
    waves = (1 - u) * angle.sin() / (2 * math.pi) + (1 - angle.cos()) / math.pi**2
    return d.sign() * (2 * u - u * u + waves) / 8


def profile_span(length: Tensor) -> Tensor:
    """How many length scales a profile covers. Five from a bound, n is constant to 10⁻⁵."""
    return length.clamp(max=10.0)


def interval_profile(length: Tensor, bipolar: bool) -> Tensor:
    """Cubic B-spline coefficients of √l / n(x), on an interval of `length` length scales.

    The kernel is integrated exactly over each of 256 cells, so any length scale is resolved.
    """
    steps = torch.arange(513, dtype=torch.float64, device=length.device)
    knots = steps * (profile_span(length) / 512)
    masses = -kernel_integral(knots.unsqueeze(1) - knots[::2], bipolar).diff(dim=1)
    at_centres = masses[1::2]
    n = at_centres.sum(1).sqrt()
    for _ in range(24):  # Each step at least halves the error.
        n = (n * (at_centres / n).sum(1)).sqrt()
    g = 1 / (masses / n).sum(1)
    for _ in range(2):  # The profile is symmetric, so one extrapolated knot serves both ends.
        beyond = 4 * g[:1] - 6 * g[1:2] + 4 * g[2:3] - g[3:4]
        g = torch.cat([beyond, g, beyond])
    return g[1:-1] - g.diff(2) / 6


def spline(coefficients: Tensor, share: Tensor, order: int) -> Tensor:
    """A uniform cubic B-spline on [0, 1], or one of its derivatives."""
    pieces = coefficients.shape[0] - 3
    position = share * pieces
    index = torch.nan_to_num(position.detach()).floor().clamp(0, pieces - 1).long()
    u = position - index
    p, q, r, s = coefficients[:-3], coefficients[1:-2], coefficients[2:-1], coefficients[3:]
    powers = [(p + 4 * q + r) / 6, (r - p) / 2, (p + r) / 2 - q, (s - p) / 6 + (q - r) / 2]
    value = torch.zeros_like(u)
    for power in range(3, order - 1, -1):
        factor = 1.0
        for step in range(order):
            factor = factor * (power - step) * pieces
        value = value * u + factor * powers[power].index_select(0, index)
    return value
