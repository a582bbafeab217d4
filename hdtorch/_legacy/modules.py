"""Upgrades the torch modules that the first release pickled."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from hdtorch._core.state.upgrades import upgrades
from hdtorch._module import Module, replace_constants
from hdtorch.encoders.record import RecordEncoder
from hdtorch.encoders.shared.surrogate import Surrogate
from hdtorch.encoders.shared.windowed import Windowed
from hdtorch.encoders.stack import _Member
from hdtorch.models.classification.ridge import RidgeClassifier
from hdtorch.models.fitting.classifier import Classifier
from hdtorch.models.fitting.model import Model
from hdtorch.models.fitting.ridge import RidgeSums
from hdtorch.models.regression.ridge import RidgeRegressor
from hdtorch.solvers.history import History
from hdtorch.solvers.primal import Moments
from hdtorch.solvers.problem import Block


class FirstHistory:
    """The rows of a ridge fit, or their moments. A classifier's targets are ±1."""

    blocks: Sequence[Block]
    moments: Moments | None


@upgrades(Module)
def _drop_views(module: Module) -> None:
    """Some empty tensors were views of large ones, which must not be saved again."""
    for name, value in list(module.named_buffers(recurse=False)):
        if value.numel() == 0 and value.untyped_storage().nbytes():
            setattr(module, name, value.clone())


@upgrades(RecordEncoder)
def _add_roles(encoder: RecordEncoder) -> None:
    if not hasattr(encoder, "_role_words"):
        replace_constants(encoder, _column=encoder.get_buffer("_column"))


@upgrades(Surrogate)
def _mark_fused(encoder: Surrogate) -> None:
    encoder.__dict__.setdefault("_fused", encoder.bipolar)


@upgrades(Windowed)
def _count_fits(encoder: Windowed) -> None:
    if (seen := encoder.get_buffer("_seen")).dtype == torch.bool:
        replace_constants(encoder, _seen=seen.byte())


@upgrades(_Member)
def _mark_selection(member: _Member) -> None:
    member.selects = len(member.get_buffer("columns")) > 0


@upgrades(Model)
def _add_statistics(model: Model) -> None:
    model.__dict__.setdefault("_statistics", None)


@upgrades(Classifier)
def _type_labels(model: Classifier) -> None:
    """An unfitted classifier had an empty float tensor for its labels."""
    if model.classes_.is_floating_point():
        replace_constants(model, classes_=model.classes_.long())


@upgrades(RidgeRegressor, RidgeClassifier)
def _convert_history(model: RidgeRegressor | RidgeClassifier) -> None:
    state, is_classifier = model.__dict__, isinstance(model, RidgeClassifier)
    if "_history" not in state:
        return
    state["save_statistics"] = False
    if is_classifier:
        state["_link"] = None
    old, mass = state.pop("_history"), state.pop("_mass", 0.0)
    if old is None:
        return
    centre, shape = model.get_buffer("_centre").double(), tuple(model.bias.shape)
    held = sum(map(len, old.blocks))
    count = held or math.ceil(mass)  # Only the search for α needs the true one.
    sums = centre * mass, centre.new_tensor(mass), count, math.prod(shape)
    history = History(*sums, tuple(old.blocks), held, old.moments)
    classes = torch.zeros(0, dtype=torch.int64, device=centre.device)
    if isinstance(model, RidgeClassifier):
        classes, shape = model.classes_, (len(model.classes_),)
        history = _one_hot(history.mapped(_both_signs) if len(classes) == 2 else history)
    state["_statistics"] = RidgeSums(history, shape, classes, model.fit_intercept, model.alpha_)


def _both_signs(y: Tensor) -> Tensor:
    return torch.cat([-y, y], 1)


def _one_hot(history: History) -> History:
    """From targets y = ±1 to (y + 1) / 2."""
    blocks = tuple(replace(block, y=(block.y + 1) / 2) for block in history.blocks)
    if moments := history.moments:
        yx = torch.cat([(moments.yx[:-1] + history.total) / 2, moments.yx[-1:]])
        moments = Moments(moments.xx, yx, (moments.yu + moments.yu[-1]) / 2)
    return replace(history, blocks=blocks, moments=moments)
