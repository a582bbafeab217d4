"""The fitted density: its values, its draws, and its exact marginals and conditionals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.inputs import in_chunks, is_concrete
from hdtorch._core.state.roles import Roles
from hdtorch._module import Module
from hdtorch.auto.mixtures import splines
from hdtorch.auto.mixtures.splines import Maps

# A cluster's normal comes at these multiples of its covariance, which give it heavy tails.
SPREADS = (0.3, 0.55, 1.0, 1.8, 4.0, 16.0)
_CHUNK = 1 << 19  # Rows times columns times clusters, in eager mode.

_UNBOUNDED = ("bounds", "log_weights", "log_gaps", "log_symbols")


class ColumnGrid(NamedTuple):
    """Where the table's N numbers and C categories stand, and what the clusters share of them."""

    numbers: Tensor  # [N]
    flagged: Tensor  # The places among them of those that training saw missing.
    symbols: Tensor  # [C]
    levels: Tensor  # The codes that each has.
    origins: Tensor  # Of each number's knots and bounds, [N].
    knots: Tensor  # [N, G]
    reach: Tensor  # [N]
    bounds: Tensor  # [2, N]


class Clusters(NamedTuple):
    """K clusters. All but the logs of the weights come with the clusters along their last axis."""

    log_weights: Tensor  # For each of `SPREADS`, [S, K].
    scores: Tensor  # At the knots, [N, G, K].
    means: Tensor  # Of the scores, [N, K].
    covariances: Tensor  # [N, N, K]
    log_gaps: Tensor  # That a number is there, and that it is missing, [2, N, K].
    log_symbols: Tensor  # Of each code of each category in turn, [Σ levels, K].


