"""The training rows, as the tuner takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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

    def __post_init__(self) -> None:
        self.weights = self.weights * (self.repeats.sum() / self.weights.sum())

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor) -> "Observations":
        names = ("x", "y", "weights", "repeats", "inputs")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def count(self) -> float:
        """Of independent observations."""
        return float(self.repeats.sum())

    def pick(self, most: int, generator: torch.Generator) -> Tensor:
        """The places of at most so many rows at random. The rows of an input stay together."""
        turns = torch.randperm(int(self.inputs.max()) + 1, generator=generator)[self.inputs]
        shuffled = torch.randperm(len(self), generator=generator)
        if self.inputs.bincount().max() > most / 10:  # A few inputs would crowd out the others.
            return shuffled[:most]
        return shuffled[turns[shuffled].argsort(stable=True)[:most]]
