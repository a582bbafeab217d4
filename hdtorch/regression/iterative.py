from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._inputs import as_count, as_positive
from hdtorch._progress import progress
from hdtorch._state import Roles
from hdtorch.encoders.seeds import stream
from hdtorch.layers.model import Model
from hdtorch.solvers.epochs import Shuffler, quantized
from hdtorch.solvers.products import gram


class IterativeRegressor(Model):
    """RegHD's rule, row by row: M ← M + α (y − ⟨M, φ(x)⟩ − b) φ(x), with b the mean of y.

    With k clusters, the rows are grouped by spherical k-means. Each cluster has its own M, and a
    softmax over the similarities to the centres shares out both predictions and updates. The
    epoch with the least training error is kept.

    Args:
        encoder: φ.
        learning_rate: α, for encodings of unit norm.
        epochs: Passes over the rows.
        clusters: k. With more than one, `hypervector` is [k, dim].
        bipolar: Whether to predict, and so to train, with the scaled signs [M].
        seed: Of the order of the rows.

    Shapes: x [n] or [n, F], and y [n] -> [n].

    >>> import hdtorch as hd
    >>> x = torch.linspace(0, 1, 100)
    >>> model = IterativeRegressor(hd.IntervalEncoder(0, 1, 0.3, 5000, seed=0)).fit(x, 2 * x)
    >>> model([0.25]).round(decimals=1)
    tensor([0.5000])
    """

    _roles = Roles(learned=("_clusters",))
    _clusters: Tensor  # The centres, scaled so that their scores are the softmax's logits.

    def __init__(
        self,
        encoder: nn.Module,
        *,
        learning_rate: float = 0.2,
        epochs: int = 30,
        clusters: int = 1,
        bipolar: bool = False,
        seed: int = 0,
    ) -> None:
        clusters = as_count(clusters, "clusters", 1, 1 << 16)
        super().__init__(encoder, False, clusters=clusters)
        self.learning_rate = as_positive(learning_rate, "learning_rate")
        self.epochs, self.clusters = as_count(epochs, "epochs"), clusters
        self.bipolar, self.seed = bool(bipolar), as_count(seed, "seed", 0)

    def forward(self, x: Tensor) -> Tensor:
        """Predicts for rows of x."""
        rows, shape = self._rows(x)
        scores = self._scores(rows)
        if self.clusters > 1:
            scores = scores * self.encoder.score_rows(rows, self._clusters).softmax(1)
        return scores.sum(1).to(self._like.dtype).reshape(shape)

    @torch.no_grad()
    def fit(self, x: Any, y: Any, sample_weight: Any = None) -> "IterativeRegressor":
        x, y, w = self._sample(x, y, sample_weight)
        if y.numel() != len(y):
            raise ValueError(f"y must have one output, got {list(y.shape)}")
        y = y.double().flatten()
        mean, shuffler = w @ y / w.sum(), Shuffler(self.encoder, x, w, stream(self.seed, "order"))
        energy = self.encoder.squared_norm(x, False).double()
        # No step may overshoot its own row.
        rates = (self.learning_rate * w / w[w > 0].mean()).clamp(max=1.0)
        rates = rates / energy.maximum(energy[w > 0].mean()).clamp(min=1e-300)
        centres = self._find_centres(w, shuffler)
        gates = shuffler.score(centres).softmax(1)
        vectors = torch.zeros_like(centres)
        best = (torch.inf, vectors)
        for _ in progress(range(self.epochs), "epochs"):
            for index, rows in shuffler.epoch(32 if self.bipolar else 256):
                g, rate = gates[index], rates[index]
                errors = y[index] - mean - (rows.score(self._in_use(vectors)) * g).sum(1)
                # Each row's error after the steps of the rows before it: a triangular system.
                effects = (gram(rows, rows) * (g @ g.T) * rate).tril(-1)
                errors = torch.linalg.solve_triangular(
                    effects, errors[:, None], upper=False, unitriangular=True
                )
                vectors = vectors + rows.sum(errors * rate[:, None] * g)
            fitted = (shuffler.score(self._in_use(vectors)) * gates).sum(1)
            best = min(best, (float(w @ (y - mean - fitted) ** 2), vectors), key=lambda b: b[0])
        weight = best[1].squeeze(0)
        kept = centres if self.clusters > 1 else centres.new_zeros(0)
        bias = mean.expand(weight.shape[:-1])
        self._learn(weight, bias, shuffler.sum(w[:, None] / w.sum())[0], _clusters=kept)
        if self.bipolar:
            self._store(weight=w[:0], _bits=self._pack(weight), _scale=quantized(best[1])[1])
        return self

    def _in_use(self, vectors: Tensor) -> Tensor:
        if not self.bipolar:
            return vectors
        signs, scale = quantized(vectors)
        return signs * scale[:, None]

    def _find_centres(self, w: Tensor, shuffler: Shuffler) -> Tensor:
        if self.clusters == 1:
            return w.new_zeros(1, self.encoder.dim)
        starts = next(shuffler.epoch(self.clusters))[1].dense()
        centres = starts[torch.arange(self.clusters) % len(starts)]
        for _ in range(10):
            centres = centres / centres.square().mean(1, keepdim=True).sqrt().clamp(min=1e-300)
            similarities = shuffler.score(centres)
            members = torch.zeros_like(similarities).scatter_(
                1, similarities.argmax(1, True), w[:, None]
            )
            sums = shuffler.sum(members)
            used, centres = centres, torch.where(members.any(0)[:, None], sums, centres)
        # A lead of one standard deviation of the similarities is worth four nats.
        return used * 4 / similarities.std(1).mean().clamp(min=1e-6)

    def _flaw(self, state: Mapping[str, Tensor]) -> str:
        shape = (
            (self.clusters, self.encoder.dim)
            if self.clusters > 1 and state["bias"].numel()
            else (0,)
        )
        return (
            super()._flaw(state) if state["_clusters"].shape == shape else "_clusters is cut short"
        )
