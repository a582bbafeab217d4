"""Limits on sizes, so that work which cannot finish is refused at once."""

import contextlib
import os
from pathlib import Path

import torch

MAX_DIM = 1 << 24  # Float32 holds every count up to this exactly.
MAX_GRAM = 64  # The longest n-gram. The C++ kernels have the same limit.


def memory_limit(device: torch.device) -> float:
    """The bytes that this process may use: the least of the machine's, cgroup's and ulimit's."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [float("inf")]
    with contextlib.suppress(ImportError, AttributeError, ValueError):
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(size: float, what: str, device: torch.device | None = None) -> None:
    """Raises ValueError if `size` bytes exceed the memory limit."""
    if size < 1 << 28:  # A judgement: 256 MiB fits anywhere, and reading the limit takes time.
        return
    limit = memory_limit(device or torch.device("cpu"))
    if size > limit:
        raise ValueError(
            f"{what} would need {size / 2**30:.1f} GiB of memory; "
            f"the limit here is {limit / 2**30:.1f} GiB"
        )
