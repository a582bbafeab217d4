"""Undoes a change to a network that fails halfway."""

import contextlib
import copy
from collections.abc import Iterator

import torch
from torch import nn

from hdtorch._core.state.constants import Constants


@contextlib.contextmanager
def rolled_back_on_error(network: nn.Module) -> Iterator[None]:
    """Restores tensors and attributes on any error. A sharded module cannot be deep-copied."""
    attributes, tensors = {}, [*network.parameters(), *network.buffers()]
    for module in network.modules():
        attributes[module] = held = dict(vars(module))
        for name, value in held.items():
            if name in ("_buffers", "_parameters") or isinstance(value, Constants):
                held[name] = copy.copy(value)
            if isinstance(value, Constants):
                tensors += value.values.values()
    copies = [(tensor, tensor.detach().clone()) for tensor in tensors]
    try:
        yield
    except BaseException:
        for tensor, values in copies:
            with torch.inference_mode(tensor.is_inference()), torch.no_grad():
                tensor.copy_(values)
        for module, held in attributes.items():
            vars(module).clear()
            vars(module).update(held)
        raise