class JointDensity(Module):
    """p(x) = Σₖ wₖ · Πⱼ pₖⱼ(category j) · Πⱼ zₖⱼ′(number j) · N(zₖ; meanₖ, covarianceₖ).

    zₖⱼ maps a number to its normal score within cluster k. So each cluster is a product of
    one-column densities, coupled by the correlation of those scores. NaN marks a missing number,
    and such a row scores p(the rest, this one missing).
    """

    _has_header = False
    _roles = Roles(
        constant=("numbers", "flagged", "symbols", "levels", "starts", *_UNBOUNDED),
        unbounded=_UNBOUNDED,
    )
    numbers: Tensor
    flagged: Tensor
    symbols: Tensor
    levels: Tensor
    origins: Tensor
    knots: Tensor
    reach: Tensor
    bounds: Tensor
    log_weights: Tensor
    scores: Tensor
    means: Tensor
    covariances: Tensor
    log_gaps: Tensor
    log_symbols: Tensor
    spreads: Tensor
    precisions: Tensor  # [K, N, N]
    log_sizes: Tensor  # Of the covariances' determinants.
    starts: Tensor  # Of each category's codes.

    def __init__(self, layout: ColumnGrid, clusters: Clusters) -> None:
        super().__init__()
        factors = torch.linalg.cholesky(clusters.covariances.permute(2, 0, 1))
        derived = {
            "spreads": factors.new_tensor(SPREADS),
            "precisions": torch.cholesky_inverse(factors),
            "log_sizes": 2 * factors.diagonal(dim1=1, dim2=2).log().sum(1),
            "starts": layout.levels.cumsum(0) - layout.levels,
        }
        for name, value in (layout._asdict() | clusters._asdict() | derived).items():
            value = value.clone(memory_format=torch.contiguous_format)
            if name in self._roles.constant:
                self._set_constants(**{name: value})
            else:
                self.register_buffer(name, value)
        self.width = len(layout.numbers) + len(layout.symbols)
        self.has_numbers, self.has_symbols = len(layout.numbers) > 0, len(layout.symbols) > 0
        self.gaps = len(layout.flagged)
        self.eval()

    def forward(self, x: Tensor) -> Tensor:
        return self.log_prob(x).exp()

    @torch.jit.export
    def log_prob(self, x: Tensor) -> Tensor:
        if x.dim() != 2 or (not torch.jit.is_tracing() and x.shape[1] != self.width):
            raise ValueError(f"x must be rows of {self.width} columns, as to_tensor makes them")
        x = x.to(self.knots.dtype)
        if not torch.jit.is_scripting():
            size = (self.width + self.gaps**2 + len(SPREADS)) * self.log_weights.shape[1]
            return in_chunks(self._log_prob, x, max(_CHUNK // size, 64))
        return self._log_prob(x)

    def _log_prob(self, x: Tensor) -> Tensor:
        terms = self.log_terms(x).flatten(1)
        most = terms.amax(1, keepdim=True).clamp(min=-1e30)
        return (terms - most).exp().sum(1).log() + most.squeeze(1)

    def log_terms(self, x: Tensor) -> Tensor:
        """Each cluster's part of p(x) at each spread, [n, S, K]."""
        terms = self.log_weights.unsqueeze(0) + torch.zeros_like(x[:, :1]).unsqueeze(2)
        if self.has_symbols:
            codes = x.index_select(1, self.symbols)
            is_known = (codes >= 0) & (codes < self.levels) & (codes == codes.floor())
            places = torch.where(is_known, codes, torch.zeros_like(codes)).long() + self.starts
            logs = self.log_symbols[places].masked_fill(~is_known.unsqueeze(2), -math.inf)
            terms = terms + logs.sum(1, keepdim=True)
        if self.has_numbers:
            terms = terms + self._of_numbers(x.index_select(1, self.numbers))
        return terms

    def _of_numbers(self, values: Tensor) -> Tensor:
        missing, (low, high) = values.isnan(), self.bounds.unbind()
        is_outside = ((values < low) | (values > high)).any(1)
        apart, slopes = self._scored(values)
        gaps = missing.unsqueeze(2)
        apart = apart.masked_fill(gaps, 0.0).permute(2, 0, 1)
        logs = torch.where(gaps, self.log_gaps[1], self.log_gaps[0] + slopes).sum(1)
        pulls = apart @ self.precisions
        squares, sizes = (pulls * apart).sum(2), self.log_sizes.unsqueeze(1)
        if self.gaps > 0:
            less, more = self._integrated(pulls, missing)
            squares, sizes = squares - less, sizes + more
        counts, spreads = (~missing).sum(1).reshape(-1, 1, 1), self.spreads.unsqueeze(1)
        normals = squares.t().unsqueeze(1) / spreads + counts * (2 * math.pi * spreads).log()
        logs = (logs - sizes.t() / 2).masked_fill(is_outside.unsqueeze(1), -math.inf)
        return logs.unsqueeze(1) - normals / 2

    def _scored(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The scores less their means, and the logs of their slopes. Next to a bound, where a
        score would run to infinity, the density is that at the second knot."""
        low, high = self.bounds.unbind()
        values = torch.where(values.isnan(), self.origins, values) - self.origins
        values = torch.where(low.isinf(), values, values.maximum(self.knots[:, 1]))
        values = torch.where(high.isinf(), values, values.minimum(self.knots[:, -2]))
        maps = Maps(self.knots, self.scores, self.reach)
        scores, slopes = splines.forward(maps, values, self._portable)
        return scores - self.means, slopes

    def _integrated(self, pulls: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
        """Takes missing numbers out of each normal, one by one: what that takes from its squared
        distance, and adds to its log determinant. Of the other numbers, only a cluster with no
        correlations allows any to be missing."""
        flagged = self.flagged
        if not torch.jit.is_scripting():
            if is_concrete(missing):
                flagged = flagged[missing[:, flagged].any(0)]
        less, more = torch.zeros_like(pulls[:, :, 0]), torch.zeros_like(pulls[:, :, 0])
        pulls, missing = pulls.index_select(2, flagged), missing.index_select(1, flagged)
        among = self.precisions.index_select(1, flagged).index_select(2, flagged).unsqueeze(1)
        for j in range(flagged.shape[0]):
            own, pull, others = among[:, :, 0, 0], pulls[:, :, 0], among[:, :, 1:, 0]
            rate = missing[:, j] / own
            less, more = less + rate * pull * pull, more + missing[:, j] * own.log()
            taken = others * rate.unsqueeze(2)
            pulls = pulls[:, :, 1:] - taken * pull.unsqueeze(2)
            among = among[:, :, 1:, 1:] - taken.unsqueeze(3) * others.unsqueeze(2)
        return less, more

    def parts(self) -> tuple[ColumnGrid, Clusters]:
        layout = ColumnGrid(*(getattr(self, name) for name in ColumnGrid._fields))
        return layout, Clusters(*(getattr(self, name) for name in Clusters._fields))

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        """Only a number that training saw missing is ever missing in a draw."""
        x, count = self.knots.new_zeros(n, self.width), self.log_weights.shape[1]
        if n == 0:
            return x
        drawn = self.log_weights.exp().flatten().multinomial(n, True, generator=generator)
        maps, (low, high) = Maps(self.knots, self.scores, self.reach), self.bounds
        rates = torch.zeros_like(self.means)
        rates[self.flagged] = self.log_gaps[1, self.flagged].exp()
        for k in (drawn % count).unique().tolist():
            rows = (drawn % count == k).nonzero()
            noise = torch.randn(len(rows), len(self.numbers), generator=generator).to(x)
            noise = noise * self.spreads[drawn[rows] // count].sqrt()
            scores = self.means[:, k] + noise @ torch.linalg.cholesky(self.covariances[:, :, k]).T
            values = (splines.inverse(maps, scores, k) + self.origins).clamp(low, high)
            gaps = torch.rand(values.shape, generator=generator) < rates[:, k]
            x[rows, self.numbers] = values.masked_fill(gaps, torch.nan)
            for j, logs in zip(self.symbols, self.log_symbols[:, k].split(self.levels.tolist())):
                codes = logs.exp().multinomial(len(rows), True, generator=generator)
                x[rows[:, 0], j] = codes.to(x)
        return x

    def marginal(self, keep: Sequence[int]) -> "JointDensity":
        """Of those columns, in that order."""
        return JointDensity(*_narrowed(*self.parts(), keep))

    def condition(self, given: Sequence[int], values: Tensor) -> "JointDensity":
        """Of the other columns. Each cluster is weighed by the evidence, and narrowed."""
        evidence = self.marginal(given).log_terms(values[None])[0]
        if not evidence.isfinite().any():
            raise ValueError("values lie outside the bounds, where there is no density")
        row = values.new_full((self.width,), torch.nan).index_copy(0, torch.tensor(given), values)
        numbers, (layout, clusters) = row[self.numbers], self.parts()
        known, covariances = ~numbers.isnan(), self.covariances.permute(2, 0, 1)
        if known.any():
            apart, across = self._scored(numbers[None])[0][0, known], covariances[:, known]
            gains = torch.linalg.solve(across[:, :, known], across)
            means = self.means + torch.einsum("jk,kji->ik", apart, gains)
            left = covariances - across.mT @ gains
            left = (left + left.mT).permute(1, 2, 0) / 2
            clusters = clusters._replace(means=means, covariances=left)
        log_weights = evidence - evidence.flatten().logsumexp(0)
        free = [j for j in range(self.width) if j not in given]
        return JointDensity(*_narrowed(layout, clusters._replace(log_weights=log_weights), free))


def _narrowed(
    layout: ColumnGrid, clusters: Clusters, keep: Sequence[int]
) -> tuple[ColumnGrid, Clusters]:
    places = torch.full((len(layout.numbers) + len(layout.symbols),), -1)
    places[list(keep)] = torch.arange(len(keep))
    numbers, symbols = places[layout.numbers] >= 0, places[layout.symbols] >= 0
    flagged = (numbers.cumsum(0) - 1)[layout.flagged[numbers[layout.flagged]]]
    return ColumnGrid(
        places[layout.numbers[numbers]],
        flagged,
        places[layout.symbols[symbols]],
        layout.levels[symbols],
        layout.origins[numbers],
        layout.knots[numbers],
        layout.reach[numbers],
        layout.bounds[:, numbers],
    ), Clusters(
        clusters.log_weights,
        clusters.scores[numbers],
        clusters.means[numbers],
        clusters.covariances[numbers][:, numbers],
        clusters.log_gaps[:, numbers],
        clusters.log_symbols[symbols.repeat_interleave(layout.levels)],
    )
