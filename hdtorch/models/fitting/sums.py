"""The statistics of a model: what it needs of its rows, in a form that adds up."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from hdtorch._core.state.roles import Names
from hdtorch.encoders.base import Encoder

S = TypeVar("S", bound="Sums")


@dataclass(frozen=True)
class Sums:
    """A frozen dataclass of tensors, which add field by field unless it says otherwise.

    Adding changes neither side, so that a fit which fails leaves the earlier sums whole.
    """

    # Large `tensors` that add elementwise. Ranks all-reduce these, and gather the rest.
    bulk: ClassVar[Names] = ()
    # Tensors of the model's state that only `recall` needs.
    spare: ClassVar[Names] = ()

    def __add__(self: S, other: S) -> S:
        theirs = other.tensors()
        return self.from_tensors({name: t + theirs[name] for name, t in self.tensors().items()})

    def tensors(self) -> dict[str, Tensor]:
        return dict(vars(self))

    @classmethod
    def from_tensors(cls: type[S], tensors: Mapping[str, Tensor]) -> S:
        return cls(**tensors)

    @classmethod
    def loaded(cls: type[S], saved: Mapping[str, Tensor]) -> S:
        """Checks and copies the tensors of a state dict."""
        for name, tensor in saved.items():
            if not tensor.isfinite().all():
                raise ValueError(f"{name} holds NaN or infinity")
        return cls.from_tensors({name: tensor.detach().clone() for name, tensor in saved.items()})

    def to(self: S, device: torch.device) -> S:
        return self.from_tensors({name: t.to(device) for name, t in self.tensors().items()})

    def compact(self: S, is_shared: bool) -> S:
        """Called after the last batch. If `is_shared` among ranks, the `bulk` must then exist."""
        return self

    @classmethod
    def recall(cls: type[S], state: Mapping[str, Tensor], encoder: Encoder) -> S | None:
        """Rebuilds the sums from a fitted model's state, or returns None if it cannot."""
        return None

    @classmethod
    def flaw(cls, state: Mapping[str, Tensor], dim: int) -> str:
        """What is wrong with the part of a state that `recall` reads; empty if nothing."""
        return ""
