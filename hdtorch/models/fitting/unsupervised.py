"""The ways to fit a model of x alone."""

from collections.abc import Iterable
from typing import Any

from hdtorch.models.fitting.additive import if_additive
from hdtorch.models.fitting.batch import Call, Given, without_targets
from hdtorch.models.fitting.model import M, Model


class Unsupervised(Model):
    """The base of the models that are fitted to x alone."""

    def fit(self: M, x: Any, sample_weight: Any = None, *, process_group: Any = None) -> M:
        """With a process group, each rank passes its shard."""
        return self._fit([Given(x, weights=sample_weight)], Call.WHOLE, process_group)

    @if_additive
    def fit_batches(self: M, batches: Iterable[Any], *, process_group: Any = None) -> M:
        """As `fit`, from batches x or (x, weights), in memory that does not grow."""
        return self._fit(without_targets(batches), Call.STREAM, process_group)

    @if_additive
    def partial_fit(self: M, x: Any, sample_weight: Any = None, *, process_group: Any = None) -> M:
        """Adds rows to those so far."""
        return self._fit([Given(x, weights=sample_weight)], Call.PARTIAL, process_group)
