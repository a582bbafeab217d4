from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from hdtorch import _distributed
from hdtorch._state import Roles
from hdtorch.layers.model import Sample
from hdtorch.regression.equation import DifferentialEquation
from hdtorch.solvers.model import RidgeModel


class RidgeRegressor(RidgeModel):
    """Ridge regression in closed form: min Σᵢ wᵢ (yᵢ − ⟨M, φ(xᵢ)⟩ − b)² + α ⟨M, M⟩.

    A fit keeps `alpha_` and `loo_predictions`. If x or y requires a gradient, the fit is
    differentiable, through both its predictions and its `loo_predictions`.

    Args:
        encoder: φ.
        alpha: α, the paper's λ / D. None or a sequence picks it by exact leave-one-out.
        normalized: Whether to use Δ in place of φ.
        fit_intercept: Whether to fit b, which is not penalised.
        solver: "dual", "primal", "cg" for conjugate gradients, or "auto" to go by the sizes.

    Shapes: x [n] or [n, F], and y [n] or [n, k].

    >>> import hdtorch as hd
    >>> x = torch.linspace(0, 3, 100)
    >>> model = RidgeRegressor(hd.IntervalEncoder(0, 3, 1.0, 5000, seed=0)).fit(x, x**2)
    >>> model([2.0]).round(decimals=1)
    tensor([4.])
    """

    _roles = Roles(learned=("_noise",))
    _noise: Tensor  # The spread of the leave-one-out residuals.

    def fit(
        self,
        x: Any,
        y: Any,
        equations: Iterable[DifferentialEquation] = (),
        *,
        sample_weight: Any = None,
        process_group: Any = None,
    ) -> "RidgeRegressor":
        """Fits rows and equations together. With a process group, each rank passes its shard."""
        listed = [equations] if isinstance(equations, DifferentialEquation) else list(equations)
        if not all(isinstance(equation, DifferentialEquation) for equation in listed):
            raise TypeError("equations must be DifferentialEquations; pass sample_weight by name")
        return self._fit(x, y, sample_weight, listed, process_group, False)

    def partial_fit(
        self, x: Any, y: Any, sample_weight: Any = None, *, process_group: Any = None
    ) -> "RidgeRegressor":
        """Adds rows and solves again, for a given `alpha`, in O(D²) memory however many came."""
        return self._fit(x, y, sample_weight, [], process_group, True)

    def predict_distribution(self, x: Any) -> Normal:
        """A normal distribution around each prediction, as wide as the leave-one-out residuals."""
        mean = self(x)
        if self._noise.numel() == 0:
            raise RuntimeError("predict_distribution needs a fit with leave-one-out predictions")
        return Normal(mean, self._noise.to(mean.dtype).clamp(min=torch.finfo(mean.dtype).tiny))

    def _fit_repeats(self, x: Tensor, y: Tensor, w: Tensor, repeats: Tensor) -> "RidgeRegressor":
        """`fit`, where each row stands for several observations that are left out one by one."""
        return self._fit(x, y, w, [], group=None, resume=False, repeats=repeats)

    def _fit(
        self,
        x: Any,
        y: Any,
        sample_weight: Any,
        equations: list[Any],
        group: Any,
        resume: bool,
        repeats: Tensor | None = None,
    ) -> "RidgeRegressor":
        x, y, w = self._shard(x, y, sample_weight, group, resume)
        # An empty shard may not know the number of outputs.
        shapes = [
            s for s in _distributed.gather(y.shape[1:] if len(y) else None, group) if s is not None
        ]
        shapes = [self.bias.shape, *shapes] if resume and self._fitted else shapes
        if len({shape.numel() for shape in shapes}) > 1 or shapes[0].numel() == 0:
            raise ValueError(f"y must have the same outputs throughout, at least one; got {shapes}")
        sample = Sample(x, y.double().reshape(len(y), shapes[0].numel()), w)
        with torch.no_grad():
            settings = (self.encoder, self.normalized, self.fit_intercept, shapes[0].numel())
            extra = [equation._block(*settings) for equation in equations]
        solved = self._solve(sample, extra, resume, group, repeats)
        noise = w[:0]
        if (loo := solved[0].loo) is not None:
            squares = (loo - sample.y).detach().square()
            shares = w[:, None] * squares.isfinite()
            noise = (
                ((shares * squares.nan_to_num()).sum(0) / shares.sum(0)).sqrt().reshape(shapes[0])
            )
        self._finish(solved, self._mean_so_far(sample, resume, group), shapes[0], _noise=noise)
        return self
