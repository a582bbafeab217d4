"""Tunes a sum of kernels by the marginal likelihood of small blocks of rows.

A block is either drawn at random, which shows long-range structure, or is one row's
neighbourhood, which shows short-range structure at the density of the whole data. So the cost
does not grow with the number of rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import dims
from hdtorch.auto.tuning.adam import Adam
from hdtorch.auto.tuning.kernels import Component, Gaussian, Grams, Symbols, Triangles
from hdtorch.auto.tuning.scaler import ScaledColumns
from hdtorch.encoders.stack import StackEncoder

_STEPS = 120
_FEW_OBSERVATIONS = 50  # These get a third of the steps.
MOST_TRIANGLES = 32  # Columns in a product. Of more, the Gaussian kernel picks the most relevant.
_MOST_ROWS = 100_000  # That blocks are drawn from.
_MOST_COMPARED = 1500  # Rows whose texts are compared all at once, and not in each block.
_GRAM_LENGTHS = (2, 3, 5)
_FIRST_NOISE = (0.05, 0.7)  # The least and the greatest variance that the search starts from.
# Of the Cauchy prior on a term's log length scales, around their mean. The likelihood takes labels
# for normal, and so is too sure of what they show.
SPREAD_FOR_NUMBERS, SPREAD_FOR_LABELS = 2.8, 0.8
_FREEDOM_GROWTH = 0.75  # The degrees of freedom of all rows over a block's: their ratio to this.
_DEMAND_RATE = 0.2  # The share of the newest block in the running mean of a term's demand.
_SINGLE_NOISE = 1e-3  # Over the variance. From there up, a step's gradient needs only float32.
_LEAST_GAIN = 5e-4  # In nats a target, for which a term is kept.


class _Phase(NamedTuple):
    block: int  # The rows of a step.
    rate: float  # Adam's.


# Before the terms are pruned; after that; and then where there is little noise to hide detail.
_ROUGH, _FINE, _FINEST = _Phase(192, 0.25), _Phase(256, 0.15), _Phase(384, 0.15)
_LITTLE_NOISE = 0.1
# Few rows with next to no noise are limited by their tuning, which so goes on in larger blocks.
_CLEAN_ROUGH, _CLEAN_FINE, _NO_NOISE = _Phase(512, 0.25), _Phase(512, 0.15), 0.01


@dataclass
class Kernel:
    """Σ varianceᵢ kᵢ, and the variance of the noise, for standardised targets."""

    components: list[Component]
    log_noise: Tensor
    spread: float = SPREAD_FOR_NUMBERS

    @property
    def variance(self) -> float:
        return sum(component.variance for component in self.components)

    @property
    def alpha(self) -> float:
        return float(self.log_noise.exp()) / self.variance

    @property
    def settings(self) -> float:
        """About how many were tuned. A term's long length scales hardly count beside its short."""
        rates = [(-c.log_scales).exp() for c in self.components]
        return sum(1 + float(r.sum() ** 2 / r.square().sum()) for r in rates)

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """Scaled to 1 on the diagonal."""
        first, *rest = (
            c.between(a, b).double() * (c.variance / self.variance) for c in self.components
        )
        return sum(rest, first)

    def residuals(self, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """Of targets [n, k], with each row left out in turn."""
        matrix = self.between(x, x) + 1
        matrix.diagonal().add_(self.alpha / weights + 1e-4)
        precision = torch.cholesky_inverse(torch.linalg.cholesky(matrix))
        return precision @ y / precision.diagonal()[:, None]

    def reach(self, width: int) -> Tensor:
        """How much each column counts in a distance: by its length scales, within limits."""
        reach = torch.zeros(width, dtype=torch.float64)
        for c in self.components:
            if not isinstance(c, Symbols | Grams):
                reach[c.columns] += c.variance**0.25 * (-c.log_scales).exp().clamp(max=4.0)
        return reach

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


def sketch(
    data: Observations,
    layout: ScaledColumns,
    spread: float,
    dim: int | None,
    generator: torch.Generator,
) -> Kernel:
    """A rough fit of every kind of term to scaled rows and targets [n, k]."""
    inputs, columns = _Inputs.of(data, generator), torch.arange(layout.numbers)
    smooth = Gaussian.of(columns, variance=1.0, scales=[math.sqrt(len(columns))] * len(columns))
    kernel = Kernel([smooth], data.x.new_tensor(_FIRST_NOISE[0]).log(), spread)
    # From too little noise, the terms would shrink their length scales to play its part.
    left = kernel.residuals(*(t[: _ROUGH.block] for t in (inputs.x, inputs.y, inputs.w)))
    kernel.log_noise = (left.square().mean() / 2).clamp(*_FIRST_NOISE).log()
    for j, levels in layout.symbols.items():
        kernel.components.append(Symbols.of(torch.tensor([j]), variance=0.1, count=levels))
    for tokens in map(torch.tensor, layout.texts):
        kernel.components += [Grams.of(tokens, variance=0.3, n=n) for n in _GRAM_LENGTHS]

    def ascend(steps: int) -> None:
        dims.allot(kernel.components, len(data), dim)
        _ascend(kernel, inputs, steps, _ROUGH, generator)

    if len(columns) > MOST_TRIANGLES:
        ascend(_STEPS // 2)
        columns = smooth.log_scales.argsort(stable=True)[:MOST_TRIANGLES].sort().values
    width = len(columns)
    kernel.components.append(Triangles.of(columns, variance=0.3, scales=[3.0 * width] * width))
    if width <= MOST_TRIANGLES // 2:  # A second product, for fine detail.
        kernel.components.append(Triangles.of(columns, variance=0.03, scales=[width / 2] * width))
    ascend(_steps(data))
    return kernel


def refine(kernel: Kernel, data: Observations, dim: int | None, generator: torch.Generator) -> None:
    """Drops the terms that a sketch does not need, fits the others closely, and sizes them."""
    inputs = _Inputs.of(data, generator)
    is_few = _ROUGH.block < inputs.count and len(data) <= dims.MOST_EXACT
    is_clean = is_few and kernel.log_noise.exp() < _NO_NOISE
    if is_clean:
        _ascend(kernel, inputs, _steps(data) * 2 // 3, _CLEAN_ROUGH, generator)
    _prune(kernel, inputs, generator)
    dims.allot(kernel.components, len(data), dim)
    phase = _FINEST if kernel.log_noise.exp() < _LITTLE_NOISE else _FINE
    _ascend(kernel, inputs, _steps(data), _CLEAN_FINE if is_clean else phase, generator)
    for component in kernel.components:
        component.drop_idle_columns()
    if dim is None:
        dims.trim(kernel.components, len(data), data.y.shape[1])


def _steps(data: Observations) -> int:
    return (_STEPS if data.count > _FEW_OBSERVATIONS else _STEPS // 3) // 2


def _block(kernel: Kernel, x: Tensor, size: int, local: bool, generator: torch.Generator) -> Tensor:
    if len(x) <= size:
        return torch.arange(len(x))
    if not (local and (reach := kernel.reach(x.shape[1])).any()):
        return torch.randperm(len(x), generator=generator)[:size]
    centre = x[int(torch.randint(len(x), (), generator=generator))]
    distances = (x - centre).square_() @ reach.square()
    return distances.topk(size, largest=False).indices


def _factor(terms: Sequence[tuple[float, Tensor]], noise: Tensor) -> Tensor:
    """Of the covariance, from each term's variance and matrix."""
    total = noise.new_ones(len(noise), len(noise))  # The intercept's prior.
    for variance, matrix in terms:
        total.add_(matrix, alpha=variance)
    # The triangles are computed in single precision.
    total.diagonal().add_(noise + 1e-6 * total[0, 0])
    while (found := torch.linalg.cholesky_ex(total)).info:
        total.diagonal().mul_(1.001)
    return found.L


def _ascend(
    kernel: Kernel, inputs: _Inputs, steps: int, phase: _Phase, generator: torch.Generator
) -> None:
    """Adam on the negative log marginal likelihood per target, with two penalties.

    One is the encoding's own noise. A component that spends f degrees of freedom on D varying
    features inflates the error by about f / D, which keeps its length scales from growing until
    hardly a feature has an edge within the data. The other is a weak prior that pulls each length
    scale towards the others.
    """
    x, y, w, count = inputs.x, inputs.y, inputs.w, inputs.count
    adam = Adam([kernel.log_noise, *(c.logs for c in kernel.components)], MOST_TRIANGLES)
    # N-grams have nothing to tune but their variance, and take long to compare.
    fixed = [isinstance(c, Grams) and count <= _MOST_COMPARED for c in kernel.components]
    whole = [c.between(x, x) if is_fixed else None for c, is_fixed in zip(kernel.components, fixed)]
    for step in progress(range(1, steps + 1), "tune"):
        rows = _block(kernel, x, phase.block, local=step % 3 != 0, generator=generator)
        size, noise, some = len(rows), kernel.log_noise.exp() / w[rows], x.index_select(0, rows)
        is_noisy = noise.min() >= _SINGLE_NOISE * (1 + kernel.variance)
        dtype = torch.float32 if is_noisy else torch.float64
        blocks = [
            c.on_block(some, dtype) if k is None else (_among(k, rows), lambda _: x.new_zeros(1))
            for c, k in zip(kernel.components, whole)
        ]
        matrices = [k.to(dtype) for k, _ in blocks]
        terms = [(c.variance, matrix) for c, matrix in zip(kernel.components, matrices)]
        precision = torch.cholesky_inverse(_factor(terms, noise.to(dtype))).T  # Now in rows.
        dual = precision @ y[rows].to(dtype)
        slope = precision.addmm(dual, dual.T, alpha=-1 / y.shape[1]).div_(2 * size)
        within = inputs.spare[rows] - inputs.scatter[rows] / kernel.log_noise.exp()
        gradients = [slope.diagonal().double() @ noise + within.sum() / (2 * size)]
        for c, matrix, (_, pullback) in zip(kernel.components, matrices, blocks):
            freedom = c.variance * float(_dot(precision, matrix))
            freedom *= (count / size) ** _FREEDOM_GROWTH
            share, growth = c.active()
            c.demand += _DEMAND_RATE * (freedom / share - c.demand)
            crowding = -growth * freedom / (2 * (freedom + c.dim * share))
            offsets = c.log_scales - c.log_scales.mean()
            pull = 2 * offsets / (kernel.spread**2 + offsets.square()) / count
            in_scales = c.variance * pullback(slope) + crowding + pull - pull.mean()
            gradients.append(torch.cat([c.variance * _dot(slope, matrix)[None], in_scales]))
        adam.step(gradients, phase.rate * min(1.0, 2 * (1 - (step - 1) / steps)))


def _among(matrix: Tensor, rows: Tensor) -> Tensor:
    return matrix.index_select(0, rows).index_select(1, rows)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return a.flatten() @ b.flatten()


def _prune(kernel: Kernel, inputs: _Inputs, generator: torch.Generator) -> None:
    """Drops the components that the likelihood does not miss."""
    x, y, w = inputs.x, inputs.y, inputs.w
    blocks = [
        _block(kernel, x, _FINEST.block, local=i % 2 == 0, generator=generator)
        for i in range(4 if len(x) > _FINEST.block else 1)
    ]
    matrices = [
        [(c.variance, c.between(x[b], x[b]).double()) for c in kernel.components] for b in blocks
    ]

    def loss(kept: list[int], noise: float) -> float:
        total = 0.0
        for rows, terms in zip(blocks, matrices):
            factor = _factor([terms[i] for i in kept], noise / w[rows])
            whitened = torch.linalg.solve_triangular(factor, y[rows], upper=False)
            total += float(whitened.square().mean() / 2 + factor.diagonal().log().mean())
        return total / len(blocks)

    kept, noise = list(range(len(kernel.components))), float(kernel.log_noise.exp())
    full = loss(kept, noise)
    for i in sorted(kept, key=lambda i: kernel.components[i].variance):
        rest, variance = [j for j in kept if j != i], kernel.components[i].variance
        # A term may be mere noise under another name.
        noises = [noise, noise + variance] if variance < 3 * noise else [noise]
        for tried in noises if rest else ():
            if loss(rest, tried) < full + _LEAST_GAIN:
                kept, noise = rest, tried
                break
    kernel.log_noise.fill_(math.log(noise))
    kernel.components = [kernel.components[i] for i in kept]
