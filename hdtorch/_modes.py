"""What torch is doing with the running code: recording it, transforming it, or tracking gradients.

TorchScript compiles none of these; callers ask `torch.jit.is_scripting` first.
"""

from typing import Any

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _AutoDispatchBelowAutograd, _functorch
from torch.autograd import forward_ad

# A context in which operators skip their autograd kernels.
below_autograd = _AutoDispatchBelowAutograd


def is_recorded() -> bool:
    """Whether a graph is being made that may be saved: by a trace, or by torch.export."""
    return torch.jit.is_tracing() or torch.compiler.is_exporting()


def may_round_products(device: str) -> bool:
    """Whether float32 matrix products on this kind of device may go through TF32 or bfloat16."""
    backend: Any = torch.backends.cuda if device == "cuda" else torch.backends.mkldnn
    return device != "mps" and backend.matmul.fp32_precision in ("tf32", "bf16")


# What `torch.compiler.assume_constant_result` does, without the seconds that it takes to import.
vars(may_round_products)["_dynamo_marked_constant"] = True


def is_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Whether torch.func or forward-mode differentiation is at work."""
    return _are_functorch_transforms_active() or is_forward_mode()


def is_plain_eager() -> bool:
    """Whether the code just runs: it is not recorded, compiled or transformed."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed())


def unwrapped(x: Tensor) -> Tensor:
    """The plain tensor behind torch.func's wrappers, with every entry that `vmap` maps over."""
    while _functorch.is_functorch_wrapped_tensor(x):
        x = _functorch.get_unwrapped(x)
    return x


def is_tracked(x: Tensor) -> bool:
    """Whether a derivative with respect to x may be taken, in either mode."""
    if not is_transformed():
        return x.requires_grad and torch.is_grad_enabled()
    if is_forward_mode() or torch.compiler.is_compiling():
        return x.is_floating_point()
    while not x.requires_grad and _functorch.is_functorch_wrapped_tensor(x):
        x = _functorch.get_unwrapped(x)
    return x.requires_grad and torch.is_grad_enabled()
