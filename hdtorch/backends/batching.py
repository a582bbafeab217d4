"""How `torch.vmap` runs the operators: as one call with more rows, wherever that is the same."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from hdtorch.backends import shapes


def _leading(arg: Tensor, axis: int | None, count: int) -> Tensor:
    return arg.expand(count, *arg.shape) if axis is None else arg.movedim(axis, 0)


def _run(name: str, info: Any, axes: tuple[int | None, ...], *args: Any) -> Any:
    operator, count = getattr(torch.ops.hdtorch, name), info.batch_size
    mapped = {i for i, axis in enumerate(axes) if axis is not None}
    if name == "linear" and mapped == {0}:  # One set of weights meets all the rows.
        words = args[0].movedim(axes[0], 1)
        return operator(words.flatten(1, 2), args[1]).unflatten(1, words.shape[1:3]), 1
    row_wise = [i for i in shapes.row_arguments(name) if args[i] is not None]
    if mapped <= set(row_wise):
        stacks = {i: _leading(args[i], axes[i], count) for i in row_wise}
        out = operator(*(stacks[i].flatten(0, 1) if i in stacks else a for i, a in enumerate(args)))
        parts = out if isinstance(out, tuple) else (out,)
        results = [part.unflatten(0, stacks[0].shape[:2]) for part in parts]
    else:  # Each entry has a seed, weights or keys of its own.
        outs = [
            operator(*(a.select(axes[i], j) if i in mapped else a for i, a in enumerate(args)))
            for j in range(count)
        ]
        groups = zip(*outs) if isinstance(outs[0], tuple) else [outs]
        results = [torch.stack(group) for group in groups]
    return (results[0], 0) if len(results) == 1 else (tuple(results), (0,) * len(results))


def register(library: torch.library.Library, names: list[str]) -> None:
    for name in names:
        torch.library.register_vmap(f"hdtorch::{name}", partial(_run, name), lib=library)
