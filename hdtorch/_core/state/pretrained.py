"""What Hugging Face's `from_pretrained` needs of a module. It does not import Transformers.

Transformers 5 builds the network on the meta device, and assigns each tensor of the file by name,
with a flag set on it. It never calls `load_state_dict`. What the file lacks gets uninitialised
memory. Last it asks each module for the same flag, and initialises those of torch's own classes.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from hdtorch._core.state.constants import Constants
from hdtorch._core.state.header import read_header
from hdtorch._core.state.roles import StateError

FLAG = "_is_hf_initialized"


def is_loaded(tensor: Tensor) -> bool:
    return getattr(tensor, FLAG, False)


class InitialisationHook:
    """The class attribute named `FLAG`. Reading it tells a module that loading is over."""

    def __get__(self, module: Any, kind: type | None = None) -> Any:
        if module is None:
            return self
        module._finish_from_pretrained()
        raise AttributeError(FLAG)  # So that the network's own `_init_weights` still sees it.


def may_be_blank(
    assigned: Mapping[str, Any], own: Mapping[str, Tensor], constants: Constants
) -> bool:
    """Whether this may be Transformers 4 assigning uninitialised memory. It puts only parameters on
    meta, assigns each in a separate `load_state_dict`, and only later flags those from the file."""
    return len(assigned) == 1 and not constants.is_meta and all(own[n].is_meta for n in assigned)


def require_same_shapes(kind: str, constants: Constants, header: Tensor) -> None:
    """Refuses a fitted model's header with advice, before Hugging Face fails on its shapes."""
    if not (constants.is_meta and is_loaded(header)) or header.is_meta:
        return
    settings, stamp, _ = read_header(header)
    if stamp and settings["class"] == kind and stamp.shapes != constants.shapes_checksum:
        raise StateError(
            f"from_pretrained cannot load this {kind}, because its shapes depend on the data "
            "that it was fitted to. Build the network yourself, and call "
            "load_state_dict(safetensors.torch.load_file(...)) on it"
        )
