from torch import Tensor, nn

from hdtorch.functional import sign


class Sign(nn.Module):
    """`hd.sign` as a layer: ±1, with a straight-through gradient.

    >>> import torch
    >>> Sign()(torch.tensor([-0.5, 3.0]))
    tensor([-1.,  1.])
    """

    def forward(self, x: Tensor) -> Tensor:
        return sign(x)
