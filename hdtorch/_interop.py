"""Packed words to and from Torchhd and faiss."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hdtorch._core.inputs import as_rows, as_tensor, like_rows, widen


def from_torchhd(x: Tensor) -> Tensor:
    """Packs a `torchhd.MAPTensor` by its signs, or a `torchhd.BSCTensor` with True as −1.

    Either way, Torchhd's binding becomes `hd.packed.bind`.
    """
    kind = type(x).__name__
    if kind not in ("MAPTensor", "BSCTensor"):
        raise ValueError(f"x must be a MAPTensor or a BSCTensor of Torchhd, got {kind}")
    plain = widen(as_tensor(x.as_subclass(Tensor).detach(), "x"))
    signs = plain if kind == "MAPTensor" else 0.5 - plain
    return like_rows(torch.ops.hdtorch.pack(as_rows(signs)), x)


def to_torchhd(words: Tensor, dim: int, vsa: str = "MAP") -> Tensor:
    """Unpacks into Torchhd's tensor class for `vsa`, which is "MAP" or "BSC"."""
    if vsa not in ("MAP", "BSC"):
        raise ValueError(f'vsa must be "MAP" or "BSC", got {vsa!r}')
    import torchhd

    signs = like_rows(torch.ops.hdtorch.unpack(as_rows(words), dim), words)
    if vsa == "MAP":
        return signs.as_subclass(torchhd.MAPTensor)
    return (signs < 0).as_subclass(torchhd.BSCTensor)


def to_faiss(words: Tensor) -> np.ndarray:
    """The uint8 codes [n, 8 W] for a faiss binary index of 64 W bits.

    They share memory with `words`, if those are contiguous and on the CPU.
    """
    words = as_tensor(words, "words")
    if words.dtype != torch.int64:
        raise ValueError("words must be packed words of dtype int64")
    return words.cpu().contiguous().numpy().view(np.uint8)


def from_faiss(codes: Any) -> Tensor:
    """Packed words from uint8 codes [..., bytes], padded with zeros to whole words."""
    octets = as_tensor(codes, "codes")
    if octets.dtype != torch.uint8 or octets.dim() == 0:
        raise ValueError(f"codes must be an array of uint8, got {octets.dtype}")
    return torch.constant_pad_nd(octets, [0, -octets.shape[-1] % 8]).contiguous().view(torch.int64)
