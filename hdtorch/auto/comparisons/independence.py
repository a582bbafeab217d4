"""The test of independence.

HSIC is the squared norm of the cross-covariance of two encodings, so each permutation costs the
product of their lengths. Here bits do not pay: a few dozen principal components of the kernel hold
more of it than hundreds of random signs.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hdtorch._core.inputs import in_chunks
from hdtorch._core.modes import without_autocast
from hdtorch._core.progress import progress
from hdtorch.auto.comparisons import kernels
from hdtorch.auto.comparisons.permutations import checked, joined, standardised, warn_if_few
from hdtorch.auto.comparisons.tables import ColumnScales, random_rows

# The constants are judgements, tried on the dependences of benchmarks/comparisons.py.
_SCALES = 3
_LANDMARKS = 256  # Rows whose kernel gives the principal components, by Nyström's method.
_LEAST_EIGENVALUE = 0.01  # Of a component that is kept, relative to the first.
# The most components of one scale fall with the rows, between these, to keep rows · components².
_FEWEST, _MOST, _BUDGET = 16, 128, 2e7
_CHUNK = 1 << 19  # Floats at a time, so that they stay in cache.


class IndependenceResult(NamedTuple):
    """What `independence_test` has found.

    Attributes:
        statistic: A soft maximum over the pairs of length scales, of each one's HSIC in standard
            deviations above its mean under permutation.
        pvalue: The share of the permutations, with the given order, whose statistic is as large.
    """

    statistic: float
    pvalue: float


@torch.no_grad()
def independence_test(
    x: Any,
    y: Any,
    *,
    permutations: int = 999,
    block: int = 1,
    generator: torch.Generator | None = None,
) -> IndependenceResult:
    """Tests whether paired rows are independent, against any kind of dependence.

    It joins HSIC (Gretton et al., 2005) at three length scales for each side by a soft maximum.
    No matrix of all pairs of rows is built, but a million rows take minutes.

    Args:
        x: [n] or [n, ...], or a frame. Columns may have any units, and may hold texts.
        y: n rows too, with columns of their own. They are paired with those of x by position.
        permutations: How many to draw. The least p-value is 1 / (permutations + 1).
        block: For time series: runs of this many consecutive rows are permuted whole. Make it
            several times as long as the rows' correlation lasts.
        generator: For a repeatable result, on the CPU.

    Returns:
        The `statistic` and the `pvalue`.

    >>> x = torch.linspace(-1, 1, 100)
    >>> independence_test(x, x**2).pvalue  # Their correlation is zero.
    0.001
    """
    count, block = checked(permutations, block)
    with without_autocast():
        a, b = (ColumnScales({name: v}, generator).rows for name, v in (("x", x), ("y", y)))
        if len(a) != len(b):
            raise ValueError(f"x and y must have as many rows, got {len(a)} and {len(b)}")
        warn_if_few(math.factorial(min(math.ceil(len(a) / block), 10)), block)
        device = b.device if a.is_cpu else a.device
        sides = [_components(rows.to(device), generator) for rows in (a, b)]
        (moved, down), (fixed, across) = sorted(sides, key=lambda side: side[0].numel())
        step, statistics = _CHUNK // (moved.shape[1] * max(fixed.shape)) + 1, []
        for first in progress(range(0, count + 1, step), "permutations"):
            orders = [
                _shuffled(len(a), block, generator) for _ in range(min(step, count + 1 - first))
            ]
            if first == 0:
                orders[0] = torch.arange(len(a), device="cpu")
            permuted = moved.index_select(0, torch.stack(orders, 1).flatten().to(device))
            products = (permuted.view(len(a), -1).T @ fixed).view(len(orders), moved.shape[1], -1)
            statistics.append((down.T @ products.square_() @ across).flatten(1))
        return IndependenceResult(*joined(standardised(torch.cat(statistics).double())))


def _components(rows: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """The centred principal components [n, R] of every scale's Gaussian kernel, side by side, and
    a matrix [R, scales] with a 1 for each one's scale."""
    landmarks = random_rows(rows, _LANDMARKS, generator)
    most = min(max(int(math.sqrt(_BUDGET / len(rows))), _FEWEST), _MOST)

    def kernel(x: Tensor, scale: float) -> Tensor:
        return torch.cdist(x, landmarks).div_(scale).square_().mul_(-0.5).clamp_(min=-40).exp_()

    def at(scale: float) -> Tensor:
        gram = kernel(landmarks, scale).double()
        values, vectors = torch.linalg.eigh(gram - gram.mean(0) - gram.mean(1, True) + gram.mean())
        kept = min(max(int((values > _LEAST_EIGENVALUE * values[-1]).sum()), 1), most)
        axes = (vectors[:, -kept:] / values[-kept:].clamp(min=1e-6).sqrt()).float()
        found = in_chunks(lambda x: kernel(x, scale) @ axes, rows, _CHUNK // _LANDMARKS)
        return found - found.mean(0)

    parts = [at(scale) for scale in kernels.length_scales(rows, 2 * _SCALES, generator)[1::2]]
    return torch.cat(parts, 1), torch.block_diag(*(p.new_ones(p.shape[1], 1) for p in parts))


def _shuffled(count: int, block: int, generator: torch.Generator | None) -> Tensor:
    """The indices of the rows, with their runs in a random order."""
    runs = torch.randperm(math.ceil(count / block), generator=generator, device="cpu")
    if block == 1:
        return runs
    rows = (block * runs[:, None] + torch.arange(min(block, count), device="cpu")).flatten()
    return rows[rows < count]
