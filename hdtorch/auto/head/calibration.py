"""From a head's statistics to its tensors, by the leave-one-out predictions of the kept rows."""

import math

from torch import Tensor

from hdtorch.auto.head.statistics import Statistics
from hdtorch.encoders.fourier import FourierEncoder
from hdtorch.models.classification.ridge import best_scale
from hdtorch.solvers.problem import LeftOut

DRAWS = 32  # From the posterior. Their standard deviation has a relative error of 12%.
# Judgements: the logit of a class with no rows, which gradient descent can still raise; and the
# scale while only one class has any.
ABSENT, _LONE_SCALE = -8.0, 4.0


def solution(statistics: Statistics, encoder: FourierEncoder) -> dict[str, Tensor]:
    """The head's tensors by name, to be copied into it with broadcasting."""
    predictions, remainders = statistics.left_out(encoder)
    y, w, counts = statistics.kept.rows.y, statistics.kept.rows.w, 1 / statistics.kept.chances
    weight, new = statistics.ridge.vectors / math.sqrt(encoder.dim), y.new_tensor
    if statistics.has_classes:
        present, scale = statistics.masses > 0, new(_LONE_SCALE)
        if present.sum() > 1 and len(y):
            left_out = LeftOut(predictions[:, present], y[:, present], w * counts, None)
            scale = best_scale(left_out, is_pair=False).clamp(min=1)
        solved = {"weight": scale * weight * present[:, None], "bias": ABSENT * ~present}
        return solved | {"_task": new([1, 0]), "_scale": scale, "_noise": new(0), "_draws": new(0)}
    # A left-out residual has the variance σ² / (w (1 − leverage)).
    variance = (counts * w * remainders) @ (y - predictions).square() / counts.sum().clamp(min=1)
    mean_weight = statistics.masses[0].clamp(min=1e-300) / max(statistics.count, 1)
    draws = statistics.ridge.draws(DRAWS) * mean_weight.sqrt()
    solved = {"weight": weight, "bias": statistics.offset, "_task": new([0, 1]), "_scale": new(1)}
    return solved | {"_noise": (variance / mean_weight).sqrt(), "_draws": draws}
