"""Bits that come from a kernel, and the gradient that stands in for their threshold's."""

from typing import Any

import torch
from torch import Tensor

from hdtorch._core.inputs import is_concrete, set_aside_nan, widen
from hdtorch._core.modes import is_recorded, is_transformed
from hdtorch.backends.reference import matmul
from hdtorch.encoders.shared.builtin import Builtin


def carrier(t: Tensor) -> Tensor:
    """Zero with the gradient of t, and NaN where t is not finite."""
    return t - t.detach()


def rows_a_pull(dim: int, x: Tensor) -> int:
    """For how many rows of x the gradient of φ exists at a time. On a CPU it stays in the cache."""
    return max(8, (5 << 16 if x.is_cpu else 1 << 25) // dim)


class Surrogate(Builtin):
    """An encoder that trains on packed words.

    It states its gradient twice. `_pull` is the backward pass itself, which keeps only bits between
    the two passes. `_relaxed` builds the same gradient from differentiable operators, for where an
    `autograd.Function` cannot go: saved graphs, portable copies, forward mode and torch.func.

    These hooks read tensors from `operands` only. By the time of the backward pass,
    `functional_call` may have put others in the module.
    """

    __constants__ = [*Builtin.__constants__, "_fused"]
    _fused: bool  # Whether its bits come from one kernel. If not, only `_dense` applies.

    def _operands(self, x: Tensor) -> list[Tensor]:
        """The rows in float64, [n, F], and then every other tensor that φ depends on."""
        raise NotImplementedError

    def _bits(self, operands: list[Tensor], marked: bool) -> tuple[Tensor, Tensor]:
        """The words of φ, and if `marked` those of the components that pass a gradient."""
        raise NotImplementedError

    def _relaxed(self, operands: list[Tensor], words: Tensor, near: Tensor) -> Tensor:
        """φ [n, dim] with a gradient."""
        raise NotImplementedError

    def _relaxed_score(
        self, operands: list[Tensor], words: Tensor, near: Tensor, weight: Tensor
    ) -> Tensor:
        return matmul(self._relaxed(operands, words, near), weight.t()) / self.dim

    def _pull(
        self, operands: list[Tensor], words: Tensor, near: Tensor, grad: Tensor
    ) -> list[Tensor]:
        """From the gradient of φ to that of the rows, and of a learned second operand."""
        raise NotImplementedError

    def _fewest_rows(self) -> int:
        """That a pull is worth making for."""
        return 1

    def _cleaned(self, operands: list[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        """`set_aside_nan` for the operands, which parameters too may have spoilt."""
        rows, sound = set_aside_nan(operands[0])
        return [rows] + operands[1:], sound

    def _unpacked(self, x: Tensor, smooth: bool) -> Tensor:
        """`_dense` of a bipolar encoder, with a gradient if `smooth`."""
        operands, sound = self._cleaned(self._operands(x))
        if smooth:
            dense = self._through(operands, None)
        else:
            dense = self._unpack(self._bits(operands, False)[0], self.dim)
        dense = dense.to(widen(self._like).dtype)
        return dense if sound is None else dense * sound.to(dense.dtype)

    def _score(self, x: Tensor, vectors: Tensor) -> Tensor:
        if self._fused:
            if not self._wants_grad(x):
                return self._dots(self._words(x), vectors, self.dim)
            operands, sound = self._cleaned(self._operands(x))
            scores = self._through(operands, self._floats(vectors, self.dim, x))
            return scores if sound is None else scores * sound.to(scores.dtype)
        else:
            return self._dots(self.encode_rows(x)[0].data, vectors, self.dim)

    def _infer(self, x: Tensor) -> Tensor:
        """`_words` of float32 rows on the CPU, in eager mode with no gradient."""
        return self._words(x)

    def _through(self, operands: list[Tensor], weight: Tensor | None) -> Tensor:
        """φ, or its scores against `weight`, with a gradient."""
        if not torch.jit.is_scripting():
            if not (self._portable or is_recorded() or is_transformed()):
                return _Through.apply(self, weight, *operands)
        words, near = self._bits([operand.detach() for operand in operands], True)
        if weight is None:
            return self._relaxed(operands, words, near)
        return self._relaxed_score(operands, words, near, weight)

    def _forward_pass(self, weight: Tensor | None, operands: list[Tensor]) -> tuple[Tensor, ...]:
        """φ or its scores, and the two sets of words that the backward pass needs."""
        words, near = self._bits(operands, True)
        if weight is None:
            return self._unpack(words, self.dim).to(widen(self._like).dtype), words, near
        return self._linear(words, weight), words, near

    def _backward_pass(self, ctx: Any, grad: Tensor) -> list[Tensor | None]:
        """The gradients of the weight, and of each operand."""
        words, near, weight, x, *state = ctx.saved_tensors
        _, weight_needs, *operands_need = ctx.needs_input_grad
        of_weight = of_source = None
        if weight is not None:
            grad = grad / self.dim
            if weight_needs:
                of_weight = self._accumulate(words[None], grad[None], self.dim)[0]
        if not any(operands_need):
            return [of_weight] + [None] * len(operands_need)

        parts = [(x, words, near, grad)]
        if is_concrete(x):
            outputs = 0 if weight is None else len(weight)
            step = max(rows_a_pull(self.dim, x), self._fewest_rows(), outputs)
            parts = list(zip(*(tensor.split(step) for tensor in parts[0])))
        slopes = []
        for rows, bits, marks, some in parts:
            some = some if weight is None else matmul(some, weight)
            slope, *learned = self._pull([rows, *state], bits, marks, some)
            slopes.append(slope)
            if learned:
                of_source = learned[0] if of_source is None else of_source + learned[0]
        return [of_weight, torch.cat(slopes), of_source] + [None] * (len(state) - 1)


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, encoder: Surrogate, weight: Tensor | None, *operands: Tensor) -> Tensor:
        result, words, near = encoder._forward_pass(weight, list(operands))
        ctx.encoder = encoder
        ctx.save_for_backward(words, near, weight, *operands)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.encoder._backward_pass(ctx, grad)
