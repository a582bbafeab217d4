"""Casts the inputs of a user's encoder, and checks its outputs."""

import contextlib
import copy
import itertools
import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from hdtorch._core.inputs import require, widen

_WIDEST_GUESS = 4096  # A judgement: wider rows are rare, and trying them could take much memory.


def _own_tensors(module: nn.Module) -> Iterator[Tensor]:
    """The user's tensors, registered or not. The `_like` of a submodule counts, for its dtype."""
    named = module.named_buffers()
    buffers = (t for name, t in named if name != "_like" and name.rpartition(".")[2] != "_header")
    unregistered = (t for t in vars(module).values() if isinstance(t, Tensor))
    return itertools.chain(module.parameters(), buffers, unregistered)


def first_float(module: nn.Module) -> Tensor | None:
    return next((t for t in _own_tensors(module) if t.is_floating_point()), None)


def gives_complex(module: nn.Module, width: int) -> bool:
    """Whether its output is complex, which a layer must know before it sees any rows.

    A copy is tried on zeros or ones: in rows of `width` if that is positive, and else as single
    numbers and in rows as wide as any axis of its tensors. False if it takes none of those.
    """
    tensors = list(_own_tensors(module))
    if any(map(nn.parameter.is_lazy, tensors)):
        return False
    sizes = sorted({1, *(size for t in tensors for size in t.shape if size <= _WIDEST_GUESS)})
    shapes = [(2, width)] if width > 0 else [(2,), *((2, size) for size in sizes)]
    floats = next((t.dtype for t in tensors if t.is_floating_point()), torch.float32)
    device = tensors[0].device if tensors else None
    with contextlib.suppress(Exception), torch.no_grad(), torch.random.fork_rng([]):
        trial = copy.deepcopy(module, {id(p): p for p in module.parameters()}).eval()
        for shape, dtype, value in itertools.product(shapes, (floats, torch.int64), (0, 1)):
            with contextlib.suppress(Exception):
                x = torch.full(shape, value, dtype=dtype, device=device)
                return trial.forward(x).is_complex()
    return False


def as_real(z: Tensor) -> Tensor:
    """[..., D] -> [..., 2 D]. The mean product of two results is the real part of mean(a · b̄)."""
    return torch.stack([torch.real(z), torch.imag(z)], -1).flatten(-2) * math.sqrt(2)


def in_dtype_of(module: nn.Module, x: Tensor) -> Tensor:
    """Casts a float x to the dtype of the module's tensors."""
    if torch.compiler.is_compiling() or not x.is_floating_point():
        return x
    own = first_float(module)
    return widen(x) if own is None else x.to(own.dtype)


def checked_rows(result: Tensor, x: Tensor, width: int) -> Tensor:
    if result.is_complex():
        warnings.warn(
            "only the real part of this complex encoder is used: its model was saved that way, or "
            "the shape of its input is unknown. For a new model, give it in_features, or return "
            "torch.view_as_real(z).flatten(1) with twice the dim",
            stacklevel=2,
        )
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
    words = checked_rows(words, x, (dim + 63) // 64)
    if dim % 64 != 0:
        spare = torch.bitwise_and(words.select(1, -1), -1 << dim % 64)
        require(spare == 0, "packed gave words with set bits past dim")
    return words
