"""What a ridge regressor keeps of its posterior: a fixed set of draws, made when first needed."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from hdtorch._core.limits import require_memory
from hdtorch._core.modes import without_autocast
from hdtorch._core.state.key_paths import KeyPath
from hdtorch.encoders.shared.seeds import stream
from hdtorch.models.fitting.model import Model
from hdtorch.solvers.posterior import Problem

FIXED = 64  # Draws. Their standard deviation has a relative error of 1 / √(2 · 64), or 9%.


class Functions(Model):
    """Draws from a posterior, [rows, ...] -> [rows, n]. `hypervector` holds them."""


@dataclass(frozen=True)
class Draws:
    """Deviations from the mean at σ = 1, and the noise of each output."""

    vectors: Tensor  # [S, D]
    intercepts: Tensor  # [S]
    sigma: Tensor  # [k]
    noise: Tensor  # Of a row of mean weight, [k].

    @classmethod
    def loaded(cls, saved: Mapping[str, Any], dim: int, outputs: int) -> "Draws | None":
        """None if the tensors are damaged."""
        if not all(isinstance(t, Tensor) and t.is_floating_point() for t in saved.values()):
            return None
        count = saved["intercepts"].numel() if "intercepts" in saved else 0
        shapes = {"vectors": (count, dim), "intercepts": (count,)}
        shapes |= {"sigma": (outputs,), "noise": (outputs,)}
        is_complete = count and {name: t.shape for name, t in saved.items()} == shapes
        if not (is_complete and all(t.isfinite().all() for t in saved.values())):
            return None
        return cls(**{name: t.detach().clone() for name, t in saved.items()})

    def __len__(self) -> int:
        return len(self.intercepts)

    def to(self, weight: Tensor) -> "Draws":
        """To the device of a model's weight. The vectors take its dtype too."""
        rest = self.intercepts, self.sigma, self.noise
        return Draws(self.vectors.to(weight), *(t.to(weight.device, torch.float64) for t in rest))


class Posterior:
    """Draws on first use. A copy shares the problem, and a pickle holds the fixed draws alone."""

    vectors = intercepts = sigma = noise = KeyPath()  # The keys of the draws in a state dict.

    def __init__(self, source: Problem | Draws, dtype: torch.dtype) -> None:
        self.problem = source if isinstance(source, Problem) else None
        self.draws = source if isinstance(source, Draws) else None
        self.dtype = dtype

    def fixed(self) -> Draws | None:
        """The fixed draws, or None if there were too few rows to estimate the noise."""
        if self.draws is None and self.problem is not None:
            draws = self._drawn(FIXED, self.problem.history.count)
            if draws.sigma.isfinite().all():
                self.draws = draws
            else:
                self.problem = None
        return self.draws

    def take(self, count: int, seed: int | None) -> Draws:
        """The fixed draws and then further ones, or with a seed only new ones."""
        fixed = self.fixed()
        assert fixed is not None
        kept = min(count, len(fixed)) if seed is None else 0
        vectors, intercepts = fixed.vectors[:kept], fixed.intercepts[:kept]
        if kept < count:
            if self.problem is None:
                raise ValueError(
                    f"this model holds {len(fixed)} fixed draws, and no longer the rows that "
                    f"{'others' if seed is not None else count} need; lower n, or call fit"
                )
            key = -1 - self.problem.history.count if seed is None else stream(seed, "posterior")
            more = self._drawn(count - kept, key)
            vectors = torch.cat([vectors, more.vectors])
            intercepts = torch.cat([intercepts, more.intercepts])
        return replace(fixed, vectors=vectors, intercepts=intercepts)

    def _drawn(self, count: int, seed: int) -> Draws:
        assert self.problem is not None
        rows = self.problem.history
        require_memory(32.0 * count * (rows.dim + rows.held), f"{count} draws", rows.total.device)
        with torch.inference_mode(False), torch.no_grad(), without_autocast():
            (vectors, intercepts), noise = self.problem.draw(count, seed)
            return Draws(vectors.to(self.dtype).contiguous(), intercepts, *noise)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Posterior":
        clone = Posterior.__new__(Posterior)
        vars(clone).update(vars(self), draws=copy.deepcopy(self.draws, memo))
        return clone

    def __getstate__(self) -> dict[str, Any]:
        return {"draws": self.fixed(), "problem": None, "dtype": self.dtype}
