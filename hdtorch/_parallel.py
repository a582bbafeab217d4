"""Keeps `DistributedDataParallel` from broadcasting our buffers at every step."""

from torch.nn.parallel import DistributedDataParallel

from hdtorch._module import fixed_buffers


def spare_broadcast(wrapper: DistributedDataParallel) -> DistributedDataParallel:
    """Leaves hdtorch's buffers out of the broadcast that `wrapper` makes before each step.

    No step changes them, and a dense projection may hold tens of megabytes. The wrapper's
    constructor has already given all ranks the same encoders. Other buffers, such as those of a
    `BatchNorm1d` or of your own encoder, are still sent. Call this on every rank.

    Args:
        wrapper: Around any network that holds hdtorch modules.

    Returns:
        The wrapper itself.
    """
    if not isinstance(wrapper, DistributedDataParallel):
        raise TypeError(f"wrapper must be a DistributedDataParallel, got {type(wrapper).__name__}")
    wrapper.parameters_to_ignore.update(
        f"{prefix}.{name}".removeprefix(".")
        for prefix, module in wrapper.module.named_modules()
        for name in fixed_buffers(module)
    )
    return wrapper
