"""A tuned regressor's network, which predicts the mean and its uncertainty from tensors alone."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from hdtorch._core.inputs import is_concrete
from hdtorch.models.distributions.skewed import Frame, Several, landed

_CHUNK = 8192  # Rows at a time in eager mode, which bounds the memory.


class Uncertainty(NamedTuple):
    """Each has the shape of the prediction."""

    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor


class WithUncertainty(nn.Module):
    """A network whose `forward` is its `uncertainty`, since an export keeps no other method."""

    def __init__(self, network: nn.Module, coverage: float) -> None:
        super().__init__()
        self.network: Any = network
        self.coverage = float(coverage)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        mean, std, lower, upper = self.network.uncertainty(x, self.coverage)
        return mean, std, lower, upper


class Network(nn.Sequential):
    """The scaler, the ridge model and the `Outcome`. Calling it gives the mean, [n, F] -> [n]."""

    if TYPE_CHECKING:  # Each stage has its own type.

        def __getitem__(self, index: Any) -> Any: ...

    @torch.jit.export
    def uncertainty(self, x: Tensor, coverage: float = 0.95) -> Uncertainty:
        """The mean, the standard deviation, and the ends of the conformal interval."""
        low, high = self[2].errors(coverage).unbind()
        frame, bound = self._frame(x), self[2].bound
        lower, upper = landed(low, frame, bound), landed(high, frame, bound)
        return Uncertainty(frame.mean, frame.stddev, lower, upper)

    def with_uncertainty(self, coverage: float = 0.95) -> nn.Module:
        """A module from x to (mean, std, lower, upper), for torch.export and ONNX."""
        return WithUncertainty(self, coverage).eval()

    def distribution(self, x: Tensor) -> Distribution:
        """p(y | x), in eager mode."""
        return self[2].distribution(self._frame(x))

    def _frame(self, x: Tensor) -> Frame:
        if not torch.jit.is_scripting():
            if is_concrete(x) and len(x) > _CHUNK:
                return Frame(*map(torch.cat, zip(*map(self._frame, x.split(_CHUNK)))))
        rows = self[0](x)
        deviations = self[1].encoder.score_rows(rows, self[2].vectors.to(self[1].weight.dtype))
        return self[2].frame(rows, self[1](rows), deviations)


class Networks(nn.Module):
    """A `Network` for each target, with its methods: [n, F] -> [n, k]."""

    def __init__(self, networks: Iterable[Network]) -> None:
        super().__init__()
        self.networks: Any = nn.ModuleList(networks)

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([network(x) for network in self.networks], 1)

    @torch.jit.export
    def uncertainty(self, x: Tensor, coverage: float = 0.95) -> Uncertainty:
        each = [torch.stack(list(one.uncertainty(x, coverage))) for one in self.networks]
        mean, std, lower, upper = torch.stack(each, 2).unbind()
        return Uncertainty(mean, std, lower, upper)

    def with_uncertainty(self, coverage: float = 0.95) -> nn.Module:
        return WithUncertainty(self, coverage).eval()

    def distribution(self, x: Tensor) -> Distribution:
        return Several([network.distribution(x) for network in self.networks])
