"""Classifiers that are made from one sum of encodings for each class."""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from hdtorch import _distributed
from hdtorch._state import Roles
from hdtorch.classification.base import OnlineClassifier, one_hot
from hdtorch.encoders.points import Points

S = TypeVar("S", bound="SummedClassifier")


class SummedClassifier(OnlineClassifier):
    _roles = Roles(exact=("_sums", "_masses"), learned=("_sums", "_masses"))
    _sums: Tensor  # Σ w φ(x), or Σ w Δ(x), over each class.
    _masses: Tensor

    def _from_sums(
        self, sums: Tensor, masses: Tensor, classes: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The hypervector, and the intercept if it has another shape."""
        raise NotImplementedError

    def _resumable(self) -> bool:
        return self._sums.numel() > 0

    def _forget(self) -> None:
        self._store(_sums=self._sums.new_zeros(0))

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        count = state["classes_"].numel()
        if state["_sums"].shape not in ((0,), (count, self.encoder.dim)):
            return "its sums do not suit its classes and dim"
        return (
            super()._flaw(state) if state["_masses"].shape == (count,) else "_masses is cut short"
        )

    @torch.no_grad()
    def _fit(
        self: S, x: Any, y: Any, sample_weight: Any, declared: Any, group: Any, resume: bool
    ) -> S:
        x, y, w = self._shard(x, y, sample_weight, group, resume)
        classes = self._classes(y, declared, resume, group)
        shares = one_hot(y, classes) * w[:, None]
        sums = _distributed.together(
            lambda: Points(self.encoder, x, self.normalized).sum(shares), group
        )
        masses = shares.sum(0)
        _distributed.add_up([sums, masses], group)
        if resume and self._fitted:
            places = torch.searchsorted(classes, self.classes_)
            sums[places] += self._sums
            masses[places] += self._masses
        weight, bias = self._from_sums(sums, masses, classes)
        self._learn(
            weight, bias, sums.sum(0) / masses.sum(), classes_=classes, _sums=sums, _masses=masses
        )
        return self

    def _present(self, scores: Tensor) -> Tensor:
        """Puts classes without rows last: their score of zero could beat negative ones."""
        return scores.masked_fill(self._masses == 0, -torch.inf)
