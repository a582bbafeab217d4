"""An estimator's inputs that are no table: arrays of signals or images, and lists of graphs."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hdtorch._core.notices import warn_caller
from hdtorch.auto import repeats
from hdtorch.auto.dependence import Dependence
from hdtorch.auto.observations import Observations
from hdtorch.auto.repeats import Scale
from hdtorch.auto.tuning import dims
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.graph import GraphEncoder
from hdtorch.encoders.graphs import reading
from hdtorch.encoders.image import ImageEncoder
from hdtorch.encoders.shared import seeds
from hdtorch.encoders.signal import SignalEncoder

# The settings that are tried for signals and for images, the usual one first. They were judged on
# training rows of the sets in docs/benchmarks.md.
_TIMED, _LENGTH_SCALES = (0.0, 0.5), (0.5, 2.0)
_FEW_CHANNELS = 4  # A last axis of at most 4 is probably the channels.


@dataclass
class Grids:
    """Signals [n, channels, time], or images [n, channels, height, width]."""

    shape: list[int]

    def to_tensor(self, X: Any) -> Tensor:
        x = _numbers(X)
        if x.shape != (0,) and list(x.shape[1:]) != self.shape:
            wanted = ", ".join(map(str, self.shape))
            raise ValueError(f"X must be [n, {wanted}], as in fit; got {list(x.shape)}")
        return x.reshape(-1, *self.shape).double()

    def encoders(self, x: Tensor, dim: int | None, generator: torch.Generator) -> list[Encoder]:
        """The candidates, with their thresholds fitted to these rows."""
        sizes: list[Any] = [*self.shape, dim or dims.of_windows(len(x))]
        seed = seeds.draw(generator)
        if len(self.shape) == 2:
            return [SignalEncoder(*sizes, timed=t, seed=seed).fit(x) for t in _TIMED]
        return [ImageEncoder(*sizes, length_scale=s, seed=seed).fit(x) for s in _LENGTH_SCALES]


@dataclass
class Graphs:
    """All targets share the encoder, since its tokens suit no other."""

    encoder: GraphEncoder

    def to_tensor(self, X: Any) -> Tensor:
        if not (reading.is_graphs(X) or (isinstance(X, list | tuple) and not X)):
            raise ValueError("X must be a list of graphs, as in fit")
        return self.encoder.tokenize(X)

    def encoders(self, x: Tensor, dim: int | None, generator: torch.Generator) -> list[Encoder]:
        return [copy.deepcopy(self.encoder)]


def is_structures(X: Any) -> bool:
    if reading.is_graph(X):
        raise ValueError("X must be a list of graphs, got a single one")
    if isinstance(X, list | tuple) or getattr(X, "ndim", 0) == 1:
        return reading.is_graphs(X) or _axes(next(iter(X), None)) >= 2
    return getattr(X, "ndim", 0) >= 3


def listed(X: Any) -> Any:
    """With one item for each row."""
    return reading.as_list(X) if reading.is_graphs(X) else _numbers(X)


class StructureTraining:
    """Structures as they are read for a fit.

    Args:
        items: As `listed` gives them.
        weights: Of the items. Only those with any are read.
        scale: What the targets are.
        dim: D, if it was given.
        generator: For the seed of the graphs' encoder.
        dependence: The groups or times of the items that are read.
    """

    structure: Grids | Graphs

    def __init__(
        self,
        items: Any,
        weights: np.ndarray,
        scale: Scale,
        dim: int | None,
        generator: torch.Generator,
        dependence: Dependence,
    ) -> None:
        kept, self._dependence = weights > 0, dependence
        self._weights, self._scale = weights[kept], scale
        if isinstance(items, Tensor):
            self.structure = Grids(_checked_shape(items))
            self._x = items if kept.all() else items[torch.from_numpy(kept)]
            rows = np.ascontiguousarray(self._x.flatten(1).numpy())
            contents = rows.view(f"V{rows[0].nbytes}")[:, 0]
        else:
            graphs = [graph for graph, is_kept in zip(items, kept) if is_kept]
            dim, directed = dim or dims.of_bits(len(graphs)), reading.any_directed(graphs)
            encoder = GraphEncoder(dim, directed=directed, seed=seeds.draw(generator))
            self.structure, self._x = Graphs(encoder), encoder.tokenize(graphs)
            contents = self._x.sum(1).numpy()  # A hash, in which the nodes have no order.
        self._keys = np.unique(contents, return_inverse=True)[1].astype(np.float64)[:, None]

    def observations(self, y: np.ndarray) -> Observations:
        """For one target of the items that have any weight."""
        merged = repeats.merge(
            self._keys, [Scale.PROSE], y, self._scale, self._weights, self._dependence
        )
        return merged.observations(self._x[torch.from_numpy(merged.first)], y, [])


def _axes(item: Any) -> int:
    if isinstance(item, list | tuple):
        return 1 + (_axes(item[0]) if item else 0)
    return getattr(item, "ndim", 0)


def _numbers(X: Any) -> Tensor:
    """In single precision where that holds them, which halves the memory of a fit."""
    if isinstance(X, Tensor):
        X = X.detach().cpu().to_dense()
        X = (X.float() if X.is_floating_point() and X.element_size() < 4 else X).numpy()
    if np.ma.is_masked(X):
        raise ValueError("X holds masked values; fill the gaps of signals and images first")
    try:
        x = np.asarray(X if getattr(X, "ndim", 0) != 1 else list(X))
    except ValueError:
        raise ValueError(
            "the signals or images of X must have one shape; resample or pad them to it"
        ) from None
    if x.dtype.kind not in "biufO":
        raise ValueError(f"signals and images must hold real numbers, got {x.dtype}")
    x = x.astype(np.float32 if np.can_cast(x.dtype, np.float32) else np.float64)
    if not np.isfinite(x).all():
        raise ValueError("X holds NaN or infinity; fill the gaps of signals and images first")
    x += 0.0  # −0 is 0.
    return torch.from_numpy(x)


def _checked_shape(x: Tensor) -> list[int]:
    if x.dim() > 4 or x.numel() == 0:
        raise ValueError(
            "X must be signals [n, channels, time] or images [n, channels, height, width], "
            f"with no axis empty; got {list(x.shape)}"
        )
    if x.shape[-1] <= _FEW_CHANNELS < x.shape[1]:
        warn_caller(
            f"X is {list(x.shape)}, and is read as {x.shape[1]} channels. "
            "If its last axis holds the channels, pass np.moveaxis(X, -1, 1)"
        )
    return list(x.shape[1:])
