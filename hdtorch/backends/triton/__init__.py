"""The Triton back end: one module for each operator, with a private kernel and a launcher."""

import contextlib
import importlib
from typing import Any

import torch

from hdtorch.backends import chunked, shapes

_WIDEST = 8192  # Features of a Hadamard transform. A judgement of what fits in registers.


def run(name: str, *args: Any) -> Any:
    """Checks the arguments, allocates the result, and has the operator's launcher fill it."""
    out = getattr(shapes, name)(*args)
    if "hadamard" in name and (out if name == "hadamard_adjoint" else args[0]).shape[1] > _WIDEST:
        return chunked.run(name, *args)
    results = shapes.as_tuple(out)
    if results[0].numel():
        dense = [a.detach().contiguous() if isinstance(a, torch.Tensor) else a for a in args]
        guard = torch.cuda.device(args[0].device) if args[0].is_cuda else contextlib.nullcontext()
        with guard:
            importlib.import_module(f"{__name__}.{name}").launch(*dense, *results)
    return out
