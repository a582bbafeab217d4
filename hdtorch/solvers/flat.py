"""A ridge fit's `History` as named tensors, for a state dict or for another process."""

import itertools
from collections.abc import Mapping

import torch
from torch import Tensor

from hdtorch._core.state.recovery import is_rounded
from hdtorch.encoders.shared.rows import Part, Rows, is_packed
from hdtorch.solvers.history import History, Sample
from hdtorch.solvers.primal import Moments
from hdtorch.solvers.problem import Block, merged


def flattened(history: History) -> dict[str, Tensor]:
    tensors = {
        "total": history.total,
        "mass": history.mass,
        "count": torch.tensor(history.count, device="cpu"),
    }
    for i, block in enumerate(merged(history.blocks, float("inf"))):
        tensors |= _flatten_block(block, f"blocks.{i}.")
    if history.moments:
        tensors |= {f"moments.{n}": t for n, t in vars(history.moments).items() if t is not None}
    if sample := history.sample:
        tensors["sample.keys"] = history.total[:0] if sample.keys is None else sample.keys
        tensors |= _flatten_block(sample.block, "sample.") if sample.block else {}
    return {name: tensor.contiguous() for name, tensor in tensors.items()}


def restored(tensors: Mapping[str, Tensor], outputs: int) -> History:
    """Undoes `flattened`. Raises KeyError or ValueError if the tensors do not belong together."""
    (dim,) = tensors["total"].shape
    starts = itertools.takewhile(
        lambda start: any(name.startswith(start) for name in tensors),
        (f"blocks.{i}." for i in itertools.count()),
    )
    blocks = tuple(_block(tensors, start, dim, outputs) for start in starts)
    count, held, moments, sample = int(tensors["count"]), sum(map(len, blocks)), None, None
    if held < count or any(name.startswith("moments.") for name in tensors):
        shapes = Moments.shapes(dim, outputs)
        has_noise = "moments.scatter" in tensors or "moments.used" in tensors
        shapes |= {"scatter": (outputs,), "used": ()} if has_noise else {}
        moments = Moments(**{n: _checked(tensors, f"moments.{n}", *s) for n, s in shapes.items()})
    if (keys := tensors.get("sample.keys")) is not None:
        sample = Sample(_block(tensors, "sample.", dim, outputs), keys) if len(keys) else Sample()
    total, mass = _checked(tensors, "total", dim), _checked(tensors, "mass")
    return History(total, mass, count, outputs, blocks, held, moments, sample)


def _flatten_block(block: Block, start: str) -> dict[str, Tensor]:
    parts = block.rows.parts
    forms = block.w.new_tensor([[part.dim, part.gain, part.offset] for part in parts])
    tensors = {"y": block.y, "w": block.w, "u": block.u, "scale": block.rows.scale, "forms": forms}
    tensors |= {f"data.{j}": part.data for j, part in enumerate(parts)}
    return {start + name: tensor for name, tensor in tensors.items()}


def _block(tensors: Mapping[str, Tensor], start: str, dim: int, outputs: int) -> Block:
    count, parts = len(tensors[start + "w"]), []
    for j, (size, gain, offset) in enumerate(tensors[start + "forms"].tolist()):
        size, data = round(size), tensors[f"{start}data.{j}"]
        if data.shape != (count, (size + 63) // 64 if is_packed(data) else size):
            raise ValueError(f"{start}data.{j} has shape {tuple(data.shape)}")
        if is_packed(data) and is_rounded(data):
            raise ValueError(f"{start}data.{j} was rounded")
        parts.append(Part(data, size, gain, offset))
    w, u, scale = (_checked(tensors, start + name, count) for name in ("w", "u", "scale"))
    if (rows := Rows(parts, scale)).dim != dim:
        raise ValueError(f"{start}forms do not suit dim {dim}")
    return Block(rows, _checked(tensors, start + "y", count, outputs), w, u)


def _checked(tensors: Mapping[str, Tensor], name: str, *shape: int) -> Tensor:
    tensor = tensors[name]
    if tensor.shape != shape or tensor.dtype != torch.float64:
        raise ValueError(f"{name} is {tensor.dtype} {tuple(tensor.shape)}, not float64 {shape}")
    return tensor
