from torch import Tensor

from hdtorch._core.inputs import widen
from hdtorch.encoders.shared.builtin import Builtin
from hdtorch.encoders.shared.inputs import InputForm


class IdentityEncoder(Builtin):
    """φ(x) = x, with the linear kernel. It carries a tuned regressor's trends."""

    def __init__(self, in_features: int) -> None:
        super().__init__(in_features, False, InputForm(1, in_features))

    def _dense(self, x: Tensor) -> Tensor:
        return x.to(widen(self._like).dtype)
