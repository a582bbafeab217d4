import math
from typing import Any

import torch
from torch import Tensor, nn

from hdtorch._inputs import as_count, as_positive, as_rows
from hdtorch._progress import progress
from hdtorch.backends.reference import hard_sign
from hdtorch.classification.base import Classifier, contrast, one_hot
from hdtorch.encoders.seeds import stream
from hdtorch.solvers.epochs import Shuffler
from hdtorch.solvers.products import gram

_UPDATES = ("fixed", "adaptive", "margin")


class IterativeClassifier(Classifier):
    """Starts from the class means, and corrects them row by row.

    A mistake adds a step times φ(x) to the true class, and takes it from the class that won. The
    epoch with the fewest training mistakes is kept.

    Args:
        encoder: φ.
        update: "fixed" takes equal steps. "adaptive" scales each by the size of the mistake.
            "margin" also corrects rows that are right by less than `margin`.
        learning_rate: The step, in units of a class mean's share of one row.
        margin: As a share of the class means' average norm.
        epochs: The most passes over the rows.
        bipolar: Whether to predict, and so to train, with the signs of the vectors.
        seed: Of the order of the rows.

    >>> import hdtorch as hd
    >>> x = torch.linspace(0, 1, 50)
    >>> model = IterativeClassifier(hd.IntervalEncoder(0, 1, 0.2, 2000, seed=0)).fit(x, x > 0.8)
    >>> model.predict([0.7, 0.9])
    tensor([0, 1])
    """

    def __init__(
        self,
        encoder: nn.Module,
        *,
        update: str = "fixed",
        learning_rate: float = 1.0,
        margin: float = 0.05,
        epochs: int = 30,
        bipolar: bool = False,
        seed: int = 0,
    ) -> None:
        if update not in _UPDATES:
            raise ValueError(f"update must be one of {_UPDATES}, got {update!r}")
        super().__init__(encoder, False)
        self.update, self.bipolar, self.seed = update, bool(bipolar), as_count(seed, "seed", 0)
        self.learning_rate = as_positive(learning_rate, "learning_rate")
        self.margin = as_positive(margin, "margin", or_zero=True)
        self.epochs = as_count(epochs, "epochs", 0)

    @torch.no_grad()
    def fit(
        self, x: Any, y: Any, sample_weight: Any = None, *, classes: Any = None
    ) -> "IterativeClassifier":
        """`classes` adds labels that y lacks."""
        x, y, w = self._sample(x, y, sample_weight)
        classes = self._classes(y, classes)
        labels, shares = torch.searchsorted(classes, y), one_hot(y, classes) * w[:, None]
        shuffler = Shuffler(self.encoder, x, w, stream(self.seed, "order"))
        vectors = shuffler.sum(shares / shares.sum(0).clamp(min=1e-300))
        centre = shares.sum(0) @ vectors / w.sum()
        norm = float(vectors.square().mean().sqrt())
        margin = self.margin * norm * (self.update == "margin")
        steps = self.learning_rate * len(classes) * w / w.sum()
        best = (self._mistakes(vectors, shuffler, labels, w), vectors)
        for _ in progress(range(self.epochs if len(classes) > 1 else 0), "epochs"):
            before = vectors
            for index, rows in shuffler.epoch(32 if self.bipolar else 256):
                scores = rows.score(self._in_use(vectors))
                moves = self._sweep(scores, gram(rows, rows), labels[index], steps[index], margin)
                vectors = vectors + rows.sum(moves)
            best = min(
                (self._mistakes(vectors, shuffler, labels, w), vectors), best, key=lambda b: b[0]
            )
            if torch.equal(vectors, before):
                break
        weight = contrast(best[1])
        self._learn(weight, None, centre, classes_=classes)
        if self.bipolar:
            scale = torch.ones_like(as_rows(weight)[:, 0])
            self._store(weight=weight.new_zeros(0), _bits=self._pack(weight), _scale=scale)
        return self

    def _in_use(self, vectors: Tensor) -> Tensor:
        """The vectors that predict, at the scale of the real ones."""
        if not self.bipolar:
            return vectors
        if len(vectors) == 2:
            vectors = torch.stack([-contrast(vectors), contrast(vectors)]) / 2
        return hard_sign(vectors) * vectors.square().mean().sqrt() * math.sqrt(math.pi / 2)

    def _mistakes(self, vectors: Tensor, rows: Shuffler, labels: Tensor, w: Tensor) -> float:
        scores = rows.score(self._in_use(vectors))
        return float(w[scores.argmax(1) != labels].sum())

    def _sweep(
        self, scores: Tensor, gram: Tensor, labels: Tensor, steps: Tensor, margin: float
    ) -> Tensor:
        """Applies the rule to one row after another, and returns each row's steps [n, C]."""
        moves, at = torch.zeros_like(scores), 0
        own = labels[:, None] == torch.arange(scores.shape[1], device=labels.device)
        while at < len(labels):
            rival, winners = scores[at:].masked_fill(own[at:], -torch.inf).max(1)
            lead = scores[at:][own[at:]] - rival
            wrong = (lead <= margin).nonzero()
            if len(wrong) == 0:
                break
            first = int(wrong[0])
            at, step = at + first, steps[at + first]
            if self.update == "adaptive":
                step = (
                    step * (0.25 - lead[first] / scores.std().clamp(min=1e-300)).clamp(max=8.0) * 2
                )
            moves[at, labels[at]], moves[at, winners[first]] = step, -step
            scores = scores.addr(gram[:, at], moves[at])
            at += 1
        return moves
