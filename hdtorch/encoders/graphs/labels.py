"""The labels of nodes and edges as 64-bit numbers, each of which depends on its label alone."""

import functools
import hashlib
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def mix(z: np.ndarray) -> np.ndarray:
    """The hash function of csrc/format.h."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    return np.asarray(values)


def joined(parts: Sequence[Any], axis: int) -> np.ndarray | None:
    """Arrays or tensors as one array, if that changes no value."""
    kinds = set(map(type, parts))
    if kinds not in ({np.ndarray}, {Tensor}) or len({part.dtype for part in parts}) > 1:
        return None
    try:
        return as_array((torch.cat if kinds == {Tensor} else np.concatenate)(parts, axis))  # type: ignore[arg-type]
    except (ValueError, RuntimeError, IndexError):
        return None


def numbered(parts: Sequence[Any], name: str) -> np.ndarray:
    """The labels of several graphs, one after another, as uint64."""
    whole = joined(parts, 0)
    parts = parts if whole is None else [whole]
    return np.concatenate([_number_labels(part, name) for part in parts])


def _number_labels(labels: Any, name: str) -> np.ndarray:
    if isinstance(labels, list | tuple) and not set(map(type, labels)) <= {int, bool}:
        values = np.fromiter(labels, object, len(labels))
    elif isinstance(labels, list | tuple):
        return np.array([label % 2**64 for label in labels], dtype=np.uint64)
    else:
        values = as_array(labels)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have one or two axes, got {list(values.shape)}")
    if values.dtype.kind in "OUST":
        return np.array([_number_label(label, name) for label in values.tolist()], dtype=np.uint64)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be whole numbers or strings, got {values.dtype}")
    if values.dtype.kind == "f" and not ((values == values.round()) & (abs(values) < 2**63)).all():
        raise ValueError(
            f"{name} must be whole numbers or strings, since they are only told apart. "
            "Cut measurements into bins, or leave them out"
        )
    whole = values.astype(np.int64, copy=False).view(np.uint64)
    return whole if whole.ndim == 1 else _number_rows(whole)


def _number_rows(rows: np.ndarray) -> np.ndarray:
    """A row of one number is that number, and a one-hot row is the place of its 1."""
    if rows.shape[1] <= 1:
        return rows.sum(1, dtype=np.uint64)
    digests = mix(rows + mix(np.arange(1, rows.shape[1] + 1, dtype=np.uint64) * GOLDEN)).sum(1)
    is_one_hot = (rows.max(1) == 1) & (rows.sum(1) == 1)
    return np.where(is_one_hot, rows.argmax(1).astype(np.uint64), digests)


def _number_label(label: Any, name: str) -> int:
    label = label.tolist() if hasattr(label, "tolist") else label
    if label is None:
        return 0
    if isinstance(label, str | bytes):
        return _number_text(label)
    if isinstance(label, numbers.Integral):
        return int(label) % 2**64
    if isinstance(label, list | tuple):
        return int(_number_rows(_number_labels(label, name)[None])[0])
    if not isinstance(label, float):
        raise ValueError(f"{name} must be whole numbers or strings, got {label!r}")
    return int(_number_labels(np.array([label]), name)[0])


@functools.lru_cache(maxsize=4096)
def _number_text(text: str | bytes) -> int:
    data = text.encode("utf-8", "surrogatepass") if isinstance(text, str) else text
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), "little")
