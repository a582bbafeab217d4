"""Tunes a sum of kernels by the marginal likelihood of small blocks of rows.

A block is either drawn at random, which shows long-range structure, or is one row's
neighbourhood, which shows short-range structure at the density of the whole data. So the cost
does not grow with the number of rows.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hdtorch._core.modes import may_round_products
from hdtorch._core.progress import progress
from hdtorch.auto.gaussian_process import GaussianProcess
from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import dims
from hdtorch.auto.tuning.adam import Adam
from hdtorch.auto.tuning.kernels import (
    Component,
    FourierSigns,
    Gaussian,
    Grams,
    Kernel,
    Symbols,
    Triangles,
    no_slope,
)
from hdtorch.auto.tuning.scaler import ScaledColumns

# These are judgements that bound the time.
_STEPS, _FEW_OBSERVATIONS = 120, 50  # Of Adam. With so few observations it takes a third of them.
MOST_TRIANGLES = 32  # Columns in a product. Of more, the Gaussian kernel picks the most relevant.
_MOST_ROWS = 100_000  # From which blocks are drawn.
_MOST_COMPARED = 1500  # Rows whose texts are compared once for all, and not in each block.
# These are judgements on what suits most tables.
_GRAM_LENGTHS = (2, 3, 5)
_FIRST_NOISE = (0.05, 0.7)  # The range of the noise variance that the search starts from.
_FREEDOM_GROWTH = 0.75  # Degrees of freedom are taken to grow as this power of the rows.
_DEMAND_RATE = 0.2  # The weight of the newest block in the running mean of a term's demand.
_LEAST_GAIN = 5e-4  # In nats for each target: a term that gains less is dropped.
_SINGLE_NOISE = 1e-3  # Noise over signal from which a block's condition number suits float32.


class _Phase(NamedTuple):
    block: int  # The rows of a step.
    rate: float  # Adam's learning rate.


# Before the terms are pruned; after that; and after that where the noise variance is little.
_ROUGH, _FINE, _FINEST, _LITTLE_NOISE = _Phase(192, 0.25), _Phase(256, 0.15), _Phase(384, 0.15), 0.1
# Few rows with almost no noise get larger blocks. This was set on the energy set's training rows.
_CLEAN_ROUGH, _CLEAN_FINE, _NO_NOISE = _Phase(512, 0.25), _Phase(512, 0.15), 0.01


class _GroupEffect(Symbols):
    """A random effect for each group, so that no other term is spent on telling groups apart."""


@dataclass
class _Inputs:
    """The distinct inputs. All that the likelihood needs of an input's observations is their mean,
    and how they scatter around it."""

    x: Tensor  # With the groups, if there are any, as one more column.
    y: Tensor  # The weighted mean of the standardised targets, [n, k].
    w: Tensor  # The total weight.
    spare: Tensor  # The number of observations beyond the first.
    scatter: Tensor  # Their weighted squared distance from the mean, averaged over the outputs.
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
        x = data.x if data.groups is None else torch.column_stack([data.x, data.groups])
        x, spare = x[torch.searchsorted(data.inputs, some)], totals(data.repeats) - 1
        return cls(x, means[some], totals(w)[some], spare[some], scatter[some], count)

    @property
    def by_row(self) -> tuple[Tensor, ...]:
        return self.x, self.y, self.w, self.spare, self.scatter

    @cached_property
    def powers(self) -> Tensor:
        """x² above x, [2F, n]. A weighted distance to a row is linear in these."""
        columns = self.x.T.float()
        return torch.cat([columns.square(), columns])


@dataclass
class LikelihoodSearch:
    """`sketch` fits every kind of term roughly, and `refine` fits those that help closely.

    Both take scaled rows, with targets [n, k].
    """

    dim: int | None  # The total that the terms must share, if it is given.
    bipolar: bool  # Whether all terms must be packed.
    prior_width: float  # Of the Cauchy prior on a term's log length scales, around their mean.
    generator: torch.Generator
    prior_weight: float = 1.0

    @property
    def smooth(self) -> type[Gaussian]:
        """The kind of term that depends on Euclidean distance."""
        return FourierSigns if self.bipolar else Gaussian

    def sketch(self, data: Observations, layout: ScaledColumns, with_signs: bool = False) -> Kernel:
        """`with_signs` offers `FourierSigns` as a further term."""
        inputs, width = _Inputs.of(data, self.generator), layout.numbers
        columns = torch.arange(width)
        smooth = self.smooth.of(columns, variance=1.0, scales=[math.sqrt(width)] * width)
        kernel = Kernel([smooth], data.x.new_tensor(_FIRST_NOISE[0]).log())
        # If the noise started too low, terms would shrink their length scales to imitate it.
        residuals = kernel.residuals(*(t[: _ROUGH.block] for t in (inputs.x, inputs.y, inputs.w)))
        kernel.log_noise = (residuals.square().mean() / 2).clamp(*_FIRST_NOISE).log()
        terms = kernel.components
        for j, levels in layout.symbols.items():
            terms.append(Symbols.of(torch.tensor([j]), variance=0.1, count=levels))
        for tokens in map(torch.tensor, layout.texts):
            terms += [Grams.of(tokens, variance=0.3, n=n) for n in _GRAM_LENGTHS]
        if data.groups is not None:
            terms.append(_GroupEffect.of(torch.tensor([layout.width]), variance=0.3))
        if width > MOST_TRIANGLES:
            self._ascend(kernel, inputs, len(data), _STEPS // 2, _ROUGH)
            width = MOST_TRIANGLES
            columns = smooth.log_scales.argsort(stable=True)[:width].sort().values
        terms.append(Triangles.of(columns, variance=0.3, scales=[3.0 * width] * width))
        if with_signs:
            terms.append(FourierSigns.of(columns, variance=0.1, scales=[2 * width**0.5] * width))
        if width <= MOST_TRIANGLES // 2:  # A second product, for fine detail.
            terms.append(Triangles.of(columns, variance=0.03, scales=[width / 2] * width))
        self._ascend(kernel, inputs, len(data), _steps(data), _ROUGH)
        return kernel

    def refine(self, kernel: Kernel, data: Observations) -> None:
        """Changes the kernel in place, and sets each term's `dim`."""
        inputs, rows = _Inputs.of(data, self.generator), len(data)
        is_few = _ROUGH.block < inputs.count and rows <= dims.MOST_EXACT
        is_clean = is_few and kernel.log_noise.exp() < _NO_NOISE
        if is_clean:
            self._ascend(kernel, inputs, rows, _steps(data) * 2 // 3, _CLEAN_ROUGH)
        self._prune(kernel, inputs)
        phase = _FINEST if kernel.log_noise.exp() < _LITTLE_NOISE else _FINE
        self._ascend(kernel, inputs, rows, _steps(data), _CLEAN_FINE if is_clean else phase)
        for i, term in enumerate(kernel.components):
            term.drop_idle_columns()
            if isinstance(term, _GroupEffect):
                kernel.components[i] = self._stand_in(term, data)
        if self.dim is None:
            dims.trim(kernel.components, rows, data.y.shape[1])

    def _stand_in(self, effect: Component, data: Observations) -> Component:
        """New rows come without a group. Where x tells the groups apart, this term takes up their
        effects, which ridge would else force onto the other terms. Elsewhere it is nearly flat."""
        assert data.groups is not None
        x, width = data.x, data.x.shape[1]
        sums = x.new_zeros(int(data.groups.max()) + 1, width).index_add_(0, data.groups, x)
        means = sums[data.groups] / data.groups.bincount()[data.groups, None]
        spreads = (x - means).square().mean(0).sqrt().clamp(min=1e-3)
        scales = 4 * math.sqrt(width) * spreads  # Two rows of a group then have a kernel of 0.94.
        term = FourierSigns.of(torch.arange(width), effect.variance, scales.tolist())
        term.dim, term.demand = effect.dim, effect.demand
        return term

    def _block(self, kernel: Kernel, inputs: _Inputs, size: int, is_local: bool) -> Tensor:
        """The indices of random rows, or of a random row's nearest neighbours."""
        if len(x := inputs.x) <= size:
            return torch.arange(len(x))
        if not (is_local and (relevance := kernel.relevance(x.shape[1])).any()):
            return torch.randperm(len(x), generator=self.generator)[:size]
        centre = x[int(torch.randint(len(x), (), generator=self.generator))]
        squares = relevance.square()
        distances = torch.cat([squares, -2 * squares * centre]).float() @ inputs.powers
        return distances.topk(size, largest=False).indices

    def _ascend(
        self, kernel: Kernel, inputs: _Inputs, rows: int, steps: int, phase: _Phase
    ) -> None:
        """Adam on the negative log marginal likelihood of one block a step, with two penalties."""
        x, terms = inputs.x, kernel.components
        dims.allot(terms, rows, self.dim)
        adam = Adam([kernel.log_noise, *(c.logs for c in terms)], MOST_TRIANGLES)
        # N-grams have nothing to tune but their variance, and take long to compare.
        is_few = inputs.count <= _MOST_COMPARED
        known = [c.between(x, x) if is_few and isinstance(c, Grams) else None for c in terms]
        for step in progress(range(1, steps + 1), "tune"):
            block = self._block(kernel, inputs, phase.block, is_local=step % 3 != 0)
            some, y, w, spare, scatter = (t.index_select(0, block) for t in inputs.by_row)
            size, noise, dtype = len(block), math.exp(kernel.log_noise), _precision(kernel, w)
            parts = [
                c.on_block(some, dtype)
                if k is None
                else (k.index_select(0, block).gather(1, block.expand(size, -1)), no_slope)
                for c, k in zip(terms, known)
            ]
            matrices = [matrix.to(dtype) for matrix, _ in parts]
            process = _process(zip(terms, matrices), (noise / w).to(dtype))
            gradient = process.gradient(y.to(dtype))
            of_repeats = float(spare.sum() - scatter.sum() / noise) / (2 * size)
            gradients: list[Any] = [noise * float((gradient.diagonal() / w).sum()) + of_repeats]
            for c, matrix, (_, pullback) in zip(terms, matrices, parts):
                variance, entries = c.variance, matrix.flatten()
                freedom = variance * float(process.precision.flatten() @ entries)
                freedom *= (inputs.count / size) ** _FREEDOM_GROWTH
                in_variance = variance * float(gradient.flatten() @ entries)
                in_scales = variance * pullback(gradient).numpy()
                # A term that spends f degrees of freedom on D varying components inflates the
                # error by about f / D. This penalty keeps its length scales from growing until
                # hardly a component changes sign within the data.
                share, growth = c.varying_share()
                crowding = -growth * freedom / (2 * (freedom + c.dim * share))
                c.demand += _DEMAND_RATE * (freedom / share - c.demand)
                penalties = crowding + self._prior_gradient(c, inputs.count)
                gradients.append(np.append(in_variance, in_scales + penalties))
            adam.step(gradients, phase.rate * min(1.0, 2 * (1 - (step - 1) / steps)))

    def _prior_gradient(self, term: Component, count: int) -> np.ndarray:
        """Of a weak prior that pulls the log length scales together, shared by `count` inputs."""
        logs = term.log_scales.numpy()
        offsets = logs - logs.mean()
        prior = 2 * self.prior_weight / count * offsets / (self.prior_width**2 + offsets**2)
        return prior - prior.mean()

    def _prune(self, kernel: Kernel, inputs: _Inputs) -> None:
        """Drops the terms that the likelihood does not miss, from the least variance up."""
        x, terms, size = inputs.x, kernel.components, _FINEST.block
        count = 4 if len(x) > size else 1
        blocks = [self._block(kernel, inputs, size, is_local=i % 2 == 0) for i in range(count)]
        dtype = _precision(kernel, inputs.w)
        matrices = [[(c, c.between(x[b], x[b]).to(dtype)) for c in terms] for b in blocks]
        y, w = inputs.y.to(dtype), inputs.w.to(dtype)

        def loss(kept: list[int], noise: float) -> float:
            return sum(
                _process((pairs[i] for i in kept), noise / w[block]).loss(y[block])
                for block, pairs in zip(blocks, matrices)
            ) / len(blocks)

        kept, noise = list(range(len(terms))), float(kernel.log_noise.exp())
        full = loss(kept, noise)
        for i in sorted(kept, key=lambda i: terms[i].variance):
            rest, variance = [j for j in kept if j != i], terms[i].variance
            # A weak term may be mere noise under another name.
            noises = [noise, noise + variance] if variance < 3 * noise else [noise]
            for tried in noises if rest else ():
                if loss(rest, tried) < full + _LEAST_GAIN:
                    kept, noise = rest, tried
                    break
        kernel.log_noise.fill_(math.log(noise))
        kernel.components = [terms[i] for i in kept]


def _steps(data: Observations) -> int:
    return (_STEPS if data.count > _FEW_OBSERVATIONS else _STEPS // 3) // 2


def _precision(kernel: Kernel, w: Tensor) -> torch.dtype:
    """That a block with these weights needs."""
    is_noisy = math.exp(kernel.log_noise) / float(w.max()) >= _SINGLE_NOISE * (1 + kernel.variance)
    return torch.float32 if is_noisy and not may_round_products("cpu") else torch.float64


def _process(terms: Iterable[tuple[Component, Tensor]], noise: Tensor) -> GaussianProcess:
    """Of a block, from each term with its kernel matrix, and each row's noise variance."""
    covariance = noise.new_ones(len(noise), len(noise))  # The intercept's prior.
    for term, matrix in terms:
        covariance.add_(matrix, alpha=term.variance)
    covariance.diagonal().add_(noise + 1e-6 * covariance[0, 0])  # Triangles are in float32.
    return GaussianProcess(covariance)
