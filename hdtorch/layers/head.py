from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._inputs import set_aside_nan
from hdtorch._module import Module, has_hooks
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.wrapped import as_encoder
from hdtorch.layers import shortcut
from hdtorch.layers.readout import Readout


class Head(Module):
    """`readout(encoder(x))` as one layer, with the bits packed in between, in training too.

    It gives the values and the gradients of the two layers, and keeps no float [rows, dim] tensor.
    An encoder that is not bipolar has no bits, and simply feeds the readout.

    Args:
        encoder: Any encoder.
        out_features: k.
        bipolar: Whether the readout's weights count by their signs only. `freeze` then stores
            them as bits.

    Shapes: those that the encoder takes -> [..., out_features].

    >>> import hdtorch as hd
    >>> head, x = Head(hd.ProjectionEncoder(8, 640, structured=True), 3), torch.randn(5, 8)
    >>> torch.allclose(head(x), head.readout(head.encoder(x)), atol=1e-5)
    True
    """

    __constants__ = [*Module.__constants__, "_packs"]

    def __init__(self, encoder: nn.Module, out_features: int, *, bipolar: bool = False) -> None:
        super().__init__()
        encoder = as_encoder(encoder)
        readout = Readout(encoder.dim, out_features, bipolar)
        self._join(encoder, readout.to(encoder._like.device, encoder._like.dtype))

    @classmethod
    def _of(cls, encoder: Encoder, readout: Readout) -> "Head":
        head = cls.__new__(cls)
        Module.__init__(head)
        head._join(encoder, readout)
        head._portable = readout._portable
        return head

    def _join(self, encoder: Encoder, readout: Readout) -> None:
        self.encoder, self.readout = encoder, readout
        self._packs = encoder.bipolar and type(encoder).forward is Encoder.forward
        self._follow(readout)

    def forward(self, x: Tensor) -> Tensor:
        if self._packs:
            if not torch.jit.is_scripting():
                y = self._eagerly(x)
                if y is not None:
                    return y
            return self._packed(x)
        else:
            return self.readout(self.encoder(x))

    def _eagerly(self, x: Tensor) -> Tensor | None:
        encoder: Any = self._modules["encoder"]
        readout: Any = self._modules["readout"]
        if has_hooks(encoder) or has_hooks(readout):
            return readout(encoder(x))
        return shortcut.infer(encoder, readout, x)

    def _packed(self, x: Tensor) -> Tensor:
        # TorchScript finds a part's methods only through `self`, so no local names the parts.
        rows, shape = self.encoder._flatten(x)
        rows, sound = set_aside_nan(rows)
        if self.encoder._wants_grad(rows):
            scores = self.encoder._smooth_score(rows, self.readout._weights(rows))
        else:
            scores = self.readout._scores(self.encoder._words(rows), self.readout._is_fixed())
        if sound is not None:
            scores = scores * sound.to(scores.dtype)
        y = self.readout._outputs(scores, self.readout.dim)
        return y if len(shape) == 1 else y.reshape(shape + [y.shape[1]])
