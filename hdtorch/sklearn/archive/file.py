"""A safetensors file with an estimator's tensors, its tree of JSON as bytes, and a checksum."""

import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from hdtorch._core.state.header import FORMAT
from hdtorch.sklearn.archive.tree import flatten, rebuild

_TREE = "tree"


def write(estimator: Any, path: str | os.PathLike[str]) -> None:
    """What cannot be saved is refused before the file is touched."""
    tensors: dict[str, Tensor] = {}
    text = json.dumps(flatten(estimator, tensors, type(estimator).__name__), separators=(",", ":"))
    tensors[_TREE] = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
    notes = {"hdtorch": str(FORMAT), "checksum": _checksum(tensors)}
    Path(path).write_bytes(safetensors.torch.save(tensors, notes))


def read(path: str | os.PathLike[str]) -> Any:
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            notes, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is no safetensors file: {error}") from None
    if not notes.get("hdtorch", "").isdigit() or _TREE not in tensors:
        raise ValueError(f"{path} was not written by an estimator's save")
    if (version := int(notes["hdtorch"])) > FORMAT:
        raise ValueError(
            f"{path} has the newer format {version}, and this hdtorch reads {FORMAT}; upgrade it"
        )
    if notes.get("checksum") != _checksum(tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    try:
        return rebuild(json.loads(tensors[_TREE].numpy().tobytes()), tensors)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} holds what this hdtorch cannot read: {error}") from None


def _checksum(tensors: Mapping[str, Tensor]) -> str:
    total = 0
    for name, tensor in sorted(tensors.items()):
        total = zlib.crc32(f"{name} {tensor.dtype} {list(tensor.shape)}".encode(), total)
        if tensor.numel():
            total = zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data, total)
    return f"{total:08x}"
