"""From observations to a kernel: for the columns of a table, or among a few given encoders.

It runs on the CPU, in steps too small for a GPU.
"""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import dims, trend, warps
from hdtorch.auto.tuning.details import CandidateColumn
from hdtorch.auto.tuning.encoding import Encoding
from hdtorch.auto.tuning.holdout import ExactFolds
from hdtorch.auto.tuning.kernels import Component, Gaussian, Kernel, Lines, Triangles
from hdtorch.auto.tuning.likelihood import MOST_TRIANGLES, LikelihoodSearch
from hdtorch.auto.tuning.rarity import Rarity
from hdtorch.auto.tuning.scaler import Scaler
from hdtorch.auto.tuning.selection import least_error
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.points import Points
from hdtorch.models.fitting.classifier import by_class, signed
from hdtorch.solvers import dual
from hdtorch.solvers.products import gram

# The prior on length scales is narrower for labels. The likelihood takes them for normal, and so is
# too sure of what they show. Both widths are judgements.
_PRIOR_FOR_NUMBERS, _PRIOR_FOR_LABELS = 2.8, 0.8
# With many numbers and flags, luck would set some length scales, so it is at most this wide. That
# lowered the error on training rows of ames and of a linear problem, and raised Friedman's by 1%.
_PRIOR_FOR_MANY = 1.0
# One length scale for all columns of a wide table. These were set on held-out speakers of ISOLET's
# training set: the rows compared, the scales in radii of the data, and the log noise.
_COMPARED, _RADII, _LOG_NOISE = 1500, (0.7, 1.0, 1.5), -4.0
# The rest are judgements. With fewer rows or more repeats, no such term is tried.
_LEAST_ROWS, _MOST_REPEATS = 10, 1.5
# As a hedge it has this share of the tuned variance, which falls beyond so many observations.
_HEDGE, _FEW, _HEDGE_DIM = 0.5, 400, 1024
# For few rows of rare classes: the weight of the prior in a second tuning; each hedge's variance
# over a tuning's, which falls beyond so many rare rows; and α, where such a row has weight 1. They
# were judged with the constants of rarity.py.
_STRONG_PRIOR, _RARE_HEDGE, _FEW_RARE, _RARE_ALPHA = 4.0, 1.5, 30, 0.3
# The trends' prior variance over the target's, and the least share that they are taken to leave.
_TREND, _LEAST_LEFT = 1.0, 1e-4
# For given encoders: the rows compared, the standard errors by which the first must be beaten, and
# the least α that a search on all the rows starts from.
_ENCODED, _MARGIN, _LEAST_ALPHA = 800, 1.5, 1e-3


class Tuned(NamedTuple):
    kernel: Kernel
    scaler: nn.Module
    data: Observations  # With x as the scaler gives it.
    numbers: int = 0  # How many of the first columns the size of an error may depend on.
    columns: Sequence[CandidateColumn] = ()  # Those in which many rows may show further terms.
    rarity: Rarity | None = None  # If the rare rows are few.


