from torch import Tensor, nn

from hdtorch._inputs import widen
from hdtorch._module import Module
from hdtorch.layers.transform import Transform


class MMDLoss(Module):
    """The squared maximum mean discrepancy of two samples, ‖P̂ − Q̂‖², in time linear in their size.

    Shapes: x [..., m] or [..., m, F], and y likewise with its own m -> the mean over the batch.

    >>> import torch, hdtorch as hd
    >>> x = torch.rand(100)
    >>> float(MMDLoss(hd.IntervalEncoder(0, 1, 0.2, 1000))(x, x))
    0.0
    """

    def __init__(self, encoder: nn.Module) -> None:
        super().__init__()
        self.transform = Transform(encoder)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return (widen(self.transform(x)) - widen(self.transform(y))).square().mean()
