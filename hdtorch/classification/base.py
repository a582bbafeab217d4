"""Labels, and how scores turn into them."""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from hdtorch import _distributed
from hdtorch._inputs import as_tensor
from hdtorch._limits import require_memory
from hdtorch._state import Roles
from hdtorch.layers.model import Model

S = TypeVar("S", bound="OnlineClassifier")


class Classifier(Model):
    """Scores classes. With two, a discriminative model has one score, positive for the greater."""

    _roles = Roles(exact=("classes_",), learned=("classes_",))
    classes_: Tensor

    @torch.jit.export
    def predict(self, x: Tensor) -> Tensor:
        """The label of each row, from `classes_`."""
        rows, shape = self._rows(x)
        best = self._present(self._by_class(self._scores(rows))).argmax(1)
        return self.classes_.index_select(0, best).reshape(shape)

    def _present(self, scores: Tensor) -> Tensor:
        return scores

    def _by_class(self, scores: Tensor) -> Tensor:
        return torch.cat([-scores, scores], 1) / 2 if self.bias.dim() == 0 else scores

    def _targets(self, y: Tensor) -> Tensor:
        y = y.detach()
        if y.dim() == 2 and y.shape[1] != 1:
            raise ValueError(f"y must be one label a row, got {list(y.shape)}")
        if y.is_floating_point() and (y != y.floor()).any():
            raise ValueError("y must hold class labels, which are whole numbers")
        return y.reshape(-1).long()

    def _classes(self, y: Tensor, declared: Any, resume: bool = False, group: Any = None) -> Tensor:
        """The sorted labels: of y on every rank, of `declared`, and of the fit that goes on."""
        known = y.unique().tolist()
        if declared is not None:
            known += self._targets(as_tensor(declared, "classes")).tolist()
        if resume and self._fitted:
            known += self.classes_.tolist()
        classes = sorted(set().union(*_distributed.gather(known, group)))
        size = 8.0 * len(classes) * (len(y) + 4 * self.encoder.dim)
        require_memory(size, f"y, with {len(classes)} classes,", y.device)
        return y.new_tensor(classes)

    def _labels_for(self, y: Any, rows: Tensor) -> Tensor | None:
        if y is None:
            return None
        labels = self._sample(rows, y, None).y
        if not torch.isin(labels, self.classes_).all():
            raise ValueError("y holds a label that the model was not fitted on")
        return torch.searchsorted(self.classes_, labels)

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        bias, classes = state["bias"], state["classes_"]
        if classes.shape != (2 if bias.dim() == 0 else bias.numel(),):
            return "its classes and its scores disagree in number"
        return super()._flaw(state)


class OnlineClassifier(Classifier):
    """A classifier whose statistics add up over calls and over processes."""

    def fit(
        self: S,
        x: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        classes: Any = None,
        process_group: Any = None,
    ) -> S:
        """`classes` adds labels that y lacks. With a process group, each rank passes its shard."""
        return self._fit(x, y, sample_weight, classes, process_group, False)

    def partial_fit(
        self: S,
        x: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        classes: Any = None,
        process_group: Any = None,
    ) -> S:
        """Adds rows. Ridge needs a given `alpha`, and every class in the first call."""
        return self._fit(x, y, sample_weight, classes, process_group, True)

    def _fit(
        self: S, x: Any, y: Any, sample_weight: Any, declared: Any, group: Any, resume: bool
    ) -> S:
        raise NotImplementedError


def one_hot(y: Tensor, classes: Tensor) -> Tensor:
    return (y[:, None] == classes).double()


def contrast(per_class: Tensor) -> Tensor:
    """For two classes, the paper's single vector: the greater's minus the lesser's."""
    return per_class[1] - per_class[0] if len(per_class) == 2 else per_class


def signed_targets(y: Tensor, classes: Tensor) -> Tensor:
    """±1 for each class against the rest, [n, C]; for two classes, [n, 1]."""
    return 2 * one_hot(y, classes[1:] if len(classes) == 2 else classes) - 1
