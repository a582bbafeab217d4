import torch
from torch import Tensor, nn

from hdtorch._core.inputs import widen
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
        self._follow(self.transform)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        a, b = torch.broadcast_tensors(self._embed(x), self._embed(y))
        return nn.functional.mse_loss(a, b)

    def _embed(self, x: Tensor) -> Tensor:
        rows, shape = self.transform.encoder.read_rows(x, False)
        x = rows.reshape(shape + list(rows.shape[1:]))
        # A network's output [m, 1] is one column, and not m samples of one point each.
        if rows.dim() == 1 and x.dim() > 1:
            x = x.squeeze(-1)
        return widen(self.transform(x))
