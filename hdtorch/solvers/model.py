"""The fit that the ridge regressor and the ridge classifier share."""

import itertools
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch import _distributed
from hdtorch._inputs import as_positive, as_tensor
from hdtorch._state import Roles
from hdtorch.encoders.points import Points
from hdtorch.layers.model import Model, Sample
from hdtorch.solvers import primal, ridge
from hdtorch.solvers.problem import Block, Solution

Alpha = float | Sequence[float] | None


class RidgeModel(Model):
    """Minimises Σᵢ wᵢ ‖yᵢ − ⟨M, φ(xᵢ)⟩ − b‖² + α ⟨M, M⟩."""

    __jit_unused_properties__ = [*Model.__jit_unused_properties__, "alpha_"]
    __jit_ignored_attributes__ = ["alpha", "loo_predictions", "_history"]
    _roles = Roles(exact=("_alpha",), learned=("_alpha",))
    _alpha: Tensor

    def __init__(
        self,
        encoder: nn.Module,
        alpha: Alpha = None,
        *,
        normalized: bool = False,
        fit_intercept: bool = True,
        solver: str = "auto",
    ) -> None:
        super().__init__(encoder, normalized)
        if solver not in ridge.SOLVERS:
            raise ValueError(f"solver must be one of {ridge.SOLVERS}, got {solver!r}")
        self.alpha, self.fit_intercept, self.solver = alpha, bool(fit_intercept), solver
        self._alphas()
        self._forget()

    @property
    def alpha_(self) -> float:
        """The α of the last fit."""
        if not self._fitted:
            raise AttributeError("alpha_")
        return float(self._alpha)

    def extra_repr(self) -> str:
        return (
            f"alpha={self.alpha}, normalized={self.normalized}, fit_intercept={self.fit_intercept}"
        )

    def _alphas(self) -> list[float] | None:
        if self.alpha is None:
            return None
        values = (
            [self.alpha]
            if isinstance(self.alpha, numbers.Real)
            else as_tensor(self.alpha, "alpha").flatten().tolist()
        )
        if not values:
            raise ValueError("alpha must hold at least one value")
        return [as_positive(value, "alpha", or_zero=True) for value in values]

    def _given_alpha(self) -> float:
        alphas = self._alphas()
        if alphas is None or len(alphas) > 1:
            raise ValueError("alpha must be one number for partial_fit or a process group")
        return alphas[0]

    def _settings(self) -> object:
        return super()._settings(), self._alphas(), self.fit_intercept

    def _resumable(self) -> bool:
        return self._history is not None

    def _forget(self) -> None:
        self._history: ridge.History | None = None
        self.loo_predictions: Tensor | None = None

    def _load_from_state_dict(self, *args: Any) -> None:  # type: ignore[override]
        super()._load_from_state_dict(*args)
        self._forget()

    def _blocks(self, sample: Sample, repeats: Tensor | None = None) -> Iterator[Block]:
        for rows in Points(self.encoder, sample.x, False).slices("encode"):
            x, y, w = (tensor[rows] for tensor in sample)
            u = torch.full_like(w, self.fit_intercept)
            encoded = Points(self.encoder, x, self.normalized).encoded()
            yield Block(
                encoded, y.clone(), w.clone(), u, None if repeats is None else repeats[rows]
            )

    def _solve(
        self,
        sample: Sample,
        extra: Sequence[Block],
        resume: bool,
        group: Any,
        repeats: Tensor | None,
    ) -> tuple[Solution, ridge.History | None]:
        """Fits targets [n, k], and the `extra` rows of equations. Changes nothing yet."""
        (count, outputs), dim, device = sample.y.shape, self.encoder.dim, sample.w.device
        past = self._history if resume and self._history else ridge.History()
        if group is not None:
            alpha = self._given_alpha()
            with torch.no_grad():
                moments = _distributed.together(
                    lambda: primal.Moments.zeros(dim, outputs, device).add(self._blocks(sample)),
                    group,
                )
                _distributed.add_up(moments.tensors(), group)
                if past.moments is not None:
                    for total, old in zip(moments.tensors(), past.moments.tensors()):
                        total += old
                history = ridge.History((), moments.add([*past.blocks, *extra]))
                return history.solve(alpha), history
        if resume:
            alpha = self._given_alpha()
            with torch.no_grad():
                history = past.add(self._blocks(sample), count, dim, outputs, device)
                solution = history.solve(alpha)
            solution.loo = None
            return solution, history
        differentiable = torch.is_grad_enabled() and (
            sample.x.requires_grad or sample.y.requires_grad
        )
        alphas = self._alphas()
        with torch.set_grad_enabled(differentiable):
            solution, kept = ridge.solve(
                lambda: itertools.chain(self._blocks(sample, repeats), extra),
                (count + sum(map(len, extra)), dim, outputs),
                count,
                alphas,
                self.solver,
                device,
            )
        if solution.loo is not None:
            solution.loo = solution.loo[:count]
        return solution, kept if alphas and len(alphas) == 1 and not differentiable else None

    def _mean_so_far(self, sample: Sample, resume: bool, group: Any) -> tuple[Tensor, Tensor]:
        """The mean row and the total weight, over calls and ranks."""
        with torch.no_grad():
            total = Points(self.encoder, sample.x, self.normalized).sum(sample.w[:, None])[0]
        mass = sample.w.sum()
        _distributed.add_up([total, mass], group)
        if resume and self._fitted:
            total, mass = total + self._centre * self._mass, mass + self._mass
        return total / mass.clamp(min=1e-300), mass

    def _finish(
        self,
        solved: tuple[Solution, ridge.History | None],
        mean: tuple[Tensor, Tensor],
        shape: Sequence[int],
        **more: Tensor,
    ) -> None:
        """Stores a solution whose scores have this shape for each row."""
        solution, history = solved
        self._learn(
            solution.vectors.reshape(*shape, -1),
            solution.intercept.reshape(tuple(shape)),
            mean[0],
            _alpha=solution.intercept.new_tensor(solution.alpha),
            **more,
        )
        loo = solution.loo
        self.loo_predictions = (
            None if loo is None else loo.to(self.weight.dtype).reshape(len(loo), *shape)
        )
        self._history, self._mass = history, float(mean[1])
