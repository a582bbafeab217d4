"""Chooses the basis by the misses at held-out points.

D grows until the equations are met, or more features stop helping. At each D the search walks
over the bandwidth, and tries to stretch the frequencies along the directions in which the solution
varies. Each try is one step from the best function so far.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from hdtorch._core.progress import progress
from hdtorch.auto.equations.bases import EncoderBasis, Waves
from hdtorch.auto.equations.collocation import Collocation, Linearised
from hdtorch.auto.equations.constraints import EquationSystem
from hdtorch.auto.equations.newton import Candidate, Iterate, gauss_newton

Start = Callable[[Tensor], Iterate]  # A first function, at any points.

# The constants are judgements, tried on the problems of benchmarks/equations.py.
MOST_WEIGHTS = 4096  # Over all outputs. A step then takes several seconds.
NEGLIGIBLE = 0.2  # The equations' miss, as a share of the weighted one of the observations.
_CHEAP_WEIGHTS = 256
_ROWS_PER_FEATURE = 2
_LEAST_GROWTH = 1.25
_FIRST_BAND, _BAND_STEP, _LEAST_BAND, _MOST_BAND = 0.5, 1.4, 0.02, 1.1
_BETTER = 0.8  # A try replaces the best if its score is under this share of the best's.
_RAPID_GAIN = 300.0  # If a larger D divides the miss by this, its spectrum needs no search.
_UNRESOLVED = 0.01  # Above this miss, a function says little about the solution.
_MOST_STEPS = 30
_RIDGES = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 0.0)  # For the user's encoder.
_MOST_STRETCH = 30.0  # The ratio between the bandwidths of two directions.


class Spectrum(NamedTuple):
    """The frequencies of a basis, for a domain that is scaled to [−1, 1] in each column."""

    dim: int
    bandwidth: float  # As a share of the most that the features and the points resolve.
    shape: Tensor  # [F, F], with a determinant of 1.


class Origin(NamedTuple):
    """The system near the function that steps begin from, and the norms of its weights."""

    near: Linearised
    norms: Tensor


class Found(NamedTuple):
    candidate: Candidate
    spectrum: Spectrum

    @property
    def score(self) -> float:
        return self.candidate.score


@dataclass(frozen=True)
class Search:
    """The bases to choose from: waves of these frequencies, or else the user's encoder."""

    frequencies: Tensor  # [MOST_WEIGHTS / 2, F]
    fixed: EncoderBasis | None = None
    most_weights: int = MOST_WEIGHTS
    tolerance: float = 1e-11  # A miss that is small enough, while features are cheap.

    def first_spectrum(self) -> Spectrum:
        width = self.frequencies.shape[1]
        shape = torch.eye(width, dtype=torch.float64, device=self.frequencies.device)
        return Spectrum(32 if width == 1 else 64, _FIRST_BAND / _BAND_STEP, shape)

    def waves(self, system: EquationSystem, spectrum: Spectrum) -> Waves:
        (low, high), width = system.box, len(spectrum.shape)
        ball = math.pi ** (width / 2) / math.gamma(width / 2 + 1)
        count = min(spectrum.dim, max(len(constraint) for constraint in system.constraints))
        nyquist = math.pi * (count / ball) ** (1 / width)
        stretch = spectrum.bandwidth * nyquist * spectrum.shape / system.half_widths
        return Waves(self.frequencies[: spectrum.dim // 2], stretch, (low + high) / 2)

    def run(self, system: EquationSystem, start: Start, spectrum: Spectrum | None = None) -> Found:
        """The best solution, from a first function and the spectrum to begin with."""
        spectrum = spectrum or self.first_spectrum()
        if self.fixed:
            return Found(self._in_encoder(system, start, self.fixed), spectrum)
        best, dim, growth, stalls = self._at_dim(system, start, spectrum), spectrum.dim, 2.0, 0
        rows = sum(len(constraint) for constraint in system.constraints)
        most = min(self.most_weights // system.outputs, 2 * rows)
        for _ in progress(itertools.count(), "solve"):
            last, dim = dim, 2 * (min(int(growth * dim), most) // 2)
            if dim < _LEAST_GROWTH * last - 2 or self._is_enough(best, dim):
                break
            is_resolved = best.candidate.near.miss(soft=False) < _UNRESOLVED or system.observations
            # Half of the new features go to more bandwidth, and half to a finer spacing.
            finer = (best.spectrum.dim / dim) ** (0.5 / len(spectrum.shape))
            bandwidth = finer * best.spectrum.bandwidth if is_resolved else _FIRST_BAND
            larger = Spectrum(dim, bandwidth, best.spectrum.shape)
            found = self._at_dim(system, best.candidate.at if best.score < 1 else start, larger)
            if not (is_resolved or system.is_linear) and found.score > best.score / 2:
                afresh = self._at_dim(system, start, spectrum._replace(dim=dim))
                found = min(found, afresh, key=lambda each: each.score)
            has_gained = found.score < (0.9 if system.observations else 0.5) * best.score
            is_cheap = dim * system.outputs <= _CHEAP_WEIGHTS and not is_resolved
            stalls = 0 if has_gained or is_cheap else stalls + 1
            growth = self._growth(best, found) if has_gained else 2.0
            best = found if found.score < 0.9 * best.score else best
            # A wave that is too short for the basis shows no gain until it fits.
            if stalls > (0 if system.observations else 1 + (system.is_linear and not is_resolved)):
                break
        return self._refitted(system, best)

    def _tolerance(self, weights: float) -> float:
        """Below this miss, D does not grow to this many weights. It rises with their cost."""
        return self.tolerance * max(weights / _CHEAP_WEIGHTS, 1) ** 5

    def _is_enough(self, found: Found, next_dim: int) -> bool:
        near = found.candidate.near
        noise = near.sample.system.soft_weight * near.miss(soft=True)
        tolerance = self._tolerance(next_dim * near.sample.system.outputs)
        return near.miss(soft=False) <= max(tolerance, NEGLIGIBLE * noise)

    def _growth(self, before: Found, after: Found) -> float:
        """The next factor on D: 2, unless misses that fall as fast as they did need less."""
        weights = after.candidate.weights.numel()
        if weights <= _CHEAP_WEIGHTS or after.score <= self.tolerance:
            return 2.0
        to_go = math.log(after.score / self._tolerance(weights))
        added = 1 - before.spectrum.dim / after.spectrum.dim
        needed = added * to_go / math.log(before.score / after.score)
        return min(max(1 + 1.5 * needed, _LEAST_GROWTH), 2.0)

    def _refitted(self, system: EquationSystem, found: Found) -> Found:
        """Where points are scarce, fits the held-out ones too. Their misses so far are kept."""
        before, count = found.candidate, _ROWS_PER_FEATURE * found.spectrum.dim
        most = max(len(c) for c in system.constraints if not c.is_observed)
        if most > count or not self._tolerance(before.weights.numel()) < found.score < 1:
            return found
        sample = Collocation(system, count, holds_out=False)
        after = gauss_newton(*linearised_at(sample, before.at), before.basis, _MOST_STEPS)
        after.near.misses = [*map(max, after.near.misses, before.near.misses)]
        return found._replace(candidate=after) if after.score < 2 * found.score else found

    def _in_encoder(self, system: EquationSystem, start: Start, basis: EncoderBasis) -> Candidate:
        """Lowers the ridge while that helps, since rough features stray between the points."""
        sample = Collocation(system, 2 * _ROWS_PER_FEATURE * basis.dim)
        ridges = [system.soft_weight * r for r in _RIDGES] if system.observations else _RIDGES
        best = gauss_newton(*linearised_at(sample, start), basis, _MOST_STEPS, ridges[0])
        for ridge in ridges[1:]:
            found = gauss_newton(*_origin_at(best), basis, _MOST_STEPS, ridge)
            if not found.score < best.score:
                break
            best = found
        return best

    def _at_dim(self, system: EquationSystem, start: Start, spectrum: Spectrum) -> Found:
        """The best basis of this D near the spectrum, and the solution in it."""

        def attempt(origin: Origin, spectrum: Spectrum, steps: int = 1) -> Found:
            return Found(gauss_newton(*origin, self.waves(system, spectrum), steps), spectrum)

        origin = linearised_at(Collocation(system, _ROWS_PER_FEATURE * spectrum.dim), start)
        miss = origin.near.miss(soft=False)
        is_far = miss > _UNRESOLVED or bool(system.observations)
        best = first = attempt(origin, spectrum, _MOST_STEPS if is_far else 1)
        if is_far and first.score < miss + origin.near.miss(soft=True):
            origin = _origin_at(first.candidate)
        is_on_track = not is_far and first.score < miss / _RAPID_GAIN
        if not (is_on_track and first.candidate.weights.numel() > _CHEAP_WEIGHTS):
            best = self._walk(partial(attempt, origin), first)
        if system.is_direct or (is_far and best is first) or best.score >= 1:
            return best
        converged = attempt(_origin_at(best.candidate), best.spectrum, _MOST_STEPS)
        return converged if converged.score < 2 * best.score else best

    def _walk(self, attempt: Callable[[Spectrum], Found], best: Found) -> Found:
        """Tries the shape of the solution's gradient, and then less or more bandwidth."""
        dim, first_bandwidth, first_shape = best.spectrum
        if len(first_shape) > 1 and not self._is_enough(best, dim):
            shape = _shape_of(best.candidate.near)
            if (shape - first_shape).norm() > 0.1 * shape.norm():
                stretched = attempt(best.spectrum._replace(shape=shape))
                best = stretched if stretched.score < _BETTER * best.score else best
        for factor in (1 / _BAND_STEP, _BAND_STEP):
            while _LEAST_BAND < (bandwidth := best.spectrum.bandwidth * factor) < _MOST_BAND:
                if self._is_enough(best, dim):
                    return best
                found = attempt(best.spectrum._replace(bandwidth=bandwidth))
                if not found.score < _BETTER * best.score:
                    break
                best = found
            if best.spectrum.bandwidth != first_bandwidth:
                break
        return best


def _origin_at(found: Candidate) -> Origin:
    return Origin(found.near, found.weights.norm(dim=1))


def linearised_at(sample: Collocation, start: Start) -> Origin:
    iterate = start(sample.points)
    return Origin(Linearised(sample, iterate.derivatives, iterate.unknowns), iterate.norms)


def _shape_of(near: Linearised) -> Tensor:
    """The square root of the second moments of the gradient, scaled to a determinant of 1."""
    widths = near.sample.system.half_widths
    axes = [tuple(int(i == j) for j in range(len(widths))) for i in range(len(widths))]
    gradient = torch.stack([(near.derivatives(axis) / near.sizes).flatten() for axis in axes], 1)
    gradient = gradient.nan_to_num() * widths
    values, vectors = torch.linalg.eigh((gradient.T @ gradient).nan_to_num())
    lengths = values.clamp(min=float(values[-1]) / _MOST_STRETCH**2 + 1e-300).sqrt()
    return vectors * (lengths / lengths.log().mean().exp()) @ vectors.T
