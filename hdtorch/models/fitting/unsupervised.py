from collections.abc import Iterable
from typing import Any

from hdtorch.models.fitting.batch import Call, Given, without_targets
from hdtorch.models.fitting.model import M, Model, if_additive


class Unsupervised(Model):
    """The base of the models that are fitted to x alone."""

    def fit(self: M, x: Any, sample_weight: Any = None, *, process_group: Any = None) -> M:
        """Fits the model afresh, and returns it.

        Args:
            x: n inputs of the encoder, such as [n] or [n, F].
            sample_weight: [n], not negative. By default every row has weight 1.
            process_group: To fit across processes. Each passes its own rows, and gets the same fit.
        """
        return self._fit([Given(x, weights=sample_weight)], Call.WHOLE, process_group)

    @if_additive
    def fit_batches(self: M, batches: Iterable[Any], *, process_group: Any = None) -> M:
        """As `fit`, from batches x or (x, sample_weight), read once in bounded memory."""
        return self._fit(without_targets(batches), Call.STREAM, process_group)

    @if_additive
    def partial_fit(self: M, x: Any, sample_weight: Any = None, *, process_group: Any = None) -> M:
        """Adds rows to those fitted so far, and returns the model. The arguments are `fit`'s."""
        return self._fit([Given(x, weights=sample_weight)], Call.PARTIAL, process_group)
