"""How `torch.vmap` runs the operators: as one call with more rows, wherever that is the same."""

from typing import Any

import torch
from torch import Tensor

from hdtorch.backends import shapes


def _leading(arg: Tensor, axis: int | None, count: int) -> Tensor:
    return arg.expand(count, *arg.shape) if axis is None else arg.movedim(axis, 0)


def run(name: str, info: Any, axes: tuple[int | None, ...], *args: Any) -> Any:
    """The rule for `register_vmap`. `axes` has each argument's mapped axis, or None."""
    operator, count = getattr(torch.ops.hdtorch, name), info.batch_size
    mapped = {i for i, axis in enumerate(axes) if axis is not None}
    if name == "linear" and mapped == {0}:  # The same weights for all: fold into the row axis.
        words = args[0].movedim(axes[0], 1)
        return operator(words.flatten(1, 2), args[1]).unflatten(1, words.shape[1:3]), 1
    row_wise = shapes.row_arguments(name, args)
    if mapped <= set(row_wise):
        stacks = {i: _leading(args[i], axes[i], count) for i in row_wise}
        out = operator(*(stacks[i].flatten(0, 1) if i in stacks else a for i, a in enumerate(args)))
        results = [part.unflatten(0, stacks[0].shape[:2]) for part in shapes.as_tuple(out)]
    else:  # Each entry has a seed, weights or keys of its own.
        outs = [
            operator(*(a.select(axes[i], j) if i in mapped else a for i, a in enumerate(args)))
            for j in range(count)
        ]
        results = [torch.stack(group) for group in zip(*map(shapes.as_tuple, outs))]
    return (results[0], 0) if len(results) == 1 else (tuple(results), (0,) * len(results))
