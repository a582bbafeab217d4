"""Checksums that are equal for equal tensors, in any process and on any device."""

import hashlib
import zlib
from collections.abc import Mapping

import torch
from torch import Tensor, nn


def of_tensor(tensor: Tensor, earlier: int = 0) -> int:
    """The CRC-32 of its bytes, continued from `earlier`. A meta tensor has no bytes."""
    if tensor.is_meta or tensor.numel() == 0:
        return earlier
    return zlib.crc32(tensor.cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data, earlier)


def joined(values: Mapping[str, object]) -> int:
    """One checksum of several, or of anything else with a plain `repr`."""
    return zlib.crc32(repr(sorted(values.items())).encode())


def of_kind(tensors: Mapping[str, Tensor], floats: bool) -> int:
    """One checksum of the floating-point tensors, or of all the others."""
    return joined({n: of_tensor(t) for n, t in tensors.items() if t.is_floating_point() == floats})


def fingerprint(module: nn.Module) -> str:
    """A digest of a module's whole state dict."""
    digest = hashlib.sha256()
    for name, value in module.state_dict().items():
        digest.update(name.encode())
        if isinstance(value, Tensor):
            value = value.round() if name.rpartition(".")[2] == "_header" else value
            wide = value.double() if value.is_floating_point() else value
            digest.update(wide.detach().cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()
