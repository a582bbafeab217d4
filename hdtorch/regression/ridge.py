import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from hdtorch._state import Roles
from hdtorch.fitting import ridge
from hdtorch.fitting.batch import Batch, Call, Given, with_targets
from hdtorch.fitting.fit import Fit
from hdtorch.fitting.regressor import Regressor
from hdtorch.fitting.ridge import RidgeSums
from hdtorch.regression.equation import DifferentialEquation, as_block, listed
from hdtorch.solvers.problem import LeftOut


class RidgeRegressor(Regressor):
    """Ridge regression in closed form: min Σᵢ wᵢ (yᵢ − ⟨M, φ(xᵢ)⟩ − b)² + α ⟨M, M⟩.

    A fit keeps `alpha_` and `loo_predictions`. If x or y requires a gradient, the fit is
    differentiable, through both its predictions and its `loo_predictions`.

    Args:
        encoder: φ.
        alpha: α, the paper's λ / D. None or a sequence picks it by exact leave-one-out.
        normalized: Whether to use Δ in place of φ.
        fit_intercept: Whether to fit b, which is not penalised.
        solver: "dual", "primal", "cg" for conjugate gradients, or "auto" to go by the sizes.
        save_statistics: Whether `state_dict` also holds what `partial_fit` goes on from: the
            encoded rows while there are at most D, and then D² doubles.

    Shapes: x [n] or [n, F], and y [n] or [n, k].

    >>> import hdtorch as hd
    >>> x = torch.linspace(0, 3, 100)
    >>> model = RidgeRegressor(hd.IntervalEncoder(0, 3, 1.0, 5000, seed=0)).fit(x, x**2)
    >>> model([2.0]).round(decimals=1)
    tensor([4.])
    """

    __jit_unused_properties__ = [*Regressor.__jit_unused_properties__, "alpha_"]
    _roles = Roles(exact=("_alpha",), learned=("_alpha", "_noise"))
    _sums_kind, _fleeting, _is_differentiable = RidgeSums, ("loo_predictions",), True
    _alpha: Tensor
    _noise: Tensor  # The spread of the leave-one-out residuals.

    def __init__(
        self,
        encoder: nn.Module,
        alpha: ridge.Alpha = None,
        *,
        normalized: bool = False,
        fit_intercept: bool = True,
        solver: str = "auto",
        save_statistics: bool = False,
    ) -> None:
        super().__init__(encoder, normalized)
        self.alpha, self.fit_intercept, self.solver = alpha, bool(fit_intercept), solver
        self.save_statistics = bool(save_statistics)
        self.loo_predictions: Tensor | None = None
        ridge.candidates(self)

    def statistics(self, batch: Batch) -> RidgeSums:
        return RidgeSums.of(batch, batch.y, self.fit_intercept)

    def solve(self, sums: RidgeSums, equations: Sequence[DifferentialEquation] = ()) -> Fit:
        form = self.normalized, self.fit_intercept, math.prod(sums.shape)
        blocks = [as_block(equation, self.encoder, *form) for equation in equations]
        fit, left_out = ridge.solve(self, sums, sums.shape, equations=blocks)
        noise = _spread(left_out).reshape(sums.shape) if left_out else torch.zeros(0)
        fit.tensors["_noise"] = noise
        return fit

    def predict_distribution(self, x: Any) -> Normal:
        """A normal distribution around each prediction, as wide as the leave-one-out residuals."""
        mean = self(x)
        if self._noise.numel() == 0:
            raise RuntimeError("predict_distribution needs a fit with leave-one-out predictions")
        return Normal(mean, self._noise.to(mean.dtype).clamp(min=torch.finfo(mean.dtype).tiny))

    def fit(  # type: ignore[override]
        self,
        x: Any,
        y: Any,
        equations: Iterable[DifferentialEquation] = (),
        *,
        sample_weight: Any = None,
        process_group: Any = None,
    ) -> "RidgeRegressor":
        """Fits rows and equations together. With a process group, each rank passes its shard."""
        data = [Given(x, y, sample_weight)]
        return self._fit(data, Call.WHOLE, process_group, equations=listed(equations))

    def fit_batches(
        self,
        batches: Iterable[Any],
        equations: Iterable[DifferentialEquation] = (),
        *,
        process_group: Any = None,
    ) -> "RidgeRegressor":
        """As `fit`, from batches (x, y) or (x, y, weights). It picks α on a sample of the rows."""
        data = with_targets(batches)
        return self._fit(data, Call.STREAM, process_group, equations=listed(equations))

    @property
    def alpha_(self) -> float:
        """The α of the last fit."""
        if not self._fitted:
            raise AttributeError("alpha_")
        return float(self._alpha)

    def extra_repr(self) -> str:
        return ridge.describe(self)


def _spread(left_out: LeftOut) -> Tensor:
    """The root mean square of each output's residuals."""
    squares = (left_out.predictions - left_out.y).detach().square()
    shares = left_out.w[:, None] * squares.isfinite()
    return ((shares * squares.nan_to_num()).sum(0) / shares.sum(0)).sqrt()
