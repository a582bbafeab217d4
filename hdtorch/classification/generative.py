from collections.abc import Mapping

import torch
from torch import Tensor, nn

from hdtorch._inputs import as_rows
from hdtorch.classification.summed import SummedClassifier
from hdtorch.encoders.seeds import stream


class GenerativeClassifier(SummedClassifier):
    """The transform of the joint distribution, P̂ = Σᵢ wᵢ Δ(xᵢ) ⊗ ψ(yᵢ) / Σᵢ wᵢ.

    ψ gives each label an independent vector. The scores [n, C] estimate p(x, y).

    >>> import hdtorch as hd
    >>> model = GenerativeClassifier(hd.IntervalEncoder(0, 1, 0.2, 2000, seed=0))
    >>> model.fit([0.1, 0.5, 0.9], [3, 5, 7]).predict([0.52])
    tensor([5])
    """

    _column: Tensor

    def __init__(self, encoder: nn.Module) -> None:
        super().__init__(encoder, True)
        column = torch.tensor([[stream(0, "labels"), 0, 0]], device=self._like.device)
        self.register_buffer("_column", column)

    @torch.jit.export
    def predict_proba(self, x: Tensor) -> Tensor:
        """p(y | x), [n, C]. Far from all training rows it tends to the classes' shares."""
        rows, shape = self._rows(x)
        dim = self.encoder.dim
        energy = self._vectors().square().mean() * self.encoder.squared_norm(rows, False)
        noise = ((energy / dim).sqrt() / self.encoder.norm_rows(rows)).unsqueeze(1)
        joint = (self._scores(rows) - 2 * noise).clamp(min=0.0) * (self._masses > 0)
        joint = joint + (noise + 1e-300) * (self._masses / self._masses.sum())
        return (
            (joint / joint.sum(1, keepdim=True))
            .to(self._like.dtype)
            .reshape(shape + [joint.shape[1]])
        )

    def _codes(self, classes: Tensor) -> Tensor:
        places = torch.arange(classes.shape[0], dtype=torch.float64, device=classes.device)
        words = self._encode_product(places.unsqueeze(1), self._column, self.encoder.dim)
        return self._unpack(words, self.encoder.dim)

    def _expand(self, vectors: Tensor) -> Tensor:
        return vectors * self._codes(self.classes_)

    def _scores(self, x: Tensor) -> Tensor:
        return self._finished(x, self.encoder.score_rows(x, self._expand(as_rows(self._vectors()))))

    def _score_count(self, state: Mapping[str, Tensor], vectors: int) -> int:
        return vectors * state["classes_"].numel()

    def _from_sums(self, sums: Tensor, masses: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
        return (sums * self._codes(classes)).sum(0) / masses.sum(), torch.zeros_like(masses)
