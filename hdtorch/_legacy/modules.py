"""Torch modules of the first release."""

from hdtorch._legacy import serve, upgrades
from hdtorch._module import Module
from hdtorch.encoders.record import RecordEncoder
from hdtorch.encoders.rows import Part, Rows
from hdtorch.encoders.surrogate import Surrogate

serve("hdtorch.encoders.base", Part=Part)
serve("hdtorch.solvers.rows", Rows=Rows)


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


@upgrades(Surrogate)
def _mark_fused(encoder: Surrogate) -> None:
    encoder.__dict__.setdefault("_fused", encoder.bipolar)
