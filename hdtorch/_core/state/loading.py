"""Validates the part of a state dict that belongs to one module."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from hdtorch._core.state.constants import HEADER, Constants, Owner
from hdtorch._core.state.header import Header
from hdtorch._core.state.recovery import Tensors
from hdtorch._core.state.roles import StateError

# The settings that may differ where some keys are left out, as for fine-tuning on other classes.
_SIZES = ("dim", "width", "out_features")


def accepted(
    saved: Mapping[str, Any], own: Tensors, constants: Constants, owner: Owner | None
) -> Tensors:
    """The constants to load. Raises StateError, with the cause, if the state must be refused.

    Args:
        saved: What the state holds for some or all of `own`.
        own: The module's parameters and saved buffers, without those of its submodules.
        constants: The module's present constants.
        owner: None where the tensors are a user's, of which only the header is checked.
    """
    for name, value in saved.items():
        if not isinstance(value, Tensor):
            raise StateError(f"{name} is a {type(value).__name__}, not a tensor")
    missing = [name for name in own if name not in saved]
    if missing and saved.keys() <= {HEADER}:  # Filtered keys: at most a header is left.
        return {}
    has_header = HEADER in saved and not saved[HEADER].is_meta
    if (header := constants.read(saved[HEADER]) if has_header else None) is not None:
        header.require(constants.settings or header.settings, ignore=_SIZES if missing else ())
    try:
        return {} if owner is None else _checked(saved, header, own, constants, owner)
    except StateError as error:
        if not missing:
            raise
        raise StateError(
            f"it is cut short: {', '.join(missing)} missing, and then {error}. Leave out either "
            "all of its keys or none"
        ) from None


def _checked(
    saved: Mapping[str, Tensor],
    header: Header | None,
    own: Tensors,
    constants: Constants,
    owner: Owner,
) -> Tensors:
    roles, tensors = owner.roles, {name: t for name, t in saved.items() if name != HEADER}
    for name, tensor in tensors.items():
        shape, expected = tuple(tensor.shape), tuple(own[name].shape)
        if name not in roles.learned and shape != expected:
            raise StateError(f"{name} has shape {shape}, not {expected}")
    given = {name: t for name, t in tensors.items() if name in roles.constant and not t.is_meta}
    found = constants.recover(owner, given, header)
    for name, tensor in (tensors | found).items():
        roles.check(name, own[name], tensor)
    state = constants.values | tensors | found
    has_values = not any(state[name].is_meta for name in constants.values)
    if has_values and (flaw := owner.flaw(state)):
        raise StateError(f"it is damaged: {flaw}")
    return constants.private_copies(owner, found)
