"""The base of every hdtorch module, which guards its state and routes its operators."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from hdtorch import _state
from hdtorch._inputs import as_rows, like_rows, widen
from hdtorch._modes import is_transformed
from hdtorch._state import Roles
from hdtorch.backends import gradients, reference

M = TypeVar("M", bound=nn.Module)
S = TypeVar("S", bound="Module")


class Module(nn.Module):
    """A module whose whole state is tensors, under a header that names its format and kind.

    Floats never narrow below float32, so that `.half()` changes no bit of an encoding. It sets the
    dtype of the outputs, which the buffer `_like` records. Each class lists its own exceptions in
    `_roles`, and inherits those of its bases.

    The operators are methods, which call `torch.ops.hdtorch`, or in a portable copy the reference.
    `_portable` is a constant, so TorchScript compiles one branch only.
    """

    __constants__ = ["_portable"]
    _portable = False
    _roles = Roles(ordinary=("_like",))
    _guards_tensors = True  # False where the tensors are a user's, and follow torch's rules.
    _header: Tensor
    _like: Tensor

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        roles = Roles()
        for base in (*cls.__bases__, cls):
            roles |= vars(base).get("_roles", Roles())
        cls._roles = roles

    def __init__(self, **config: Any) -> None:
        super().__init__()
        self.register_buffer("_header", _state.header(self._kind(), config))
        self.register_buffer("_like", torch.ones(()), persistent=False)

    @classmethod
    def _kind(cls) -> str:
        return next(c.__name__ for c in cls.__mro__ if c.__module__.startswith("hdtorch."))

    def _follow(self, part: "Module") -> None:
        """Takes on the dtype and the device of a part, and is portable if that is."""
        self._like, self._portable = like(part).clone(), part._portable

    # State

    def _store(self, **tensors: Tensor) -> None:
        """Replaces tensors whatever their shape. A parameter stays one, and the same if it can."""
        for name, value in tensors.items():
            old = getattr(self, name)
            value = value.to(self._like.device).contiguous()
            if not is_transformed() and value.untyped_storage().nbytes() > value.nbytes:
                value = value.clone()  # Or torch.save would write the rest of its storage too.
            if name not in self._roles.exact and old.is_floating_point():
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

    def _own_state(self) -> dict[str, Tensor]:
        return {
            name: tensor
            for name, tensor in (*self._buffers.items(), *self._parameters.items())
            if tensor is not None and name not in self._non_persistent_buffers_set
        }

    def _refusal(self, saved: Mapping[str, Any]) -> str:
        """Why this module cannot load what was saved of its own tensors; empty if it can."""
        own = self._own_state()
        if (
            mismatch := _state.mismatch(self._header, saved["_header"])
            if "_header" in saved
            else ""
        ):
            return mismatch
        if not self._guards_tensors:
            return ""
        refusal = ""
        for name, value in saved.items():
            if not isinstance(value, Tensor):
                return f"{name} is a {type(value).__name__}, not a tensor"
            if name != "_header":
                refusal = refusal or self._roles.refusal(name, own[name], value)
        if not refusal and (flaw := self._flaw({**own, **saved})):
            refusal = f"it is damaged: {flaw}"
        missing = [name for name in own if name not in saved]
        return f"it is cut short: {', '.join(missing)} missing" if refusal and missing else refusal

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:  # type: ignore[override]
        *_, errors = args
        saved = {n: state_dict[prefix + n] for n in self._own_state() if prefix + n in state_dict}
        if refusal := self._refusal(saved):
            errors.append(f"cannot load {prefix}{self._kind()}: {refusal}")
            return
        if resized := {n: saved[n].detach().clone() for n in self._roles.learned if n in saved}:
            self._store(**resized)
        header = {prefix + "_header": self._header} if "_header" in saved else {}
        super()._load_from_state_dict({**state_dict, **header}, prefix, *args)
        self._refresh()

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """As torch's, but a refused state leaves the module as it was."""
        nn.Module.load_state_dict(copy.deepcopy(self), state_dict, strict, assign)
        return super().load_state_dict(state_dict, strict, assign)

    def _apply(self: S, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> S:
        if not self._guards_tensors:
            return super()._apply(fn, recurse)
        for child in self.children() if recurse else ():
            child._apply(fn)
        names = {id(t): name for name, t in (*self._buffers.items(), *self._parameters.items())}
        names.update({id(p.grad): name for name, p in self.named_parameters(recurse=False)})
        return super()._apply(lambda t: self._roles.cast(names[id(t)], t, fn(t)), recurse=False)

    def __getstate__(self) -> dict[str, Any]:
        """Copies leave the graph of a differentiable fit behind."""

        def leaf(value: Any) -> Any:
            return value.detach() if isinstance(value, Tensor) and not value.is_leaf else value

        state = {name: leaf(value) for name, value in super().__getstate__().items()}
        state["_buffers"] = {name: leaf(value) for name, value in self._buffers.items()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _state.upgrade(self)

    # Operators

    def _pack(self, x: Tensor) -> Tensor:
        if self._portable:
            return reference.pack(x.detach())
        else:
            return like_rows(torch.ops.hdtorch.pack(as_rows(x.detach())), x)

    def _sign(self, x: Tensor) -> Tensor:
        """Of rows in at least float32."""
        if self._portable:
            return reference.sign(x)
        else:
            return torch.ops.hdtorch.sign(x)

    def _unpack(self, words: Tensor, dim: int) -> Tensor:
        if self._portable:
            return reference.unpack(words, dim)
        else:
            return like_rows(torch.ops.hdtorch.unpack(as_rows(words), dim), words)

    def _permute(self, words: Tensor, dim: int, shifts: int) -> Tensor:
        if self._portable:
            return reference.permute(words, dim, shifts)
        else:
            return like_rows(torch.ops.hdtorch.permute(as_rows(words), dim, shifts), words)

    def _inner(self, a: Tensor, b: Tensor, dim: int) -> Tensor:
        if self._portable:
            distances = reference.hamming(a, b)
        else:
            distances = torch.ops.hdtorch.hamming(a, b)
        return torch.rsub(distances, dim, alpha=2).to(torch.float32) / dim

    def _linear(self, words: Tensor, weight: Tensor) -> Tensor:
        """[n, W], [k, D] -> [n, k]"""
        if self._portable:
            return reference.linear(words.unsqueeze(0), weight.unsqueeze(0)).squeeze(0)
        else:
            return gradients.linear(words.unsqueeze(0), weight.unsqueeze(0)).squeeze(0)

    def _dots(self, rows: Tensor, vectors: Tensor, dim: int) -> Tensor:
        """⟨row, vector⟩ [n, k], where either side is floats or packed words."""
        if rows.dtype != torch.int64:
            return reference.matmul(rows, self._floats(vectors, dim, rows).t()) / dim
        if vectors.dtype == torch.int64:
            return self._inner(rows, vectors, dim)
        return self._linear(rows, vectors)

    def _floats(self, vectors: Tensor, dim: int, x: Tensor) -> Tensor:
        """Floats or words, as floats to meet the input x."""
        if vectors.dtype != torch.int64:
            return vectors
        # If they did not depend on x, torch.jit.freeze would store the unpacked floats.
        return self._unpack(vectors.to(x.device), dim).to(widen(self._like).dtype)

    def _accumulate(self, words: Tensor, weights: Tensor, dim: int) -> Tensor:
        """[B, m, W], [B, m, k] -> [B, k, D]"""
        if self._portable:
            return reference.accumulate(words, weights, dim)
        else:
            return gradients.accumulate(words, weights, dim)

    def _encode_product(self, x: Tensor, columns: Tensor, dim: int) -> Tensor:
        if self._portable:
            return reference.encode_product(x.detach(), columns, dim)
        else:
            return torch.ops.hdtorch.encode_product(x.detach(), columns, dim)

    def _encode_record(
        self, x: Tensor, columns: Tensor, roles: Tensor, ties: Tensor, dim: int
    ) -> Tensor:
        if self._portable:
            return reference.encode_record(x.detach(), columns, roles, ties, dim)
        else:
            return torch.ops.hdtorch.encode_record(x.detach(), columns, roles, ties, dim)

    def _encode_ngram(self, tokens: Tensor, columns: Tensor, n: int, dim: int) -> Tensor:
        if self._portable:
            return reference.encode_ngram(tokens, columns, n, dim)
        else:
            return torch.ops.hdtorch.encode_ngram(tokens, columns, n, dim)

    def _count_windows(self, x: Tensor, bank: list[Tensor], positions: int) -> Tensor:
        taps, weights, thresholds, masks, codes, affine = bank
        if self._portable:
            return reference.count_windows(
                x.detach(), taps, weights, thresholds, masks, codes, affine, positions
            )
        else:
            return torch.ops.hdtorch.count_windows(
                x.detach(), taps, weights, thresholds, masks, codes, affine, positions
            )

    def _topk(self, queries: Tensor, keys: Tensor, k: int) -> tuple[Tensor, Tensor]:
        if self._portable:
            return reference.topk(queries, keys, k)
        else:
            return torch.ops.hdtorch.topk(queries, keys, k)


def like(module: Module) -> Tensor:
    """A number with the dtype of the module's outputs, on its device."""
    return module._like


def device_of(module: nn.Module) -> torch.device:
    return next(module.buffers()).device


def fixed_buffers(module: nn.Module) -> list[str]:
    """The names of those that no forward pass changes. A user's own might."""
    if not isinstance(module, Module):
        return []
    names = [name for name, _ in module.named_buffers(recurse=False)]
    return names if module._guards_tensors else ["_header", "_like"]


def portable(model: M) -> M:
    """A copy of `model` that uses stock torch operators only.

    Scripted, traced or exported, it loads where hdtorch is not installed. It gives the same bits,
    more slowly. `model` may be any network that holds hdtorch modules.
    """
    clone = copy.deepcopy(model)
    for module in clone.modules():
        if hasattr(type(module), "_portable"):
            module._portable = True  # type: ignore[assignment]
    return clone
