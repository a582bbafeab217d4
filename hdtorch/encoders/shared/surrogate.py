"""Bits that come from a kernel, and a surrogate for the gradient of their threshold."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._core.inputs import is_concrete, require_finite, set_aside_nan, widen
from hdtorch._core.modes import is_recorded, is_transformed
from hdtorch.backends.reference import matmul
from hdtorch.encoders.shared.builtin import Builtin
from hdtorch.encoders.shared.inputs import restore_nan

# Components of φ whose float32 gradient exists at a time. Judgements: 1.25 MiB stays in the cache
# of a CPU, and 128 MiB keeps a GPU busy.
_CPU_CHUNK, _GPU_CHUNK = 5 << 16, 1 << 25


def carrier(t: Tensor) -> Tensor:
    """Zero with the gradient of t, and NaN where t is not finite."""
    return t - t.detach()


def backward_rows(dim: int, x: Tensor) -> int:
    """How many rows of x a backward pass takes at a time."""
    return max(8, (_CPU_CHUNK if x.is_cpu else _GPU_CHUNK) // dim)


class Surrogate(Builtin):
    """An encoder that trains on packed words.

    It states its gradient twice. `_backward` is the backward pass itself, for which only bits are
    saved. `_relaxed` builds the same gradient from differentiable operators, for where an
    `autograd.Function` cannot go: saved graphs, portable copies, forward mode and torch.func.

    These hooks read tensors from `operands` only. By the time of the backward pass,
    `functional_call` may have put others in the module.
    """

    __constants__ = [*Builtin.__constants__, "_fused"]
    _fused: bool  # Whether its bits come from one kernel. If not, only `_unfused` applies.

    def _unfused(self, x: Tensor) -> Tensor:
        """`_dense` from torch's own operators."""
        raise NotImplementedError

    def _operands(self, x: Tensor) -> list[Tensor]:
        """The rows in float64, [n, F], and then every other tensor that φ depends on."""
        raise NotImplementedError

    def _bits(self, operands: list[Tensor], marked: bool) -> tuple[Tensor, Tensor]:
        """The words of φ, and if `marked` a packed mask, `near`, of the bits with a gradient."""
        raise NotImplementedError

    def _relaxed(self, operands: list[Tensor], words: Tensor, near: Tensor) -> Tensor:
        """φ [n, dim] with a gradient."""
        raise NotImplementedError

    def _relaxed_score(
        self, operands: list[Tensor], words: Tensor, near: Tensor, weight: Tensor
    ) -> Tensor:
        return matmul(self._relaxed(operands, words, near), weight.t()) / self.dim

    def _backward(
        self, operands: list[Tensor], words: Tensor, near: Tensor, grad: Tensor
    ) -> list[Tensor]:
        """From the gradient of φ to that of the rows, and of the second operand if it trains."""
        raise NotImplementedError

    def _fewest_rows(self) -> int:
        """The smallest chunk of rows that is efficient."""
        return 1

    def _set_aside_nan(self, operands: list[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        """`set_aside_nan` for the operands, into which a parameter too may have brought NaN."""
        rows, nan_factor = set_aside_nan(operands[0])
        return [rows] + operands[1:], nan_factor

    def _initialize_tensors(self, names: Collection[str]) -> None:
        super()._initialize_tensors(names)
        if "log_stretch" in names:  # The parameter through which a length scale trains.
            nn.init.zeros_(self.log_stretch)  # type: ignore[arg-type]

    def _words(self, x: Tensor) -> Tensor:
        if self._fused:
            return self._bits(self._operands(x), False)[0]
        else:
            require_finite(x, "x")
            return self._pack(self._unfused(x))

    def _infer(self, x: Tensor) -> Tensor:
        """`_words` of float32 rows on the CPU, in eager mode with no gradient."""
        return self._words(x)

    def _dense(self, x: Tensor) -> Tensor:
        if self._fused:
            operands, nan_factor = self._set_aside_nan(self._operands(x))
            if self._dense_wants_grad(x):
                dense = self._with_gradient(operands, None)
            else:
                dense = self._unpack(self._bits(operands, False)[0], self.dim)
            return restore_nan(dense.to(widen(self._like).dtype), nan_factor)
        else:
            return self._unfused(x)

    def _dense_wants_grad(self, x: Tensor) -> bool:
        return self._wants_grad(x)

    def _score(self, x: Tensor, vectors: Tensor) -> Tensor:
        if self._fused:
            if not self._wants_grad(x):
                return self._dots(self._words(x), vectors, self.dim)
            operands, nan_factor = self._set_aside_nan(self._operands(x))
            scores = self._with_gradient(operands, self._floats(vectors, self.dim, x))
            return restore_nan(scores, nan_factor)
        else:
            return self._dots(self.encode_rows(x)[0].data, vectors, self.dim)

    def _with_gradient(self, operands: list[Tensor], weight: Tensor | None) -> Tensor:
        """φ, or its scores against `weight`."""
        if not torch.jit.is_scripting():
            if not (self._portable or is_recorded() or is_transformed()):
                return _SavingBits.apply(self, weight, *operands)
        words, near = self._bits([operand.detach() for operand in operands], True)
        if weight is None:
            return self._relaxed(operands, words, near)
        return self._relaxed_score(operands, words, near, weight)

    def _forward_pass(self, ctx: Any, weight: Tensor | None, operands: list[Tensor]) -> Tensor:
        words, near = self._bits(operands, True)
        ctx.save_for_backward(words, near, weight, *operands)
        if weight is None:
            return self._unpack(words, self.dim).to(widen(self._like).dtype)
        return self._linear(words, weight)

    def _backward_pass(self, ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        """The gradients of the arguments of `_SavingBits.forward`."""
        words, near, weight, x, *others = ctx.saved_tensors
        _, weight_needs_grad, *operands_need_grad = ctx.needs_input_grad
        grad_weight = grad_second = None
        if weight is not None:
            grad = grad / self.dim
            if weight_needs_grad:
                grad_weight = self._accumulate(words[None], grad[None], self.dim)[0]
        if not any(operands_need_grad):
            return None, grad_weight, *[None] * len(operands_need_grad)

        chunks = [(x, words, near, grad)]
        if is_concrete(x):
            outputs = 0 if weight is None else len(weight)
            step = max(backward_rows(self.dim, x), self._fewest_rows(), outputs)
            chunks = list(zip(*(tensor.split(step) for tensor in chunks[0])))
        grads_x = []
        for rows, bits, mask, grad_out in chunks:
            grad_phi = grad_out if weight is None else matmul(grad_out, weight)
            grad_rows, *second = self._backward([rows, *others], bits, mask, grad_phi)
            grads_x.append(grad_rows)
            if second:
                grad_second = second[0] if grad_second is None else grad_second + second[0]
        return None, grad_weight, torch.cat(grads_x), grad_second, *[None] * (len(others) - 1)


class _SavingBits(torch.autograd.Function):
    """φ, or its scores against `weight`, with no float [n, dim] saved for the backward pass."""

    @staticmethod
    def forward(ctx: Any, encoder: Surrogate, weight: Tensor | None, *operands: Tensor) -> Tensor:
        ctx.encoder = encoder
        return encoder._forward_pass(ctx, weight, list(operands))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.encoder._backward_pass(ctx, grad)
