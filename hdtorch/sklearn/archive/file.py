"""A safetensors file with an estimator's tensors, its tree of JSON as bytes, and a checksum."""

import json
import os
import shutil
import uuid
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
    _replace(Path(path), safetensors.torch.save(tensors, notes))


def _replace(path: Path, data: bytes) -> None:
    """At any moment the path holds the whole of the old file, or the whole of the new."""
    if path.exists() and not path.is_file():  # A pipe or a device must stay what it is.
        path.write_bytes(data)
        return
    target = path.resolve()  # A link stays a link.
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                os.close(os.open(target, os.O_WRONLY))  # Refuses a file that is read-only.
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Any:
    data = Path(path).read_bytes()  # In one go, since another process may replace the file.
    try:
        tensors = {name: t.clone() for name, t in safetensors.torch.load(data).items()}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is no safetensors file: {error}") from None
    notes = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")]).get("__metadata__") or {}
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
