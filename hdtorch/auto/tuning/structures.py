"""Self-tuning on signals, images and graphs: leave-one-out picks one of a few encoders."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import supervised, warps
from hdtorch.auto.tuning.encoding import Encoding
from hdtorch.auto.tuning.kernels import Component
from hdtorch.auto.tuning.likelihood import Kernel
from hdtorch.auto.tuning.predictive import Network
from hdtorch.encoders.base import Encoder
from hdtorch.encoders.shared.rows import Rows
from hdtorch.models.fitting.classifier import signed
from hdtorch.solvers import dual
from hdtorch.solvers.products import gram

_ROWS = 800  # On which the encoders are compared.
_MARGIN = 1.5  # In standard errors, by which another must beat the first.
_LEAST_ALPHA = 1e-3  # That a search on all the rows starts from.


@dataclass
class _Whole(Component):
    """The kernel of an encoder that reads all of x."""

    made: Encoder | None = None

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        left = self._encoded(a)
        return gram(left, left if b is a else self._encoded(b))

    def encoder(self, seed: int = 0) -> Encoder:
        assert self.made is not None
        return self.made

    def _encoded(self, x: Tensor) -> Rows:
        return Rows(self.encoder().encode_rows(x), torch.ones(len(x), dtype=torch.float64))


@torch.no_grad()
def regressor(
    encoders: Sequence[Encoder],
    data: Observations,
    generator: torch.Generator,
    device: torch.device,
) -> Network:
    """The first of the encoders is the usual one."""
    z = warps.Warp.of(data, warps.powers(data)[0])(data.y)[:, None]
    kernel = _best(encoders, replace(data, y=z), generator)
    warp, tuned = warps.choose(kernel, data, generator), supervised.Tuned(kernel)
    model, outcome = supervised.regression_stages(tuned, warp, data, generator, device)
    model.encoder = kernel.components[0].encoder(0)  # In place of a stack of one.
    return Network(nn.Identity(), model, outcome).eval()


@torch.no_grad()
def classifier(
    encoders: Sequence[Encoder],
    data: Observations,
    classes: int,
    generator: torch.Generator,
    device: torch.device,
) -> nn.Sequential:
    signs = signed(supervised.one_hot_of(data, classes))
    kernel = _best(encoders, replace(data, y=signs), generator)
    model = supervised.classifying_stage(supervised.Tuned(kernel), data, classes, generator, device)
    model.encoder = kernel.components[0].encoder(0)
    return nn.Sequential(nn.Identity(), model).eval()


def _best(encoders: Sequence[Encoder], data: Observations, generator: torch.Generator) -> Kernel:
    """For targets [n, k]."""
    some = data[data.pick(_ROWS, generator)]
    shares, tried = some.weights / some.count, [_tried(encoder, some) for encoder in encoders]

    def bound(errors: Tensor) -> float:
        """On how much greater than the first's they are. NaN marks a row with no other."""
        excess = (errors - tried[0][1]).nan_to_num()
        variance = shares @ (excess - shares @ excess).square()
        return float(shares @ excess + _MARGIN * (variance / max(some.count - 1, 1e-9)).sqrt())

    return min(tried, key=lambda pair: bound(pair[1]))[0]


def _tried(encoder: Encoder, data: Observations) -> tuple[Kernel, Tensor]:
    """Its kernel at the best α, and each row's squared error when it is left out."""
    term = _Whole.of(torch.arange(0), 1.0, made=encoder)
    term.demand = term.dim = encoder.dim  # So α is searched anew on all the rows.
    kernel = Kernel([term], data.y.new_zeros(()))
    blocks = Encoding(kernel, data, 0, torch.device("cpu")).blocks(data.y, data.weights)
    found = dual.solve(blocks, None, len(data))
    assert found.left_out is not None
    kernel.log_noise.fill_(math.log(max(found.alpha, _LEAST_ALPHA)))
    return kernel, (found.left_out.predictions - data.y).square().sum(1)
