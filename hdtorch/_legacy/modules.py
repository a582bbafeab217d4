"""Torch modules of the first release."""

from hdtorch._legacy import upgrades
from hdtorch._module import Module
from hdtorch.encoders.record import RecordEncoder


@upgrades(Module)
def _drop_views(module: Module) -> None:
    """Some empty tensors were views of large ones, which must not be saved again."""
    for name, value in list(module.named_buffers(recurse=False)):
        if value.numel() == 0:
            setattr(module, name, value.clone())


@upgrades(RecordEncoder)
def _add_roles(encoder: RecordEncoder) -> None:
    if not hasattr(encoder, "_role_words"):
        encoder._refresh()
