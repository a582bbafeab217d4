from torch import Tensor, nn

from hdtorch.backends.reference import hard_sign
from hdtorch.classification.base import contrast
from hdtorch.classification.summed import SummedClassifier


class CentroidClassifier(SummedClassifier):
    """Scores each class by ⟨S, φ(x)⟩, where S = Σ wᵢ φ(xᵢ) sums its rows.

    Args:
        encoder: φ.
        normalize: "l2" scales each S to ⟨S, S⟩ = 1, "sign" takes [S], and None keeps the sums.

    >>> import hdtorch as hd
    >>> model = CentroidClassifier(hd.NGramEncoder(128, 3, 1000, seed=0))
    >>> model.fit(["the cat sat", "der Hund lief"], [0, 1]).predict(["the cat"])
    tensor([0])
    """

    def __init__(self, encoder: nn.Module, normalize: str | None = "l2") -> None:
        if normalize not in ("l2", "sign", None):
            raise ValueError(f'normalize must be "l2", "sign" or None, got {normalize!r}')
        super().__init__(encoder, False)
        self.normalize = normalize

    def extra_repr(self) -> str:
        return f"normalize={self.normalize!r}"

    def _settings(self) -> object:
        return super()._settings(), self.normalize

    def _from_sums(self, sums: Tensor, masses: Tensor, classes: Tensor) -> tuple[Tensor, None]:
        if self.normalize == "l2":
            sums = sums / sums.square().mean(1, keepdim=True).sqrt().clamp(min=1e-300)
        elif self.normalize == "sign":
            sums = hard_sign(sums) * (masses[:, None] > 0)
        return contrast(sums), None
