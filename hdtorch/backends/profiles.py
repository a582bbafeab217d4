"""The normaliser of a product of intervals in stock torch. csrc/normalizer.h mirrors it.

n(x) solves ∫ k(x, x′) / (n(x) n(x′)) dx′ = 1. An interval's profile is √l / n(x) as a spline, over
the whole interval or over ten length scales of it.
"""

import math

import torch
from torch import Tensor

COEFFICIENTS = 515  # Of a cubic spline with 513 knots: the edges and the centres of 256 cells.
NUDGE = 2.0**-23  # The relative step of a finite difference in the span: float32's epsilon.


def kernel_integral(d: Tensor, bipolar: bool) -> Tensor:
    """∫₀ᵈ of an interval's expected kernel, with d in length scales."""
    u = d.abs().clamp(max=1.0)
    if bipolar:
        return d.sign() * (u - u * u / 2)
    angle = 2 * math.pi * u
    waves = (1 - u) * angle.sin() / (2 * math.pi) + (1 - angle.cos()) / math.pi**2
    return d.sign() * (2 * u - u * u + waves) / 8


def profile_span(length: Tensor) -> Tensor:
    """How many length scales a profile covers. Five in from a bound, n is constant to 10⁻⁵."""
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


def interval_profiles(geometry: Tensor, bipolar: bool) -> Tensor:
    """[F, 4] -> [F, 2, 515]: each column's profile, and that of a span shorter by NUDGE."""
    _, scale, low, high = geometry.unbind(1)
    spans = profile_span((high - low).clamp(max=1e100) / scale)
    found = [interval_profile(span * share, bipolar) for span in spans for share in (1, 1 - NUDGE)]
    return torch.stack(found).unflatten(0, [-1, 2])


def reciprocal_norms(x: Tensor, geometry: Tensor, profiles: Tensor) -> tuple[Tensor, Tensor]:
    """1 / n of rows [n, F], and its derivatives in each x and each length scale, [n, F, 2]."""
    product, log_derivatives = x.new_ones(len(x)), []
    for column, (_, scale, low, high), (exact, nudged) in zip(x.t(), geometry, profiles):
        length, above, below = (high - low).clamp(max=1e100) / scale, column - low, high - column
        nearer, reach = torch.where(above < below, above, below), scale * profile_span(length)
        varies = (nearer >= 0) & (2 * nearer <= reach) & (reach > 0)
        # No branch may hold NaN or infinity, which would spoil a second derivative.
        reach = reach.where(varies, 1.0)
        share = nearer.where(varies, (nearer > 0) / 2) / reach
        value, rate = spline(exact, share, 0), spline(exact, share, 1) * varies
        product = product * torch.where(nearer.isnan(), nearer, value / scale.sqrt())
        # A longer scale shortens the span, or once that is capped, the distance to the bound.
        growth = torch.where(length > 10, rate * share, spline(exact - nudged, share, 0) / NUDGE)
        direction = (above < below).double() - (above > below).double()
        in_x = direction * rate / (reach * value)
        log_derivatives.append(torch.stack([in_x, -(0.5 + growth / value) / scale], 1))
    return product, torch.stack(log_derivatives, 1) * product[:, None, None]
