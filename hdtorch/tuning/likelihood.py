"""Tunes a sum of kernels by the marginal likelihood of small blocks of rows.

A block is either drawn at random, which shows long-range structure, or is one row's
neighbourhood, which shows short-range structure at the density of the whole data. So the cost
does not grow with the number of rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hdtorch._progress import progress
from hdtorch.encoders.stack import StackEncoder
from hdtorch.tables.observations import Observations
from hdtorch.tuning import dims
from hdtorch.tuning.adam import Adam
from hdtorch.tuning.kernels import Component, Gaussian, Grams, Symbols, Triangles

_BLOCK, _STEPS = 384, 120
_FEW_OBSERVATIONS = 50  # These get a third of the steps.
_RATES = (0.25, 0.15)  # Of Adam, before and after the terms are pruned.
MOST_TRIANGLES = 32  # Columns in a product. Of more, the Gaussian kernel picks the most relevant.
_MOST_ROWS = 200_000  # That blocks are drawn from.
_GRAM_LENGTHS = (2, 3, 5)
_FIRST_NOISE = 0.05  # The variance that the search starts from.
_PRIOR_SPREAD = 2.0  # Of the log length scales of one term, around their mean.
_FREEDOM_GROWTH = 0.75  # The degrees of freedom of all rows over a block's: their ratio to this.
_DEMAND_RATE = 0.2  # The share of the newest block in the running mean of a term's demand.
_LEAST_GAIN = 5e-4  # In nats a target, for which a term is kept.


@dataclass
class Kernel:
    """Σ varianceᵢ kᵢ, and the variance of the noise, for standardised targets."""

    components: list[Component]
    log_noise: Tensor

    @property
    def variance(self) -> float:
        return sum(component.variance for component in self.components)

    @property
    def alpha(self) -> float:
        return float(self.log_noise.exp()) / self.variance

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """Scaled to 1 on the diagonal."""
        first, *rest = (
            c.between(a, b).double() * (c.variance / self.variance) for c in self.components
        )
        return sum(rest, first)

    def encoder(self, width: int, seed: int) -> StackEncoder:
        members = [
            (c.encoder(seed + 1000 * i), c.columns.tolist(), c.variance / self.variance)
            for i, c in enumerate(self.components)
        ]
        return StackEncoder(members, width)


@dataclass
class _Inputs:
    """The distinct inputs. All that the likelihood needs of an input's observations is their mean,
    and how they scatter around it."""

    x: Tensor
    y: Tensor  # The weighted mean of the standardised targets, [n, k].
    w: Tensor  # The total weight.
    spare: Tensor  # The observations beyond the first.
    scatter: Tensor  # Their weighted squared distance from the mean, for one target.
    count: int  # Of the inputs that these were drawn from.

    @classmethod
    def of(cls, data: Observations, generator: torch.Generator) -> "_Inputs":
        w, count = data.weights, int(data.inputs.max()) + 1
        y = data.y - w @ data.y / w.sum()
        y = y / y.abs().max().clamp(min=1e-300)
        y = y / (w @ y.square().mean(1) / w.sum()).sqrt().clamp(min=1e-300)

        def totals(values: Tensor) -> Tensor:
            return values.new_zeros(count, *values.shape[1:]).index_add_(0, data.inputs, values)

        means = totals(w[:, None] * y) / totals(w)[:, None]
        scatter = totals(w * (y - means[data.inputs]).square().mean(1))
        some = torch.randperm(count, generator=generator)[:_MOST_ROWS]
        x = data.x[torch.searchsorted(data.inputs, some)]
        spare = totals(data.repeats) - 1
        return cls(x, means[some], totals(w)[some], spare[some], scatter[some], count)


def tune(
    data: Observations,
    symbols: Sequence[int],
    texts: Sequence[int],
    dim: int | None,
    generator: torch.Generator,
) -> Kernel:
    """Fits a kernel to scaled rows and targets [n, k].

    The rows end in a column of codes for each of `symbols`, and then in texts of these lengths.
    """
    inputs = _Inputs.of(data, generator)
    columns = torch.arange(data.x.shape[1] - len(symbols) - sum(texts))
    smooth = Gaussian.of(columns, variance=1.0, scales=[math.sqrt(len(columns))] * len(columns))
    kernel = Kernel([smooth], data.x.new_tensor(_FIRST_NOISE).log())
    for j, levels in enumerate(symbols, len(columns)):
        kernel.components.append(Symbols.of(torch.tensor([j]), variance=0.1, count=levels))
    for tokens in torch.arange(len(columns) + len(symbols), data.x.shape[1]).split(list(texts)):
        kernel.components += [Grams.of(tokens, variance=0.3, n=n) for n in _GRAM_LENGTHS]

    def ascend(steps: int, rate: float) -> None:
        dims.allot(kernel.components, len(data), dim)
        _ascend(kernel, inputs, steps, rate, generator)

    before, after = _RATES
    if len(columns) > MOST_TRIANGLES:
        ascend(_STEPS // 2, before)
        columns = smooth.log_scales.argsort(stable=True)[:MOST_TRIANGLES].sort().values
    width = len(columns)
    kernel.components.append(Triangles.of(columns, variance=0.3, scales=[3.0 * width] * width))
    if width <= MOST_TRIANGLES // 2:  # A second product, for fine detail.
        kernel.components.append(Triangles.of(columns, variance=0.03, scales=[width / 2] * width))
    steps = _STEPS if data.count > _FEW_OBSERVATIONS else _STEPS // 3
    ascend(steps // 2, before)
    _prune(kernel, inputs, generator)
    ascend(steps // 2, after)
    if dim is None:
        dims.trim(kernel.components)
    return kernel


def _block(kernel: Kernel, x: Tensor, local: bool, generator: torch.Generator) -> Tensor:
    if len(x) <= _BLOCK:
        return torch.arange(len(x))
    if not local:
        return torch.randperm(len(x), generator=generator)[:_BLOCK]
    centre = x[int(torch.randint(len(x), (), generator=generator))]
    # A column counts by its shortest length scale, within limits.
    reach = torch.zeros_like(centre)
    for c in kernel.components:
        if not isinstance(c, Symbols | Grams):
            reach[c.columns] += c.variance**0.25 * (-c.log_scales).exp().clamp(max=4.0)
    if not reach.any():
        return _block(kernel, x, False, generator)
    distances = (x - centre).square_() @ reach.square()
    return distances.topk(_BLOCK, largest=False).indices


def _factor(matrices: Sequence[Tensor], noise: Tensor) -> Tensor:
    total = torch.ones(len(noise), len(noise), dtype=torch.float64)  # The intercept's prior.
    for matrix in matrices:
        total += matrix
    # The triangles are computed in single precision.
    total.diagonal().add_(noise + 1e-6 * total[0, 0])
    while (found := torch.linalg.cholesky_ex(total)).info:
        total.diagonal().mul_(1.001)
    return found.L


def _ascend(
    kernel: Kernel, inputs: _Inputs, steps: int, rate: float, generator: torch.Generator
) -> None:
    """Adam on the negative log marginal likelihood per target, with two penalties.

    One is the encoding's own noise. A component that spends f degrees of freedom on D varying
    features inflates the error by about f / D, which keeps its length scales from growing until
    hardly a feature has an edge within the data. The other is a weak prior that pulls each length
    scale towards the others.
    """
    x, y, w, count = inputs.x, inputs.y, inputs.w, inputs.count
    adam = Adam([kernel.log_noise, *(c.logs for c in kernel.components)], MOST_TRIANGLES)
    for step in progress(range(1, steps + 1), "tune"):
        rows = _block(kernel, x, local=step % 3 != 0, generator=generator)
        size, noise = len(rows), kernel.log_noise.exp() / w[rows]
        blocks = [c.on_block(x[rows]) for c in kernel.components]
        matrices = [c.variance * k.double() for c, (k, _) in zip(kernel.components, blocks)]
        precision = torch.cholesky_inverse(_factor(matrices, noise))
        dual = precision @ y[rows]
        slope = precision.addmm(dual, dual.T, alpha=-1 / y.shape[1]) / (2 * size)
        within = inputs.spare[rows] - inputs.scatter[rows] / kernel.log_noise.exp()
        gradients = [slope.diagonal() @ noise + within.sum() / (2 * size)]
        for c, matrix, (_, pullback) in zip(kernel.components, matrices, blocks):
            freedom = float((precision * matrix).sum()) * (count / size) ** _FREEDOM_GROWTH
            c.demand += _DEMAND_RATE * (freedom / float(c.active(c.log_scales)) - c.demand)
            with torch.enable_grad():
                scales = c.log_scales.clone().requires_grad_()
                spread = (scales - scales.mean()).square().sum() / (2 * _PRIOR_SPREAD**2 * count)
                penalty = torch.log1p(freedom / (c.dim * c.active(scales))) / 2 + spread
                (pull,) = torch.autograd.grad(penalty, scales)
            in_scales = c.variance * pullback(slope) + pull
            gradients.append(torch.cat([(slope * matrix).sum()[None], in_scales]))
        adam.step(gradients, rate * min(1.0, 2 * (1 - (step - 1) / steps)))


def _prune(kernel: Kernel, inputs: _Inputs, generator: torch.Generator) -> None:
    """Drops the components that the likelihood does not miss."""
    x, y, w = inputs.x, inputs.y, inputs.w
    blocks = [
        _block(kernel, x, local=i % 2 == 0, generator=generator)
        for i in range(4 if len(x) > _BLOCK else 1)
    ]
    matrices = [
        [c.variance * c.between(x[b], x[b]).double() for c in kernel.components] for b in blocks
    ]

    def loss(kept: list[int]) -> float:
        total = 0.0
        for rows, terms in zip(blocks, matrices):
            factor = _factor([terms[i] for i in kept], kernel.log_noise.exp() / w[rows])
            whitened = torch.linalg.solve_triangular(factor, y[rows], upper=False)
            total += float(whitened.square().mean() / 2 + factor.diagonal().log().mean())
        return total / len(blocks)

    kept = list(range(len(kernel.components)))
    full = loss(kept)
    for i in sorted(kept, key=lambda i: kernel.components[i].variance):
        if len(kept) > 1 and loss(rest := [j for j in kept if j != i]) < full + _LEAST_GAIN:
            kept = rest
    kernel.components = [kernel.components[i] for i in kept]
