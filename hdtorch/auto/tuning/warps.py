"""Counts and prices are often best modelled by their roots or logarithms."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning.dims import MOST_EXACT
from hdtorch.auto.tuning.kernels import Kernel

PLAIN, ROOT, LOG = 1.0, 0.5, 0.0  # As powers.
# The limits are judgements. Targets that are less skewed, or fewer, are not warped.
LEAST_SKEWNESS, _LEAST_ROWS = 0.5, 50
# Undoing a warp finds the mean only where the errors have one shape throughout. They do not
# among many zeros or few inputs, and the bias grows with the share that is left unexplained.
_MOST_ZEROS, _MOST_REPEATS, _MOST_UNEXPLAINED = 0.05, 1.5, 0.5
_WORSE = 1.03  # Absolute errors this much above the plain ones show such a bias.
_ROWS = 1200  # On which the warps are compared.


@dataclass(frozen=True)
class Warp:
    """z = (g(y / unit) − centre) / spread, which has mean 0 and variance 1."""

    power: float
    unit: float
    centre: float
    spread: float

    @classmethod
    def of(cls, data: Observations, power: float) -> "Warp":
        unit, shares = float(data.y.abs().max()) or 1.0, data.shares
        values = cls(power, unit, 0.0, 1.0)(data.y)
        centre = values[0] + shares @ (values - values[0])
        spread = float((shares @ (values - centre).square()).sqrt())
        return cls(power, unit, float(centre), spread or 1.0)

    def __call__(self, y: Tensor) -> Tensor:
        y = y / self.unit
        return ((y.log() if self.power == LOG else y**self.power) - self.centre) / self.spread

    def applied(self, data: Observations) -> Observations:
        """With z [n, 1] as their targets."""
        return replace(data, y=self(data.y)[:, None])

    def derivative(self, y: Tensor) -> Tensor:
        """Of z in y / unit. Zeros count as the least positive value."""
        y = y.clamp(min=float(y[y > 0].min())) / self.unit
        return (self.power or 1.0) * y ** (self.power - 1) / self.spread


class Unwarp(nn.Module):
    """From predictions of z to the mean of y, in double precision.

    Beyond the greatest training value the curve goes on straight, so that it cannot explode.

    Args:
        warp: That gave z.
        scores: Predictions for rows that the fit has not seen.
        data: Those rows. The curve is scaled or raised to meet their mean.
    """

    __constants__ = ["power"]
    numbers: Tensor

    def __init__(self, warp: Warp, scores: Tensor, data: Observations) -> None:
        super().__init__()
        self.power = warp.power
        numbers = [warp.centre, warp.spread, warp.unit, 0.0]
        self.register_buffer("numbers", torch.tensor(numbers, dtype=torch.float64))
        if warp.power == PLAIN:
            return
        # The errors are centred, since the fit is: their own mean would only add its noise.
        shares, errors = data.shares, (warp(data.y) - scores) * warp.spread
        errors = errors - shares @ errors
        if warp.power == LOG:
            factor, offset = float(shares @ errors.exp()), 0.0
        else:
            factor, offset = 1.0, float(shares @ errors.square())
        numbers = [warp.centre, warp.spread, warp.unit * factor, warp.unit * offset]
        self.numbers = self.numbers.new_tensor(numbers)

    def forward(self, scores: Tensor) -> Tensor:
        centre, spread, factor, offset = self.numbers.unbind()
        values = centre + spread * scores.to(centre.dtype)
        if self.power == 0.0:
            values = values.clamp(max=0).exp() + values.clamp(min=0)
        elif self.power == 0.5:
            values = values.clamp(0, 1).square() + 2 * (values - 1).clamp(min=0)
        return factor * values + offset


def candidates(data: Observations) -> list[Warp]:
    """Those worth trying for these targets. The first is the one to start tuning with."""
    y, shares, inputs = data.y, data.shares, int(data.inputs.max()) + 1
    plain = Warp.of(data, PLAIN)
    if inputs < _LEAST_ROWS or data.count > _MOST_REPEATS * inputs or y.min() < 0:
        return [plain]
    if shares @ plain(y) ** 3 < LEAST_SKEWNESS or shares[y == 0].sum() > _MOST_ZEROS:
        return [plain]
    return [Warp.of(data, ROOT), plain] + (
        [Warp.of(data, LOG)] if y.min() > 1e-12 * y.max() else []
    )


def choose(kernel: Kernel, data: Observations, generator: torch.Generator) -> Warp:
    """The warp under which a sample's leave-one-out errors are likeliest, if it can be undone."""
    warps = {warp.power: warp for warp in candidates(data)}
    if len(warps) == 1:
        return warps[PLAIN]
    some = data[data.pick(_ROWS, generator)]
    shares, z = some.shares, torch.stack([w(some.y) for w in warps.values()], 1)
    losses, errors, unexplained = {}, {}, {}
    residuals = kernel.residuals(some.x, z, some.weights, some.groups)
    for warp, target, left in zip(warps.values(), z.T, residuals.T):
        # Laplace's likelihood of y, which a few large errors do not sway.
        losses[warp.power] = float(
            (shares @ left.abs()).log() - shares @ warp.derivative(some.y).log()
        )
        means = Unwarp(warp, target - left, some)(target - left)
        errors[warp.power] = float(shares @ (means - some.y).abs())
        unexplained[warp.power] = float(shares @ left.square())
    if LOG in losses and len(data) > MOST_EXACT and errors[LOG] > errors[ROOT] / _WORSE:
        # Logarithms neglect the large values, which many rows would fit well without them. This
        # rule was judged on the training rows of the diamonds table.
        del losses[LOG]
    best = min(losses, key=losses.__getitem__)
    is_sound = unexplained[best] <= _MOST_UNEXPLAINED and errors[best] <= _WORSE * errors[PLAIN]
    return warps[best if is_sound else PLAIN]