@dataclass
class TableSearch:
    """Tunes a sum of kernels on the columns of a table."""

    dim: int | None
    generator: torch.Generator
    bipolar: bool = False

    def for_target(self, data: Observations) -> tuple[Tuned, warps.Warp]:
        """For one numeric target [n], with the warp under which it is best modelled."""
        if effects := trend.find(data):
            return self._with_trends(data, effects)
        scaler, data = _scaled(data)
        search = self._search(_PRIOR_FOR_NUMBERS, scaler)
        kernel = search.sketch(warps.candidates(data)[0].applied(data), scaler.layout)
        warp = warps.choose(kernel, data, self.generator)
        search.refine(kernel, warp.applied(data))
        return self._tuned(kernel, scaler, data), warp

    def for_values(self, data: Observations) -> Tuned:
        """For targets [n, k] that will be fitted as they are.

        The further term lowered the error on held-out training rows of the yacht and energy sets.
        """
        scaler, data = _scaled(data)
        search = self._search(_PRIOR_FOR_NUMBERS, scaler)
        kernel = search.sketch(data, scaler.layout, with_signs=not self.bipolar)
        search.refine(kernel, data)
        return self._tuned(kernel, scaler, data)

    def for_classes(self, data: Observations, classes: int) -> Tuned:
        scaler, data = _scaled(data, with_codes=len(data) > dims.MOST_EXACT_LABELS)
        search = self._search(_PRIOR_FOR_LABELS, scaler)
        is_distinct = data.count <= _MOST_REPEATS * len(data)
        rarity, layout = Rarity.of(data) if is_distinct else None, scaler.layout

        def tuned(search: LikelihoodSearch) -> Kernel:
            some = rarity.to_tune(data, self.generator) if rarity else data
            signs = _signs(some, classes)
            kernel = search.sketch(signs, layout)
            search.refine(kernel, signs)
            return kernel

        kernel = tuned(search)
        if rarity and rarity.are_few:
            kernels = kernel, tuned(replace(search, prior_weight=_STRONG_PRIOR))
            kernel = self._averaged(kernels, search.smooth, data, layout.numbers, rarity.others)
            return self._tuned(kernel, scaler, data)._replace(columns=(), rarity=rarity)
        if len(data) >= _LEAST_ROWS and is_distinct:
            # Flags for categories make no table wide.
            if len(scaler.numbers) > MOST_TRIANGLES and not layout.symbols and not layout.texts:
                kernel = self._simplified(
                    kernel, search.smooth, _signs(data, classes), layout.numbers
                )
            if len(data) <= dims.MOST_EXACT:
                kernel = self._hedged(kernel, search.smooth, data, layout.numbers)
        return self._tuned(kernel, scaler, data)

    def _with_trends(
        self, data: Observations, effects: dict[int, Tensor]
    ) -> tuple[Tuned, warps.Warp]:
        """Tunes a kernel to what the trends leave, and adds a term for them."""
        scaler, data = _scaled(data, effects)
        search = self._search(_PRIOR_FOR_NUMBERS, scaler)
        warp = warps.Warp.of(data, warps.PLAIN)
        left = replace(data, y=(warp(data.y) - sum(effects.values()))[:, None])
        search.refine(kernel := search.sketch(left, scaler.layout), left)
        columns = torch.isin(scaler.numbers, torch.tensor(list(effects))).nonzero()[:, 0]
        lines = Lines.of(columns, variance=_TREND / max(float(left.y.var()), _LEAST_LEFT))
        lines.dim = len(columns)
        if self.dim:
            dims.fill(kernel.components, max(self.dim - lines.dim, len(kernel.components)))
        kernel.components.append(lines)
        return self._tuned(kernel, scaler, data), warp

    def _search(self, prior_width: float, scaler: Scaler) -> LikelihoodSearch:
        if scaler.layout.numbers > MOST_TRIANGLES:
            prior_width = min(prior_width, _PRIOR_FOR_MANY)
        return LikelihoodSearch(self.dim, self.bipolar, prior_width, self.generator)

    def _tuned(self, kernel: Kernel, scaler: Scaler, data: Observations) -> Tuned:
        """Ranks the table's columns by how fast the kernel changes along them."""
        layout, relevance = scaler.layout, kernel.relevance(scaler.layout.width)
        ranked = sorted(layout.features, key=lambda f: -float(relevance[list(f.inputs)].norm()))
        columns = [CandidateColumn(feature.place, feature.is_code) for feature in ranked]
        return Tuned(kernel, scaler, data, layout.numbers, [] if self.dim else columns)

    def _simplified(
        self, tuned: Kernel, smooth: type[Gaussian], data: Observations, width: int
    ) -> Kernel:
        """One length scale for the first `width` columns, unless `tuned` makes fewer mistakes.

        On wide rows the likelihood spends hundreds of length scales on the targets of classes that
        were never in contention. That makes the kernel rough and costly, and no more accurate.
        """
        size = self.dim or (dims.of_bits if self.bipolar else dims.of_one_gaussian)(len(data))
        data = data[data.pick(_COMPARED, self.generator)]
        x, kernels = data.x[:, :width], []
        # The columns count by their spreads, or by their ranges.
        for units in (torch.ones_like(x[0]), (x.amax(0) - x.amin(0)).clamp(min=1.0)):
            for scales in (units * _radius(x / units) * radii for radii in _RADII):
                term = smooth.of(torch.arange(width), 1.0, scales.tolist())
                term.demand = term.dim = size
                kernels.append(Kernel([term], x.new_tensor(_LOG_NOISE)))
        errors = [_mistakes(kernel, data) for kernel in kernels]
        best = least_error(errors, data.shares, data.count)
        # The tuned kernel has seen these rows, so it must win by three standard errors.
        pair = errors[best], _mistakes(tuned, data)
        return tuned if least_error(pair, data.shares, data.count, margin=3) else kernels[best]

    def _hedged(
        self, tuned: Kernel, smooth: type[Gaussian], data: Observations, width: int
    ) -> Kernel:
        """Adds a term with one length scale, since few labels leave open which columns count."""
        share, radius = _HEDGE * min(_FEW / data.count, 1.0), float(_radius(data.x[:, :width]))
        term = smooth.of(torch.arange(width), share * tuned.variance, [radius] * width)
        term.dim = _HEDGE_DIM * (8 if self.bipolar else 1)
        terms = [*tuned.components, term]
        if self.dim:
            dims.allot(terms, len(data), self.dim)
        return Kernel(terms, tuned.log_noise + math.log1p(share) / 2)

    def _averaged(
        self,
        tuned: Sequence[Kernel],
        smooth: type[Gaussian],
        data: Observations,
        width: int,
        rare: int,
    ) -> Kernel:
        """For few rare rows, on which a tuning is mostly luck: several tunings, and two hedges.

        One hedge has a single length scale, and the other is nearly additive.
        """
        terms = [
            replace(c, logs=torch.cat([c.logs[:1] - math.log(kernel.variance), c.log_scales]))
            for kernel in tuned
            for c in kernel.components
        ]
        variance, columns = _RARE_HEDGE * min(_FEW_RARE / rare, 1.0), torch.arange(width)
        hedges = [
            smooth.of(columns, variance, [float(_radius(data.x[:, :width]))] * width),
            Triangles.of(columns, variance, [2.0 * width] * width),
        ]
        for term in hedges:
            term.dim = _HEDGE_DIM * (8 if term.is_packed else 2)
        kernel = Kernel(terms + hedges, data.x.new_zeros(()))
        if self.dim:
            dims.allot(kernel.components, len(data), self.dim)
        kernel.log_noise.fill_(math.log(_RARE_ALPHA * kernel.variance))
        return kernel


