import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from hdtorch._inputs import as_tensor, widen
from hdtorch._state import Names
from hdtorch.encoders.projected import Projected


class FourierEncoder(Projected):
    """Random Fourier features, φ(x) = √2 cos(W x / l + b), for smooth targets and wide inputs.

    The kernel is the Gaussian k = exp(−‖(x − x′) / l‖² / 2). The bipolar form takes the signs,
    and has the kernel (8 / π²) Σ k^(m²) / m² over odd m.

    Args:
        in_features: The columns of x.
        dim: D.
        length_scale: l, one for all columns or one for each.
        bipolar: Whether to keep the signs only.
        center: Subtracted from x in double precision, for columns far from zero.
        learnable: Whether l is trained, through the parameter `log_stretch`.
        seed: By default drawn from torch's generator.

    Shapes: [..., in_features] -> [..., dim].

    >>> phi = FourierEncoder(1, 100_000, length_scale=2.0, seed=0)([[0.0], [2.0]])
    >>> round(float((phi[0] * phi[1]).mean()), 1)
    0.6
    """

    __jit_unused_properties__ = ["length_scale"]
    _exact: Names = ("_geometry",)
    _geometry: Tensor  # The centre and the length scale of each column.
    phases: Tensor
    log_stretch: Tensor

    def __init__(
        self,
        in_features: int,
        dim: int,
        length_scale: float | Sequence[float] | Tensor = 1.0,
        *,
        bipolar: bool = False,
        center: float | Sequence[float] | Tensor = 0.0,
        learnable: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(in_features, dim, bipolar, seed, learnable=bool(learnable))
        rows = []
        for name, value in (("center", center), ("length_scale", length_scale)):
            row = as_tensor(value, name).detach().cpu().double()
            if row.shape not in ((), (self.in_features,)) or not row.isfinite().all():
                raise ValueError(f"{name} must be one finite number, or {self.in_features}")
            rows.append(row.expand(self.in_features))
        if not (rows[1] > 0).all():
            raise ValueError("length_scale must be positive")
        self.register_buffer("_geometry", torch.stack(rows))
        self.register_buffer("phases", self._random_phases())
        if learnable:
            self.log_stretch = nn.Parameter(torch.zeros(self.in_features))
        else:
            self.register_buffer("log_stretch", torch.zeros(self.in_features))

    @property
    def length_scale(self) -> Tensor:
        """The length scales in use, after any training."""
        return self._scales().detach()

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        return "" if (state["_geometry"][1] > 0).all() else "a length scale is not positive"

    def _scales(self) -> Tensor:
        return self._geometry[1] * self.log_stretch.exp()

    def _angles(self, x: Tensor) -> Tensor:
        return (
            self._project((x.to(torch.float64) - self._geometry[0]) / self._scales()) + self.phases
        )

    def _level(self, x: Tensor) -> Tensor:
        return self._angles(x).cos()

    def _dense(self, x: Tensor) -> Tensor:
        level = self._level(x)
        if self.bipolar:
            return self._threshold(level, level / 0.2)
        return (math.sqrt(2) * level).to(widen(self._like).dtype)

    def _derivative(self, x: Tensor, orders: list[int], normalized: bool) -> Tensor:
        if self.bipolar or len(orders) != self._width or min(orders) < 0:
            raise ValueError("derivatives need real features, and an order for each column")
        rates = self.weight / self._scales()
        angles, factor = self._angles(x).to(torch.float64), torch.ones_like(rates[:, 0])
        for j, order in enumerate(orders):
            angles, factor = angles + order * math.pi / 2, factor * rates[:, j] ** order
        return math.sqrt(2) * factor * angles.cos()
