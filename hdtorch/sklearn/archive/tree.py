"""From an estimator to a tree of JSON and the tensors that it refers to, and back.

A node is None, a boolean, a number, a string, or a list that starts with its kind. Rebuilding calls
nothing that a file could choose: it makes the classes of `names`, and the kinds of `values`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hdtorch._core.modes import has_hooks
from hdtorch.sklearn.archive import names
from hdtorch.sklearn.archive.values import KINDS

# Of the attributes that torch gives every module, these are kept. The rest are hooks.
_KEPT = {"training", "_parameters", "_buffers", "_non_persistent_buffers_set", "_modules"}


def flatten(value: Any, tensors: dict[str, Tensor], path: str) -> Any:
    """Adds each tensor to `tensors`, under a name that tells where it belongs."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if value is object:
        value, kind = np.dtype(object), np.dtype
    if isinstance(value, Tensor):
        return ["parameter" if kind is nn.Parameter else "tensor", _put(value, tensors, path)]
    if kind is np.ndarray and not value.dtype.hasobject:
        data = torch.from_numpy(np.frombuffer(value.tobytes(), np.uint8).copy())
        return ["array", _put(data, tensors, path), value.dtype.str, list(value.shape)]
    if kind is list:
        return ["list", *(flatten(item, tensors, path) for item in value)]
    if kind is dict and all(type(key) is str for key in value):
        below = {key: path if key in _KEPT else f"{path}.{key}" for key in value}
        return ["names", {key: flatten(value[key], tensors, below[key]) for key in value}]
    if (name := names.name_of(kind)) is not None:
        return ["object", name, flatten(_state(value), tensors, path)]
    for name, known in KINDS.items():
        if kind is known.type or (known.with_subclasses and isinstance(value, known.type)):
            return [name, *(flatten(part, tensors, path) for part in known.split(value))]
    raise TypeError(f"a {kind.__name__} cannot be saved without pickle")


def rebuild(node: Any, tensors: Mapping[str, Tensor]) -> Any:
    match node:
        case None | bool() | int() | float() | str():
            return node
        case ["tensor", name]:
            return tensors[name]
        case ["parameter", name]:
            return nn.Parameter(tensors[name])
        case ["array", name, dtype, shape]:
            return np.frombuffer(tensors[name].numpy(), dtype).reshape(shape)
        case ["list", *items]:
            return [rebuild(item, tensors) for item in items]
        case ["names", items]:
            return {key: rebuild(item, tensors) for key, item in items.items()}
        case ["object", name, state]:
            return _instantiate(names.class_of(name), rebuild(state, tensors))
        case ["object", module, name, state]:
            return _instantiate(names.class_of_format_1(module, name), rebuild(state, tensors))
    name, *parts = node
    return KINDS[name].join(*(rebuild(part, tensors) for part in parts))


def _put(tensor: Tensor, tensors: dict[str, Tensor], path: str) -> str:
    name = path if path not in tensors else f"{path}.{len(tensors)}"
    tensors[name] = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
    return name


def _state(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(value)
    if not isinstance(value, nn.Module):
        return dict(vars(value))
    if has_hooks(value):
        raise TypeError(f"the hooks of a {type(value).__name__} cannot be saved")
    hooks = vars(nn.Module()).keys() - _KEPT
    return {name: item for name, item in value.__getstate__().items() if name not in hooks}


def _instantiate(kind: Any, state: Any) -> Any:
    """Restores an object as pickle would, so that the same upgrades apply."""
    if issubclass(kind, tuple):
        return kind(*state)
    value = kind.__new__(kind)
    if isinstance(value, nn.Module):
        nn.Module.__init__(value)
    getattr(value, "__setstate__", vars(value).update)(state)
    return value
