from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._inputs import as_count, require_finite, widen
from hdtorch.encoders.hashed import Column, Hashed, carrier
from hdtorch.encoders.seeds import stream
from hdtorch.encoders.wrapped import as_encoder
from hdtorch.functional import hard_sign


class RecordEncoder(Hashed):
    """Encodes a record as the thresholded sum of its fields, φ(x) = [Σⱼ roleⱼ ⊗ v(xⱼ)].

    With an even number of fields, a rotated binding of the first and last values breaks ties.
    Bipolar interval and symbol values are encoded in one fused kernel.

    Args:
        value_encoder: v, an encoder of single numbers.
        num_fields: The columns of x.
        seed: Fixes the roles; by default drawn from torch's generator.

    Shapes: [..., num_fields] -> [..., dim].

    >>> import hdtorch as hd
    >>> levels = hd.IntervalEncoder(0, 1, 1.0, 640)
    >>> RecordEncoder(levels, 3).packed([[0.1, 0.5, 0.9]]).shape
    torch.Size([1, 10])
    """

    __constants__ = [*Hashed.__constants__, "_fused"]
    _column: Tensor

    def __init__(
        self, value_encoder: nn.Module, num_fields: int, *, seed: int | None = None
    ) -> None:
        values = as_encoder(value_encoder)
        if values._event_axes > 0:
            raise ValueError("value_encoder must encode single numbers")
        super().__init__(values.dim, True, 1, as_count(num_fields, "num_fields", 1, 1 << 24))
        self.value_encoder: Any = values
        self.num_fields = self._width
        self.learnable = values.learnable
        self._fused = values.bipolar and isinstance(values, Column)
        self._like = values._like.clone()
        self.register_buffer("_column", torch.tensor([[stream(seed, "record"), 0, 0]]))

    def extra_repr(self) -> str:
        return f"num_fields={self.num_fields}"

    def _streams(self) -> list[int]:
        return [int(self._column[0, 0]), *super()._streams()]

    def _chunk(self) -> int:
        return max(
            1, (1 << 21) // self._width if self._fused else (1 << 23) // (self._width * self.dim)
        )

    def _roles(self) -> Tensor:
        fields = torch.arange(self._width, dtype=torch.float64, device=self._column.device)
        return self._encode_product(fields.unsqueeze(1), self._column, self.dim)

    def _ties(self, x: Tensor) -> Tensor:
        first = self._permute(self.value_encoder._signs(x[:, 0]), self.dim, 1)
        return torch.bitwise_xor(
            first, self._permute(self.value_encoder._signs(x[:, -1]), self.dim, 2)
        )

    def _signs(self, x: Tensor) -> Tensor:
        if self._fused:
            positions, column = self.value_encoder._positions(x), self.value_encoder._column
            return self._encode_record(positions, column, self._roles(), self._ties(x), self.dim)
        else:
            require_finite(x, "x")
            return self._pack(self._dense(x))

    def _terms(self, x: Tensor, probed: bool) -> tuple[Tensor, Tensor]:
        if self._fused:
            weights = 1 + carrier(x.detach().to(torch.float64)).sum(1, keepdim=True)
            clean = torch.nan_to_num(x.detach().to(torch.float64), 0.0, 0.0, 0.0)
            words = self._signs(clean).unsqueeze(1)
            if probed:
                probes, slopes = self._probes(x, clean, words)
                return torch.cat([words, probes], 1), torch.cat([weights, slopes], 1)
            return words, weights
        else:
            raise ValueError("only a record of bipolar intervals or symbols has probes")

    def _probes(self, x: Tensor, clean: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        """The record with one term moved at a time, without summing the others again."""
        values, slopes = self.value_encoder._terms(x.reshape(-1), True)
        values = values.unflatten(0, [x.shape[0], self._width])
        slopes = slopes.unflatten(0, [x.shape[0], self._width])[:, :, 1:]
        terms = torch.bitwise_xor(values[:, :, 0], self._roles())
        changes = torch.bitwise_xor(values[:, :, 1:], values[:, :, :1])
        voters = terms
        if self._width % 2 == 0:  # The tie-breaker is one more term, which two fields move.
            ties = self._ties(clean).unsqueeze(1)
            voters, terms = torch.cat([terms, ties], 1), torch.cat([terms, ties, ties], 1)
            first = self._permute(changes[:, :1], self.dim, 1)
            changes = torch.cat([changes, first, self._permute(changes[:, -1:], self.dim, 2)], 1)
            slopes = torch.cat([slopes, slopes[:, :1], slopes[:, -1:]], 1)
        ones = torch.ones_like(voters[:, :, :1], dtype=torch.float32)
        close = self._pack(self._accumulate(voters, ones, self.dim).abs() - 2)
        # A term decides a component that it won by one vote.
        decides = torch.bitwise_and(close, torch.bitwise_not(torch.bitwise_xor(terms, words)))
        flips = torch.bitwise_and(changes, decides.unsqueeze(2)).flatten(1, 2)
        return torch.bitwise_xor(words, flips), slopes.flatten(1)

    def _dense(self, x: Tensor) -> Tensor:
        if self._fused:
            return self._unpacked(x)
        else:
            values = self.value_encoder._dense(x.reshape(-1)).unflatten(
                0, [x.shape[0], self._width]
            )
            total = (values * self._unpack(self._roles(), self.dim)).sum(1)
            ties = hard_sign(values[:, 0]).roll([1], [1]) * hard_sign(values[:, -1]).roll([2], [1])
            # A ramp across a third of the sum's spread stands in for the threshold.
            spread = (total.square().mean(1, keepdim=True) + 1e-30).sqrt()
            soft = (3 * total / spread).clamp(-1.0, 1.0)
            signs = torch.where(total == 0, ties, total.detach().sign())
            return (signs + carrier(soft)).to(widen(self._like).dtype)

    def _smooth_score(self, x: Tensor, weight: Tensor) -> Tensor:
        return self._probed_score(x, weight) if self._fused else self._dense_score(x, weight)
