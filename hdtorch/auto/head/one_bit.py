import copy
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from hdtorch._core.inputs import require, widen
from hdtorch._module import Module, like, portable
from hdtorch.auto.head.predictor import Predictor
from hdtorch.layers.head import joined
from hdtorch.layers.readout import PackedReadout, Readout


class OneBitHead(Module):
    """What `KernelHead.binarize` gives. It predicts, and can be neither fitted nor trained.

    Args:
        head: Gives the encoder, the bias and the calibration.
        weight: Only its signs count.
        scales: The size of each output's weights.
    """

    _task: Tensor  # As in `Predictor`.
    _scale: Tensor

    def __init__(self, head: Predictor, weight: Tensor, scales: Tensor) -> None:
        super().__init__()
        self.in_features, self.out_features = head.in_features, head.out_features
        self._follow(head)
        with torch.random.fork_rng([]), torch.device("cpu"):
            readout = Readout(weight.shape[1], len(weight), bipolar=True).to(like(head))
        values = {"weight": weight, "scale": scales, "bias": head.bias}
        with torch.no_grad():
            for name, value in values.items():
                readout.get_parameter(name).copy_(value)
        readout = PackedReadout(portable(readout) if self._portable else readout)
        self.head = joined(copy.deepcopy(head.encoder), readout).requires_grad_(False)
        for name in ("_task", "_scale"):
            self.register_buffer(name, head.get_buffer(name).clone())
        self.train(head.training)

    def _initialize_tensors(self, names: Collection[str]) -> None:
        for name in {"_task", "_scale"}.intersection(names):
            nn.init.constant_(getattr(self, name), float(name == "_scale"))

    def forward(self, x: Tensor) -> Tensor:
        """Logits, or values: [..., F] -> [..., k]."""
        return self.head(x)

    @torch.jit.export
    def novelty(self, x: Tensor) -> Tensor:
        """As `KernelHead.novelty`, for classes only."""
        return (1 - self._logits(x).amax(-1) / self._scale).to(self._like.dtype)

    def predict_distribution(self, x: Any) -> Categorical:
        """As `KernelHead.predict_distribution`, for classes only."""
        return Categorical(logits=self._logits(x))

    def _logits(self, x: Tensor) -> Tensor:
        require(self._task[1] < 0.5, "a 1-bit copy does not keep the uncertainty of values")
        return widen(self.head(x))
