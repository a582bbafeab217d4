"""Reads the batches of a fit, and joins them into chunks."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.points import Points
from hdtorch.models.fitting.batch import Call, Given, checked

_CHUNK = 16_384  # A judgement: enough rows to fix the settings by, and to multiply efficiently.


@dataclass(frozen=True)
class Examples:
    """Checked rows of positive weight."""

    x: Tensor  # [n, F]
    y: Tensor  # [n, k] in doubles: values, or classes as one-hot rows.
    w: Tensor
    has_classes: bool

    def __len__(self) -> int:
        return len(self.w)

    def __getitem__(self, index: slice | Tensor) -> "Examples":
        return Examples(self.x[index], self.y[index], self.w[index], self.has_classes)

    def sample(self, count: int) -> "Examples":
        """At most so many random rows, which are the same on every call."""
        generator = torch.Generator().manual_seed(0)
        return self[torch.randperm(len(self), generator=generator, device="cpu")[:count]]

    def to(self, device: torch.device | str) -> "Examples":
        return Examples(self.x.to(device), self.y.to(device), self.w.to(device), self.has_classes)


def joined(parts: Iterable[Examples]) -> Examples:
    xs, ys, ws, kinds = zip(*((part.x, part.y, part.w, part.has_classes) for part in parts))
    if len(set(kinds)) > 1:
        raise ValueError("y must hold integers, for classes, or floats, for values, but not both")
    return Examples(torch.cat(xs), torch.cat(ys), torch.cat(ws), kinds[0])


def read(given: Given, encoder: Encoder, outputs: int, device: torch.device) -> Examples:
    """Checks one batch, and brings it to the device."""
    x, shape = encoder.read_rows(given.x)
    if len(shape) != 1:
        raise ValueError(f"x must have one axis of rows, got the batch shape {shape}")
    batch = checked(given, Points(encoder, x.detach().to(device), False), Call.WHOLE)
    y, has_classes = batch.y.detach(), not batch.y.is_floating_point()
    if has_classes:
        if y.dim() != 1 or not ((y >= 0) & (y.long() < outputs)).all():
            raise ValueError(
                f"integer y are classes, and must be [n], from 0 to {outputs - 1}. Call grow to "
                "make room for more, or pass floats if y holds values"
            )
        y = one_hot(y.long(), outputs)
    elif y.numel() != len(y) * outputs:
        raise ValueError(
            f"float y are values, and must be [n, {outputs}]; got {list(y.shape)}. Pass integers "
            "if y holds classes"
        )
    y = y.reshape(len(y), outputs).double()
    return Examples(batch.rows.x, y, batch.weights, has_classes)[batch.weights > 0]


def look_like_quantities(examples: Examples) -> bool:
    """A judgement: there are over ten classes, of five rows on average, yet a quarter are rare.

    Gaps among the labels say nothing here, since classes may come in any order.
    """
    sizes = examples.y.sum(0)
    sizes = sizes[sizes > 0]
    return len(sizes) > 10 and bool(sizes.mean() >= 5 and (sizes <= 2).double().mean() >= 0.25)


def in_chunks(batches: Iterable[Examples]) -> Iterator[Examples]:
    """Joins small batches, and leaves out empty ones."""
    run: list[Examples] = []
    held = 0
    for batch in filter(len, batches):
        run.append(batch)
        if (held := held + len(batch)) >= _CHUNK:
            yield joined(run)
            run, held = [], 0
    if run:
        yield joined(run)


def through(backbone: Callable[[Any], Any], batches: Iterable[Given]) -> Iterator[Given]:
    """Replaces each x by its features. A module is run in evaluation mode, on its own device."""
    owner = getattr(backbone, "__self__", backbone)  # Of a method such as `forward_features`.
    modules = list(owner.modules()) if isinstance(owner, nn.Module) else []
    tensors = (itertools.chain(m.parameters(), m.buffers()) for m in modules[:1])
    first = next(itertools.chain.from_iterable(tensors), None)
    for given in batches:
        moves = first is not None and isinstance(given.x, Tensor)
        with torch.no_grad(), _evaluating(modules):
            features = backbone(
                given.x.to(first.device) if moves and first is not None else given.x
            )
        yield replace(given, x=features)


@contextlib.contextmanager
def _evaluating(modules: list[nn.Module]) -> Iterator[None]:
    training = [module for module in modules if module.training]
    try:
        for module in training:
            module.training = False
        yield
    finally:
        for module in training:
            module.training = True
