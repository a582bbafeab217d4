"""Fits equations to noisy observations, with no weight to guess.

The equations are to hold exactly, and the observations choose among their solutions. Steps find no
way to that fit directly. So they start from a smooth curve through the observations, with the
equations as a mild penalty, and the observations then lose weight until the equations hold.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hdtorch._core.inputs import column_indices
from hdtorch.auto.equations import starts, uncertainty
from hdtorch.auto.equations.collocation import evenly
from hdtorch.auto.equations.constraints import Constraint, EquationSystem, along_a_curve
from hdtorch.auto.equations.inputs import as_doubles
from hdtorch.auto.equations.newton import Candidate
from hdtorch.auto.equations.result import SolveResult
from hdtorch.auto.equations.search import NEGLIGIBLE, Search
from hdtorch.encoders.fourier import FourierEncoder
from hdtorch.models.regression.equation_misses import rms
from hdtorch.models.regression.ridge import RidgeRegressor

# The constants are judgements, tried on the problems of benchmarks/equations.py.
_SOFT_WEIGHTS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_ALWAYS_TRIED = 1e-2  # Down to this weight. Further, only while the equations gain from it.
_LENGTH_SCALES = (2.0, 1.0, 0.5, 0.25, 0.12, 0.06, 0.03)  # Of the smoother, in half widths.
_SMOOTHED_ROWS = 1000
_LEAST_NOISE = 1e-6  # Relative. Exact observations are met to about this.
_MOST_EXCESS = 2.0  # Of the fit's error over the smoother's, which should be the greater.


class NoisyData(NamedTuple):
    x: Tensor  # [n, F]
    y: Tensor  # [n, observed outputs]
    observed: list[int]

    @classmethod
    def of(cls, x: Any, y: Any, observed: Any, system: EquationSystem) -> "NoisyData":
        if x is None or y is None:
            raise ValueError("x and y must be given together")
        like, outputs = system.half_widths, system.outputs
        x, y = (as_doubles(v, name, like.device) for v, name in ((x, "x"), (y, "y")))
        x, y = x.view(len(x), -1), y.view(len(y), -1)
        chosen = column_indices(
            range(outputs) if observed is None else observed, outputs, "observed"
        )
        if x.shape[1] != len(like):
            raise ValueError(f"x must have the {len(like)} columns of the points, got {x.shape[1]}")
        if y.shape != (len(x), len(chosen)):
            raise ValueError(
                f"y must have {len(x)} rows and a column for each of the outputs {chosen}, got "
                f"{list(y.shape)}. If only some outputs were observed, name them in `observed`"
            )
        return cls(x, y, chosen)

    def constraint(self, noise: Tensor, sizes: Tensor) -> Constraint:
        """Weighs each output by the inverse of its noise."""

        def residual(x: Tensor, u: Any) -> Tensor:
            return u().view(len(x), -1)[:, self.observed] - self.y

        relative = (noise / sizes[self.observed]).clamp(min=_LEAST_NOISE)
        weight = (relative.log().mean().exp() / relative) ** 2
        rows = torch.arange(len(self.x), device=self.x.device)
        return Constraint(
            "the data", self.x, rows, residual, (), weight, is_soft=True, is_observed=True
        )


class _Smoother:
    """Ridge regression through the observations, with its length scale by leave-one-out."""

    def __init__(self, data: NoisyData, system: EquationSystem) -> None:
        rows = evenly(along_a_curve(data.x), _SMOOTHED_ROWS)
        self.x, self.spread = data.x[rows], rms(data.y - data.y.mean(0)).clamp(min=1e-300)
        y, fits = data.y[rows] / self.spread, []
        for scale in _LENGTH_SCALES:
            lengths, centre = scale * system.half_widths, data.x.mean(0)
            with torch.device("cpu"):
                encoder = FourierEncoder(len(lengths), 256, lengths, center=centre, seed=0)
            model = RidgeRegressor(encoder.to(self.x)).fit(self.x, y)
            fits.append((rms(model.loo_predictions.view_as(y) - y).nan_to_num(1.0), model))
        errors, self.model = min(fits, key=lambda fit: float(fit[0].norm()))
        self.errors = errors * self.spread

    def __call__(self, points: Tensor) -> Tensor:
        return self.model(points).view(len(points), -1) * self.spread


def fit(
    search: Search, system: EquationSystem, data: NoisyData, guess: Any, unknowns: Tensor
) -> SolveResult:
    """`guess` gives the first values [n, outputs] at points, or is None."""
    smoother, plain = _Smoother(data, system), starts.from_conditions(search, system, unknowns)

    def smoothed(points: Tensor) -> Tensor:
        values = plain(points).derivatives((0,) * points.shape[1]).clone()
        values[:, data.observed] = smoother(points)
        return values

    observed = data.constraint(data.y.new_ones(len(data.observed)), data.y.new_ones(system.outputs))
    whole = replace(system, constraints=[*system.constraints, observed])
    found = starts.from_values(search, whole, guess or smoothed, unknowns)
    noise, last_miss = smoother.errors, math.inf
    for soft_weight in _SOFT_WEIGHTS:
        observed = data.constraint(noise, found.candidate.near.sizes)
        whole = replace(
            system, constraints=[*system.constraints, observed], soft_weight=soft_weight
        )
        tried = search.run(whole, found.candidate.at, found.spectrum)
        miss, of_data = (tried.candidate.near.miss(soft) for soft in (False, True))
        if soft_weight < _ALWAYS_TRIED and miss > last_miss / 3:
            break
        found, last_miss = tried, miss
        if soft_weight <= _ALWAYS_TRIED:
            noise = _noise(found.candidate)
        if soft_weight < _ALWAYS_TRIED and miss < NEGLIGIBLE * soft_weight * of_data:
            break
    result = SolveResult.of(found.candidate)
    notes = _missed(data, _noise(found.candidate), smoother, found.candidate.near.sizes)
    return result._replace(notes=result.notes + notes)


def _noise(found: Candidate) -> Tensor:
    """Of each observed output, allowing for the degrees of freedom that the fit has used."""
    freedom = (1 - uncertainty.leverages(found)).sum(0).clamp(min=1)
    return (found.near.tangents[-1].residual.square().sum(0) / freedom).sqrt()


def _missed(data: NoisyData, noise: Tensor, smoother: _Smoother, sizes: Tensor) -> tuple[str, ...]:
    allowed = torch.maximum(_MOST_EXCESS * smoother.errors, 1e-3 * sizes[data.observed])
    return tuple(
        f"the solution of the equations misses the data of output {output} by {own:.2g} in root "
        f"mean square, where a smooth curve misses by {usual:.2g}. The equations may not describe "
        "the data, or the first guesses may be too far off"
        for output, own, usual, most in zip(data.observed, noise, smoother.errors, allowed)
        if not own <= most
    )
