"""Saved state: the header of each module, the roles of its tensors, and what is refused."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

FORMAT = 1
Names = tuple[str, ...]
# For a class, what brings an older pickle of it up to date. `hdtorch._legacy` fills this in.
UPGRADES: dict[type, Callable[[Any], None]] = {}


@dataclass(frozen=True)
class Roles:
    """The tensors of a module that depart from the rule: fixed in shape, finite, and cast like any
    other but never below float32."""

    exact: Names = ()  # Keep their dtype under every cast.
    ordinary: Names = ()  # Follow every cast.
    learned: Names = ()  # Take their shape from the data.
    unbounded: Names = ()  # May hold infinity.

    def __or__(self, other: "Roles") -> "Roles":
        pairs = zip(vars(self).values(), vars(other).values())
        return Roles(*(tuple(dict.fromkeys(a + b)) for a, b in pairs))

    def cast(self, name: str, tensor: Tensor, moved: Tensor) -> Tensor:
        """What a tensor becomes, where torch would have made it `moved`."""
        if moved.dtype == tensor.dtype or name in self.ordinary:
            return moved
        if name in self.exact or not tensor.is_floating_point():
            return tensor.to(moved.device)
        return tensor.to(moved.device, torch.promote_types(moved.dtype, torch.float32))

    def refusal(self, name: str, own: Tensor, saved: Tensor) -> str:
        """Why `saved` cannot take the place of `own`; empty if it can."""
        if name not in self.learned and saved.shape != own.shape:
            return f"{name} has shape {tuple(saved.shape)}, not {tuple(own.shape)}"
        keeps_its_dtype = name in self.exact and name in self.learned  # As labels and inputs do.
        are_floats = saved.is_floating_point() and own.is_floating_point()
        if not (saved.dtype == own.dtype or are_floats or keeps_its_dtype):
            return f"it is damaged: {name} has dtype {saved.dtype}, not {own.dtype}"
        if (saved.isnan() if name in self.unbounded else ~saved.isfinite()).any():
            return f"it is damaged: {name} holds NaN or infinity"
        return ""


def header(kind: str, config: Mapping[str, Any]) -> Tensor:
    """The format, the class, and the arguments that a saved state must share, as JSON."""
    text = json.dumps({"format": FORMAT, "class": kind, **config})
    return torch.tensor(list(text.encode()), dtype=torch.uint8)


def mismatch(own: Tensor, saved: Any) -> str:
    """How a saved header rules out a module with this one; empty if it does not."""
    try:
        theirs = json.loads(bytes(saved.tolist()))
        version = int(theirs["format"])
    except (AttributeError, ValueError, TypeError, KeyError):
        return "it is damaged: its header cannot be read"
    if version > FORMAT:
        return f"it has the newer format {version}, and this hdtorch reads {FORMAT}; upgrade it"
    ours = {} if own.is_meta else json.loads(bytes(own.tolist()))
    for key in {**ours, **theirs} if ours else ():
        # A header leaves out a newer switch that is off, and so stays what it was before.
        was, now = theirs.get(key, False), ours.get(key, False)
        if was != now:
            return f"it was saved with {key}={was!r}, but this one has {key}={now!r}"
    return ""


def upgrade(unpickled: object) -> None:
    for kind in reversed(type(unpickled).__mro__):
        if kind in UPGRADES:
            UPGRADES[kind](unpickled)


def fingerprint(module: nn.Module) -> str:
    """Equal for modules with equal state, in any process and on any device."""
    digest = hashlib.sha256()
    for name, value in module.state_dict().items():
        digest.update(name.encode())
        if isinstance(value, Tensor):
            wide = value.double() if value.is_floating_point() else value
            digest.update(wide.detach().cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()
