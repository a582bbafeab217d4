"""What Hugging Face's `from_pretrained` needs of a module. This imports nothing of theirs.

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
    """The class attribute `FLAG`. A module knows that loading is over when it is asked for it."""

    def __get__(self, module: Any, kind: type | None = None) -> Any:
        if module is None:
            return self
        module._finish_from_pretrained()
        raise AttributeError(FLAG)  # So that the network's own `_init_weights` still sees it.


def may_be_blank(
    assigned: Mapping[str, Any], own: Mapping[str, Tensor], constants: Constants
) -> bool:
    """Transformers 4 has only the parameters on meta, and assigns each by a `load_state_dict` of
    its own, be it from the file or uninitialised. It flags the first kind afterwards."""
    return len(assigned) == 1 and not constants.is_meta and all(own[n].is_meta for n in assigned)


def require_same_shapes(kind: str, constants: Constants, header: Tensor) -> None:
    """Refuses the header of a fit with advice, before Hugging Face refuses its shapes with none."""
    if not (constants.is_meta and is_loaded(header)) or header.is_meta:
        return
    saved = read_header(header)
    if (
        saved.stamp
        and saved.settings["class"] == kind
        and saved.stamp.shapes != constants.shapes_checksum
    ):
        raise StateError(
            f"from_pretrained cannot load this {kind}, because its shapes depend on the data "
            "that it was fitted to. Build the network yourself, and call "
            "load_state_dict(safetensors.torch.load_file(...)) on it"
        )
