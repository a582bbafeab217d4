"""From a real hypervector M to scale · sign(M) and a bias."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from hdtorch._core.inputs import as_count
from hdtorch._core.limits import require_memory
from hdtorch._core.progress import progress
from hdtorch.backends.reference import hard_sign
from hdtorch.encoders.shared.points import Points
from hdtorch.encoders.shared.rows import Rows
from hdtorch.functional import sign
from hdtorch.models.fitting.fit import Fit

# The settings of fine-tuning are judgements, which trade its time against accuracy.
_BATCH = 512
_LEAST_STEPS = 16  # In an epoch. A small set is passed over more often, or few bits would flip.
_LATENT_LIMIT = 2.0  # In root mean squares. Larger latent weights could not flip again.
_LATENT_RATE, _SCALE_RATE = 0.01, 0.003  # Adam's learning rates.
_LABEL_WEIGHT = 0.2  # Of the cross-entropy, beside the squared distance to the teacher's scores.


@dataclass
class Floats:
    vectors: Tensor  # [k, dim]
    bias: Tensor
    centre: Tensor  # The mean training row, or empty.
    expand: Callable[[Tensor], Tensor]  # From vectors to one for each score.


@dataclass
class Encoded:
    """Rows to fine-tune on."""

    rows: Any  # `Rows`, or anything else with a length, indexing and `score`.
    labels: Tensor | None  # Class indices.
    batch: int = _BATCH


def scale_of(vectors: Tensor) -> Tensor:
    """For each vector v, the s with which s · sign(v) scores v as v itself does."""
    return vectors.square().sum(1) / vectors.abs().sum(1).clamp(min=1e-300)


def plain(real: Floats) -> Fit:
    ones = torch.ones_like(real.vectors[:, 0])
    return Fit(real.vectors, torch.zeros_like(real.bias), bit_scale=ones)


def calibrated(real: Floats) -> Fit:
    """The scaled signs, with the bias that keeps the mean row's score."""
    vectors, bias = real.vectors.double(), real.bias.clone()
    scale = scale_of(vectors)
    if real.centre.numel():
        error = real.expand(vectors - scale[:, None] * hard_sign(vectors))
        bias += (error * real.centre).mean(1).reshape(bias.shape)
    return Fit(vectors, bias, bit_scale=scale)


def encode_once(points: Points) -> Rows:
    """Encodes the rows for all epochs, with any floats in float32."""
    if len(points) == 0:
        raise ValueError("x must hold at least one row")
    size = 2.0 * points[:1].encoded().nbytes * len(points)
    require_memory(size, f"fine-tuning on {len(points)} rows", points.x.device)
    chunks = (points[some].encoded() for some in points.slices("encode"))
    return Rows.stack([chunk.with_floats(Tensor.float) for chunk in chunks])


def fine_tuned(real: Floats, data: Encoded, teacher: Tensor, epochs: int) -> Fit:
    """Trains latent weights through their signs, to match the scores `teacher` and any labels.

    The bias is solved for in each batch, so the gradient ignores what all encodings have in common.
    The best epoch is kept.
    """
    rows, labels, teacher = data.rows, data.labels, teacher.float()
    std = (teacher - teacher.mean(0)).square().mean().sqrt().clamp(min=1e-30)
    vectors = real.vectors.float()
    size = vectors.square().mean(1, keepdim=True).sqrt().clamp(min=1e-30)
    latent = (vectors / size).clamp(-_LATENT_LIMIT, _LATENT_LIMIT).requires_grad_()
    start = scale_of(real.vectors.double()).float()
    log_scale = torch.zeros_like(start, requires_grad=True)

    def student(index: Tensor | slice) -> Tensor:
        return rows[index].score(real.expand(sign(latent) * (start * log_scale.exp())[:, None]))

    def loss(scores: Tensor, index: Tensor | slice) -> Tensor:
        scores = scores + (teacher[index] - scores).mean(0)
        value = ((scores - teacher[index]) / std).square().mean()
        if labels is not None:
            logits = scores if scores.shape[1] > 1 else torch.cat([-scores, scores], 1)
            value = value + _LABEL_WEIGHT * cross_entropy(2 * logits / std, labels[index])
        return value

    def snapshot() -> tuple[float, Fit]:
        scores = student(slice(None))
        bias = (teacher - scores).double().mean(0).reshape(real.bias.shape)
        fit = Fit(hard_sign(latent), bias, bit_scale=start * log_scale.exp())
        return float(loss(scores, slice(None))), fit

    batches = math.ceil(len(rows) / max(data.batch, _BATCH))
    rounds = math.ceil(_LEAST_STEPS / batches)
    steps = as_count(epochs, "epochs") * batches * rounds
    optimizer = torch.optim.Adam(
        [{"params": [latent], "lr": _LATENT_RATE}, {"params": [log_scale], "lr": _SCALE_RATE}],
        fused=latent.is_cpu or latent.is_cuda,
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 - step / steps) ** 2)
    generator = torch.Generator().manual_seed(0)
    least_loss, best = snapshot()
    for _ in progress(range(epochs), "fine-tune"):
        for _ in range(rounds):
            order = torch.randperm(len(rows), generator=generator, device="cpu").to(latent.device)
            for index in order.tensor_split(batches):
                with torch.enable_grad():
                    value = loss(student(index), index)
                    latent.grad, log_scale.grad = torch.autograd.grad(value, [latent, log_scale])
                optimizer.step()
                schedule.step()
                latent.clamp_(-_LATENT_LIMIT, _LATENT_LIMIT)
        error, fit = snapshot()
        if error < least_loss:
            least_loss, best = error, fit
    return best
