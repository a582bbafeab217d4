"""A `Head`'s eager inference on the CPU, in as little Python as it takes.

For one row the general path spends three times as long in Python as in the kernels. This one reads
`nn.Module`'s dictionaries, where its attribute lookup takes a microsecond, and leaves whatever is
unusual to the general path.
"""

import torch
from torch import Tensor

from hdtorch._modes import is_transformed
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.projection import ProjectionEncoder
from hdtorch.encoders.surrogate import Surrogate
from hdtorch.layers.readout import PackedReadout, Readout

_ENCODE = torch.ops.hdtorch.encode_hadamard.default
_LINEAR = torch.ops.hdtorch.linear.default
_HAMMING = torch.ops.hdtorch.hamming.default


def _applies(encoder: Encoder, readout: Readout, x: Tensor) -> bool:
    if type(x) is not Tensor or not x.is_cpu or x.dtype is not torch.float32:
        return False
    if is_transformed() or torch._C._is_tracing() or encoder._portable or readout._portable:
        return False
    if torch.is_grad_enabled():
        tensors = x, *readout.parameters(), *encoder.parameters()
        if any(tensor.requires_grad for tensor in tensors):
            return False
    return x.layout is torch.strided and x.shape[1:] == (encoder._width,)


def infer(encoder: Encoder, readout: Readout, x: Tensor) -> Tensor | None:
    """`readout(encoder(x))` for a bipolar encoder, or None if the general path has to do it."""
    if torch.compiler.is_compiling() or not _applies(encoder, readout, x):
        return None
    with torch._C._AutoDispatchBelowAutograd():
        try:
            if type(encoder) is ProjectionEncoder and encoder.structured:
                words = _ENCODE(x.double(), encoder._buffers["_seed"], None, encoder.dim, False)[0]
            elif isinstance(encoder, Surrogate):
                words = encoder._words(x)
            else:
                return None
        except ValueError:  # These encoders refuse NaN, which a layer passes on.
            return None
        if type(readout) is PackedReadout:
            distances = _HAMMING(words, readout._buffers["words"])
            return readout._outputs(torch.rsub(distances, readout.dim, alpha=2).float(), 1)
        weight, bias = readout._parameters.get("weight"), readout._parameters.get("bias")
        if readout.bipolar or weight is None or bias is None or bias.dtype is not weight.dtype:
            return readout._outputs(readout._scores(words, True), readout.dim)
        scores = _LINEAR(words.unsqueeze(0), weight.unsqueeze(0))
        return torch.add(bias, scores.squeeze(0), alpha=readout.dim)
