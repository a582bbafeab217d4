"""Saving and loading: the header of each module, the checks of saved state, and casts."""

import copy
import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from hdtorch._modes import is_transformed

FORMAT = 1
Names = tuple[str, ...]
S = TypeVar("S", bound="Stateful")


class Stateful(nn.Module):
    """A module whose whole state is tensors, under a header that names its format and kind.

    Floats never narrow below float32, so that `.half()` changes no bit of an encoding. It sets the
    dtype of the outputs, which the buffer `_like` records.
    """

    _exact: Names = ()  # Tensors that keep their dtype under every cast.
    _ordinary: Names = ("_like",)  # Tensors that follow every cast.
    _learned: Names = ()  # Tensors whose shape comes with the data.
    _unbounded: Names = ()  # Tensors that may hold infinity.
    _header: Tensor
    _like: Tensor

    def __init__(self, **config: Any) -> None:
        super().__init__()
        header = json.dumps({"format": FORMAT, "class": self._kind(), **config})
        self.register_buffer("_header", torch.tensor(list(header.encode()), dtype=torch.uint8))
        self.register_buffer("_like", torch.ones(()), persistent=False)

    @classmethod
    def _kind(cls) -> str:
        return next(c.__name__ for c in cls.__mro__ if c.__module__.startswith("hdtorch."))

    def _apply(self: S, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> S:
        for child in self.children() if recurse else ():
            child._apply(fn)
        names = {id(t): name for name, t in (*self._buffers.items(), *self._parameters.items())}

        def cast(tensor: Tensor) -> Tensor:
            moved, name = fn(tensor), names.get(id(tensor), "")
            if moved.dtype == tensor.dtype or name in self._ordinary:
                return moved
            if not name:  # A gradient, which follows its parameter.
                owner = next(p for p in self.parameters(recurse=False) if p.grad is tensor)
                return tensor.to(moved.device, owner.dtype)
            if name in self._exact or not tensor.is_floating_point():
                return tensor.to(moved.device)
            return tensor.to(moved.device, torch.promote_types(moved.dtype, torch.float32))

        return super()._apply(cast, recurse=False)

    def _store(self, **tensors: Tensor) -> None:
        """Replaces tensors whatever their shape. A parameter stays one, and the same if it can."""
        for name, value in tensors.items():
            old = getattr(self, name)
            value = value.to(self._like.device).contiguous()
            if _is_part_of_more(value):  # torch.save would write all the rest too.
                value = value.clone()
            if name not in self._exact and old.is_floating_point():
                value = value.to(old.dtype)
            if not isinstance(old, nn.Parameter):
                setattr(self, name, value)
            elif old.shape == value.shape:
                old.data = value.detach().to(old.dtype)
            else:
                setattr(self, name, nn.Parameter(value.detach().to(old.dtype)))
        self._refresh()

    def _refresh(self) -> None:
        """Recomputes whatever derives from the stored tensors."""

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        """What is wrong with a complete state of this module's own tensors; empty if nothing."""
        return ""

    def _refusal(self, own: Mapping[str, Tensor], state: Mapping[str, Any]) -> str:
        for name, value in state.items():
            if not isinstance(value, Tensor):
                return f"{name} is a {type(value).__name__}, not a tensor"
        if "_header" in state and (mismatch := _mismatch(self._header, state["_header"])):
            return mismatch
        for name, value in state.items():
            if name not in self._learned and name != "_header" and value.shape != own[name].shape:
                return f"{name} has shape {tuple(value.shape)}, not {tuple(own[name].shape)}"
            if name in self._exact and name in self._learned:
                pass  # Labels and inputs keep the dtype that they came in.
            elif value.dtype != own[name].dtype and not (
                value.is_floating_point() and own[name].is_floating_point()
            ):
                return f"it is damaged: {name} has dtype {value.dtype}, not {own[name].dtype}"
            if (value.isnan() if name in self._unbounded else ~value.isfinite()).any():
                return f"it is damaged: {name} holds NaN or infinity"
        flaw = self._flaw({**own, **state})
        return f"it is damaged: {flaw}" if flaw else ""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:  # type: ignore[override]
        own = {
            name: tensor
            for name, tensor in (*self._buffers.items(), *self._parameters.items())
            if tensor is not None and name not in self._non_persistent_buffers_set
        }
        state = {name: state_dict[prefix + name] for name in own if prefix + name in state_dict}
        if refusal := self._refusal(own, state):
            same_kind = not refusal.startswith("it was saved with")
            missing = [name for name in own if name not in state and same_kind]
            cause = f"it is cut short: {', '.join(missing)} missing" if missing else refusal
            args[-1].append(f"cannot load {prefix}{self._kind()}: {cause}")
            return
        resized = {name: state[name].detach().clone() for name in self._learned if name in state}
        if resized:
            self._store(**resized)
        header = {prefix + "_header": self._header} if "_header" in state else {}
        super()._load_from_state_dict({**state_dict, **header}, prefix, *args)
        self._refresh()

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """As torch's, but a refused state leaves the module as it was."""
        nn.Module.load_state_dict(copy.deepcopy(self), state_dict, strict, assign)
        return super().load_state_dict(state_dict, strict, assign)

    def __getstate__(self) -> dict[str, Any]:
        """Copies leave the graph of a differentiable fit behind."""

        def leaf(value: Any) -> Any:
            return value.detach() if isinstance(value, Tensor) and not value.is_leaf else value

        state = {name: leaf(value) for name, value in super().__getstate__().items()}
        state["_buffers"] = {name: leaf(value) for name, value in self._buffers.items()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles hold empty views of large tensors, which must not be saved again."""
        super().__setstate__(state)
        for name, value in self._buffers.items():
            if value is not None and value.numel() == 0:
                self._buffers[name] = value.clone()


def _is_part_of_more(t: Tensor) -> bool:
    return not is_transformed() and t.untyped_storage().nbytes() > t.nbytes


def _mismatch(expected: Tensor, saved: Tensor) -> str:
    try:
        theirs = json.loads(bytes(saved.tolist()))
        version = int(theirs["format"])
    except (ValueError, TypeError, KeyError):
        return "it is damaged: its header cannot be read"
    if version > FORMAT:
        return f"it has the newer format {version}, and this hdtorch reads {FORMAT}; upgrade it"
    ours = {} if expected.is_meta else json.loads(bytes(expected.tolist()))
    for key in {**ours, **theirs} if ours else ():
        # A header leaves out a newer switch that is off, and so stays what it was before.
        was, now = theirs.get(key, False), ours.get(key, False)
        if was != now:
            return f"it was saved with {key}={was!r}, but this one has {key}={now!r}"
    return ""


def fingerprint(module: nn.Module) -> str:
    """Equal for modules with equal state, in any process and on any device."""
    digest = hashlib.sha256()
    for name, value in module.state_dict().items():
        digest.update(name.encode())
        if isinstance(value, Tensor):
            wide = value.double() if value.is_floating_point() else value
            digest.update(wide.detach().cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()
