"""An approximate inverse of a ridge problem's Hessian, from a sample of its rows."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from hdtorch._core.modes import may_round_products
from hdtorch.solvers.dual import gram_matrix
from hdtorch.solvers.factor import shifted_factor
from hdtorch.solvers.problem import Block, merged, narrowed, score, targets, weighted_sum

# The sample misses some directions that the other rows fix. A larger α keeps those from getting
# steps that are far too long; this factor took the fewest steps on five real tables.
_ALPHA_FACTOR = 4.0
# Judgements, as shares of a row's squared norm. Below the first, Woodbury's identity cancels too
# much. From the second up, float32 is precise enough.
_LEAST_ALPHA, _SINGLE_ALPHA = 1e-9, 1e-4


class Preconditioner:
    """(Xᵀ X / D + μI)⁻¹ for the sample X, up to a factor, by Woodbury's identity.

    It takes the sample's Gram matrix by popcounts, and so its cost does not grow with the other
    rows. The intercept is one more component, with a prior as wide as all the others together.

    Args:
        blocks: All the rows.
        weights: Each row's share of the Hessian. The heaviest are likeliest to be drawn.
        size: Of the sample.
    """

    def __init__(self, blocks: Sequence[Block], weights: Tensor, size: int) -> None:
        # Weighted sampling without replacement: the largest keys w / Exp(1) are drawn.
        generator = torch.Generator().manual_seed(0)
        draws = torch.rand(len(weights), generator=generator, dtype=torch.float32, device="cpu")
        keys = weights / -draws.to(weights).clamp(min=1e-12).log()
        drawn = torch.zeros_like(keys, dtype=torch.bool)
        drawn[keys.topk(min(size, max(int(keys.count_nonzero()), 1))).indices] = True
        sizes = [len(block) for block in blocks]
        pieces = zip(blocks, weights.split(sizes), drawn.split(sizes))
        self.sample = list(merged((replace(b, w=w)[d] for b, w, d in pieces if d.any()), 1 << 28))
        _, w, self.u = targets(self.sample)
        self.root = w.sqrt()[:, None]
        self._compute_gram(is_rough=True)

    @torch.no_grad()
    def _compute_gram(self, is_rough: bool) -> None:
        gram = gram_matrix(self.sample, is_rough)
        self.prior = float(gram.diagonal().mean()) or 1.0  # The intercept's variance.
        gram.addr_(self.u, self.u, alpha=self.prior).mul_(self.root).mul_(self.root.T)
        self.unit = float(gram.diagonal().mean()) or 1.0
        is_single = is_rough and not may_round_products(gram.device.type)
        self.gram = gram.div_(self.unit).to(torch.float32 if is_single else torch.float64)
        self.alpha, self.factor, self.is_rough = -1.0, self.gram, is_rough

    def precision(self, alpha: float) -> torch.dtype:
        """The dtype that products with the rows need at this α."""
        return torch.float32 if alpha >= _SINGLE_ALPHA * self.unit else torch.float64

    def __call__(self, vectors: Tensor, intercept: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
        """From a gradient in M [k, D] and b [k] to a direction in them."""
        dtype = self.precision(alpha)
        if self.is_rough and dtype == torch.float64:
            self._compute_gram(is_rough=False)
        if alpha != self.alpha:
            shift = max(_ALPHA_FACTOR * alpha / self.unit, _LEAST_ALPHA)
            self.alpha, self.factor = alpha, shifted_factor(self.gram, shift)[0]
        scores = score(self.sample, vectors, dtype) + self.prior * self.u[:, None] * intercept
        narrow, scales = narrowed(self.root * scores, 0, self.factor.dtype)
        half = torch.linalg.solve_triangular(self.factor, narrow, upper=False)
        c = torch.linalg.solve_triangular(self.factor.T, half, upper=True)
        c = c * scales * (self.root / self.unit)
        return vectors - weighted_sum(self.sample, c, dtype), self.prior * (intercept - self.u @ c)
