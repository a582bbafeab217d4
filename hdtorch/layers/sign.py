import torch
from torch import Tensor, nn

from hdtorch._core.inputs import as_rows, like_rows, widen
from hdtorch.backends import reference
from hdtorch.functional import as_vectors


class Sign(nn.Module):
    """`hd.sign` as a layer: ±1, with a straight-through gradient. It is a single operator.

    >>> Sign()(torch.tensor([-0.5, 3.0]))
    tensor([-1.,  1.])
    """

    __constants__ = ["_portable"]
    _portable = False

    def forward(self, x: Tensor) -> Tensor:
        x = as_vectors(x, "x")
        if self._portable:
            return reference.sign(x)
        return like_rows(torch.ops.hdtorch.sign(as_rows(widen(x))), x).to(x.dtype)
