"""What goes into the code of a user's encoder, and what may come out of it."""

import itertools

import torch
from torch import Tensor, nn

from hdtorch._core.inputs import require, widen


def _is_ours(name: str) -> bool:
    """The `_like` of a part does count, since it has the dtype that the part gives."""
    return name == "_like" or name.rpartition(".")[2] == "_header"


def first_float(module: nn.Module) -> Tensor | None:
    """Of the user's own tensors, registered or not."""
    buffers = (t for name, t in module.named_buffers() if not _is_ours(name))
    loose = (t for t in vars(module).values() if isinstance(t, Tensor))
    tensors = itertools.chain(module.parameters(), buffers, loose)
    return next((t for t in tensors if t.is_floating_point()), None)


def suited(x: Tensor, module: nn.Module) -> Tensor:
    """x, with floats in the dtype of the module's own."""
    if torch.compiler.is_compiling() or not x.is_floating_point():
        return x
    own = first_float(module)
    return widen(x) if own is None else x.to(own.dtype)


def one_a_row(result: Tensor, x: Tensor, width: int) -> Tensor:
    if result.dim() == 3:
        result = result.squeeze(1)
    if not torch.jit.is_tracing() and list(result.shape) != [x.shape[0], width]:
        raise ValueError(
            f"the encoder must give one vector of {width} for each row of x, "
            f"but gave {list(result.shape)} for {list(x.shape)}"
        )
    return result


def checked_words(words: Tensor, x: Tensor, dim: int) -> Tensor:
    if words.dtype != torch.int64:
        raise ValueError("packed must give words of dtype int64, as hd.packed.pack does")
    words = one_a_row(words, x, (dim + 63) // 64)
    if dim % 64 != 0:
        spare = torch.bitwise_and(words.select(1, -1), -1 << dim % 64)
        require(spare == 0, "packed gave words with set bits past dim")
    return words
