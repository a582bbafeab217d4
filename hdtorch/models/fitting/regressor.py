"""The ways to fit a model of real targets."""

from collections.abc import Iterable
from typing import Any

from hdtorch.models.fitting.additive import if_additive
from hdtorch.models.fitting.batch import Call, Given, with_targets
from hdtorch.models.fitting.model import M, Model


class Regressor(Model):
    """The base of the models that predict real numbers."""

    def fit(self: M, x: Any, y: Any, sample_weight: Any = None, *, process_group: Any = None) -> M:
        """With a process group, each rank passes its shard."""
        return self._fit([Given(x, y, sample_weight)], Call.WHOLE, process_group)

    @if_additive
    def fit_batches(self: M, batches: Iterable[Any], *, process_group: Any = None) -> M:
        """As `fit`, from batches (x, y) or (x, y, weights), in memory that does not grow."""
        return self._fit(with_targets(batches), Call.STREAM, process_group)

    @if_additive
    def partial_fit(
        self: M, x: Any, y: Any, sample_weight: Any = None, *, process_group: Any = None
    ) -> M:
        """Adds rows to those so far, and solves again."""
        return self._fit([Given(x, y, sample_weight)], Call.PARTIAL, process_group)
