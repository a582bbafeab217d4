"""The training rows, as the tuner takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Field:
    """Where one feature stands in a row: a number, the code of a category, or a text."""

    start: int
    levels: int = 0  # How many codes a category has.
    tokens: int = 0  # How many columns a text fills.


@dataclass
class Observations:
    """Distinct rows, sorted so that those of one input are together.

    Each stands for `repeats` independent observations, which share its weight equally. To leave one
    out is to take that share away; with one repeat, it is to leave the row out with all its copies.
    """

    x: Tensor
    y: Tensor
    weights: Tensor  # Scaled so that the mean observation has 1.
    repeats: Tensor
    inputs: Tensor  # Equal for rows with equal x.
    fields: Sequence[Field]
    groups: Tensor | None = None  # Numbered from 0. The rows of a group are held out together.
    times: Tensor | None = None  # Ranks. Rows are held out in order, and predicted by earlier ones.

    def __post_init__(self) -> None:
        self.weights = self.weights * (self.repeats.sum() / self.weights.sum())

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor) -> "Observations":
        tensors: Any = {k: v[rows] for k, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **tensors)

    @property
    def count(self) -> float:
        """The number of independent observations."""
        return float(self.repeats.sum())

    @property
    def is_dependent(self) -> bool:
        """Whether leaving out one row at a time would be too hopeful."""
        return self.groups is not None or self.times is not None

    @property
    def shares(self) -> Tensor:
        """The weights, scaled to sum to 1."""
        return self.weights / self.count

    def one_hot(self, classes: int) -> Tensor:
        """y as [n, classes], if it holds class numbers."""
        return (self.y[:, None] == torch.arange(classes)).double()

    def pick(self, most: int, generator: torch.Generator) -> Tensor:
        """The indices of at most `most` random rows. The rows of one input stay together."""
        order = torch.randperm(int(self.inputs.max()) + 1, generator=generator)[self.inputs]
        shuffled = torch.randperm(len(self), generator=generator)
        if self.inputs.bincount().max() > most / 10:  # A few inputs would crowd out the others.
            return shuffled[:most]
        return shuffled[order[shuffled].argsort(stable=True)[:most]]
