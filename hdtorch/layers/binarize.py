"""From a real hypervector M to scale · sign(M) and a bias."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from hdtorch._inputs import as_count, as_rows
from hdtorch._limits import require_memory
from hdtorch._progress import progress
from hdtorch.backends.reference import hard_sign
from hdtorch.encoders.points import Points
from hdtorch.encoders.rows import Rows
from hdtorch.functional import sign

if TYPE_CHECKING:
    from hdtorch.layers.model import Model

_BATCH = 512


def calibrate(model: "Model") -> tuple[Tensor, Tensor]:
    """The scale that keeps scores along M, and the bias that keeps the mean row's score."""
    vectors = as_rows(model._vectors()).double()
    scale = vectors.square().sum(1) / vectors.abs().sum(1).clamp(min=1e-300)
    if model._centre.numel() == 0:
        return scale, model.bias
    error = model._expand(vectors - scale[:, None] * hard_sign(vectors))
    return scale, model.bias + (error * model._centre).mean(1).reshape(model.bias.shape)


def _scorer(model: "Model", x: Tensor) -> Callable[[Tensor | slice, Tensor], Tensor]:
    """Scores some of the rows against vectors, from encodings that are made once."""
    points = Points(model.encoder, x, model.normalized)
    require_memory(
        2.0 * points[:1].encoded().nbytes * len(x), f"fine-tuning on {len(x)} rows", x.device
    )
    chunks = [points[some].encoded().with_floats(Tensor.float) for some in points.slices("encode")]
    rows = Rows.stack(chunks)
    return lambda index, vectors: rows[index].score(vectors)


def fine_tune(
    model: "Model", x: Tensor, labels: Tensor | None, epochs: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Trains latent weights through their signs to the model's own scores, and to any labels.

    The bias is solved for in each batch, which hides what all encodings share from the gradient.
    Returns the signs, scale and bias of the best epoch.
    """
    score, teacher = _scorer(model, x), model._scores(x).float()
    spread = (teacher - teacher.mean(0)).square().mean().sqrt().clamp(min=1e-30)
    vectors = as_rows(model._vectors()).float()
    size = vectors.square().mean(1, keepdim=True).sqrt().clamp(min=1e-30)
    latent = (vectors / size).clamp(-2, 2).requires_grad_()
    start = calibrate(model)[0].float()
    stretch = torch.zeros_like(start, requires_grad=True)

    def student(index: Tensor | slice) -> Tensor:
        signs = sign(latent)
        return score(index, model._expand(signs * (start * stretch.exp())[:, None]))

    def loss(scores: Tensor, index: Tensor | slice) -> Tensor:
        scores = scores + (teacher[index] - scores).mean(0)
        value = ((scores - teacher[index]) / spread).square().mean()
        if labels is not None:
            logits = scores if scores.shape[1] > 1 else torch.cat([-scores, scores], 1)
            value = value + 0.2 * cross_entropy(2 * logits / spread, labels[index])
        return value

    def snapshot() -> tuple[float, Tensor, Tensor, Tensor]:
        scores = student(slice(None))
        bias = (teacher - scores).double().mean(0).reshape(model.bias.shape)
        return float(loss(scores, slice(None))), hard_sign(latent), start * stretch.exp(), bias

    batches = -(-len(x) // _BATCH)
    # A small set is passed over more often, so that every epoch has steps enough to flip bits.
    rounds = -(-16 // batches)
    steps = as_count(epochs, "epochs") * batches * rounds
    optimizer = torch.optim.Adam(
        [{"params": [latent], "lr": 0.01}, {"params": [stretch], "lr": 0.003}]
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 - step / steps) ** 2)
    generator = torch.Generator().manual_seed(0)
    best = snapshot()
    for _ in progress(range(epochs), "fine-tune"):
        for _ in range(rounds):
            for index in (
                torch.randperm(len(x), generator=generator).to(x.device).tensor_split(batches)
            ):
                with torch.enable_grad():
                    value = loss(student(index), index)
                    latent.grad, stretch.grad = torch.autograd.grad(value, [latent, stretch])
                optimizer.step()
                schedule.step()
                latent.clamp_(-2, 2)
        best = min(best, snapshot(), key=lambda found: found[0])
    return best[1:]