def _scaled(
    data: Observations, straight: Container[int] = (), with_codes: bool = False
) -> tuple[Scaler, Observations]:
    """A fit by conjugate gradients looks for details, and needs the codes of all categories."""
    scaler = Scaler(data, with_codes or len(data) > dims.MOST_EXACT, straight)
    return scaler, replace(data, x=torch.cat([scaler(rows) for rows in data.x.split(1 << 16)]))


def _signs(data: Observations, classes: int) -> Observations:
    return replace(data, y=signed(data.one_hot(classes)))


def _radius(x: Tensor) -> Tensor:
    return x.var(0).sum().sqrt().clamp(min=1e-9)


def _mistakes(kernel: Kernel, data: Observations) -> Tensor:
    """1 for each row that is misclassified when left out. The squared error breaks ties."""
    y, residuals = data.y, kernel.residuals(data.x, data.y, data.weights, data.groups)
    guesses, truth = (by_class(t, y.shape[1] == 1).argmax(1) for t in (y - residuals, y))
    return (guesses != truth) + 1e-9 * residuals.square().sum(1)


@dataclass
class _Given(Component):
    """The kernel of an encoder that reads all of x. It has no closed form."""

    given: Encoder | None = None

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        left = Points(self.encoder(), a, normalized=False).encoded()
        return gram(left, left if b is a else Points(self.encoder(), b, normalized=False).encoded())

    def encoder(self, seed: int = 0) -> Encoder:
        assert self.given is not None
        return self.given


@dataclass
class EncoderSearch:
    """Picks one of a few encoders of signals, images or graphs. The first is the usual one."""

    encoders: Sequence[Encoder]
    generator: torch.Generator

    def for_target(self, data: Observations) -> tuple[Tuned, warps.Warp]:
        kernel = self._best(warps.candidates(data)[0].applied(data))
        return Tuned(kernel, nn.Identity(), data), warps.choose(kernel, data, self.generator)

    def for_classes(self, data: Observations, classes: int) -> Tuned:
        kernel = self._best(_signs(data, classes))
        return Tuned(kernel, nn.Identity(), data)

    def _best(self, data: Observations) -> Kernel:
        """By squared leave-one-out errors on targets [n, k], each encoder at its best α."""
        data, kernels, errors = data[data.pick(_ENCODED, self.generator)], [], []
        for encoder in self.encoders:
            term = _Given.of(torch.arange(0), 1.0, given=encoder)
            term.demand = term.dim = encoder.dim  # So an exact fit searches for α anew.
            kernels.append(kernel := Kernel([term], data.y.new_zeros(())))
            encoding = Encoding(kernel, data, 0, torch.device("cpu"), dtype=torch.float64)
            blocks = encoding.blocks(data.y, data.weights)
            found = (system := dual.System(blocks)).solve(None, len(data))
            assert found.left_out is not None
            kernel.log_noise.fill_(math.log(max(found.alpha, _LEAST_ALPHA)))
            unseen, squares = data, (found.left_out.predictions - data.y).square().sum(1)
            if data.is_dependent:
                folds = ExactFolds(system, data, torch.Generator().manual_seed(0))
                unseen, (_, squares) = folds.unseen, folds.search(data.y, kernel.alpha)
            errors.append(squares)
        return kernels[least_error(errors, unseen.shares, unseen.count, _MARGIN)]
