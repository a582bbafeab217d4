"""One sum of encodings for each class, which the model's state holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from hdtorch._core.state.roles import Names, Roles
from hdtorch.encoders.base import Encoder
from hdtorch.models.fitting.classifier import pad_classes, union
from hdtorch.models.fitting.sums import Sums

ROLES = Roles(exact=("_sums", "_masses"), learned=("_sums", "_masses"))


@dataclass(frozen=True)
class ClassSums(Sums):
    spare: ClassVar[Names] = ("_sums",)
    classes: Tensor
    vectors: Tensor  # Σ w φ(x), or Σ w Δ(x), over each class.
    masses: Tensor  # Σ w over each class.

    @property
    def centre(self) -> Tensor:
        return self.vectors.sum(0) / self.masses.sum()

    def __add__(self, other: "ClassSums") -> "ClassSums":
        classes = union(self.classes, other.classes)
        vectors = [pad_classes(sums.vectors, sums.classes, classes) for sums in (self, other)]
        masses = [pad_classes(sums.masses, sums.classes, classes) for sums in (self, other)]
        return ClassSums(classes, torch.add(*vectors), torch.add(*masses))

    def as_state(self) -> dict[str, Tensor]:
        return {"classes_": self.classes, "_sums": self.vectors, "_masses": self.masses}

    @classmethod
    def recall(cls, state: Mapping[str, Tensor], encoder: Encoder) -> "ClassSums | None":
        has_sums = state["_sums"].numel() > 0
        return cls(state["classes_"], state["_sums"], state["_masses"]) if has_sums else None

    @classmethod
    def flaw(cls, state: Mapping[str, Tensor], dim: int) -> str:
        count = state["classes_"].numel()
        if state["_sums"].shape not in ((0,), (count, dim)):
            return "its sums do not suit its classes and dim"
        return "" if state["_masses"].shape == (count,) else "_masses is cut short"


def without_empty(scores: Tensor, masses: Tensor) -> Tensor:
    """Puts classes without rows last: their score of zero could beat negative ones."""
    return scores.masked_fill(masses == 0, -torch.inf)
