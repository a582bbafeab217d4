"""Bits that come from a kernel, and the gradient that stands in for their threshold's."""

from typing import Any

import torch
from torch import Tensor

from hdtorch._inputs import is_concrete, set_aside_nan, widen
from hdtorch._modes import is_recorded, is_transformed
from hdtorch.backends.reference import matmul
from hdtorch.encoders.base import Encoder


def carrier(t: Tensor) -> Tensor:
    """Zero with the gradient of t, and NaN where t is not finite."""
    return t - t.detach()


class Surrogate(Encoder):
    """An encoder that trains on packed words.

    It states its gradient twice. `_pull` is the backward pass itself, which keeps only bits between
    the two passes. `_relaxed` builds the same gradient from differentiable operators, for where an
    `autograd.Function` cannot go: saved graphs, portable copies, forward mode and torch.func.

    These hooks read tensors from `operands` only. By the time of the backward pass,
    `functional_call` may have put others in the module.
    """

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

    def _rows_a_pull(self) -> int:
        """So few that their floats stay in the CPU's cache."""
        return max(8, (5 << 16) // self.dim)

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

    def _packed_score(self, x: Tensor, weight: Tensor) -> Tensor:
        """`_smooth_score` of a bipolar encoder."""
        operands, sound = self._cleaned(self._operands(x))
        scores = self._through(operands, weight)
        return scores if sound is None else scores * sound.to(scores.dtype)

    def _through(self, operands: list[Tensor], weight: Tensor | None) -> Tensor:
        """φ, or its scores against `weight`, with a gradient."""
        if not torch.jit.is_scripting():
            if not (self._portable or is_recorded() or is_transformed()):
                return _Through.apply(self, weight, *operands)
        words, near = self._bits([operand.detach() for operand in operands], True)
        if weight is None:
            return self._relaxed(operands, words, near)
        return self._relaxed_score(operands, words, near, weight)


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, encoder: Surrogate, weight: Tensor | None, *operands: Tensor) -> Tensor:
        words, near = encoder._bits(list(operands), True)
        ctx.encoder = encoder
        ctx.save_for_backward(words, near, weight, *operands)
        if weight is None:
            return encoder._unpack(words, encoder.dim).to(widen(encoder._like).dtype)
        return encoder._linear(words, weight)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        encoder, (words, near, weight, x, *state) = ctx.encoder, ctx.saved_tensors
        grads: list[Tensor | None] = [None] * (3 + len(state))
        if weight is not None:
            grad = grad / encoder.dim
            if ctx.needs_input_grad[1]:
                grads[1] = encoder._accumulate(words[None], grad[None], encoder.dim)[0]
        if not any(ctx.needs_input_grad[2:]):
            return tuple(grads)

        parts = [(x, words, near, grad)]
        if is_concrete(x):  # The gradient of φ exists for a few rows at a time.
            step = max(encoder._rows_a_pull(), 0 if weight is None else len(weight))
            step = step if x.is_cpu else max(step, (1 << 25) // encoder.dim)
            parts = list(zip(*(tensor.split(step) for tensor in parts[0])))
        slopes = []
        for rows, bits, marks, some in parts:
            some = some if weight is None else matmul(some, weight)
            slope, *learned = encoder._pull([rows, *state], bits, marks, some)
            slopes.append(slope)
            if learned:
                grads[3] = learned[0] if grads[3] is None else grads[3] + learned[0]
        grads[2] = torch.cat(slopes)
        return tuple(grads)
