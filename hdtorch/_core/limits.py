"""Limits on sizes, so that work which cannot finish is refused at once."""

import contextlib
import os
from pathlib import Path

import torch

MAX_DIM = 1 << 24  # Float32 holds every count up to this exactly.
MAX_GRAM = 64  # The longest n-gram. The C++ kernels have the same limit.


def memory_limit(device: torch.device, less_used: bool = False) -> float:
    """The bytes that this process may use: the least of the machine's, cgroup's and ulimit's."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits, (mapped, resident) = [(float("inf"), 0)], _used() if less_used else (0, 0)
    with contextlib.suppress(ImportError, AttributeError, ValueError):
        import resource

        limits.append((os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resident))
        limits.append((resource.getrlimit(resource.RLIMIT_AS)[0], mapped))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append((int(Path(path).read_text()), resident))
    return min(limit - used for limit, used in limits if limit > 0)


def _used() -> tuple[int, int]:
    """The bytes that this process has mapped, and those in memory that no file backs. On Linux."""
    try:
        mapped, resident, of_files = map(int, Path("/proc/self/statm").read_text().split()[:3])
    except (OSError, ValueError):
        return 0, 0
    return mapped * os.sysconf("SC_PAGE_SIZE"), (resident - of_files) * os.sysconf("SC_PAGE_SIZE")


def require_memory(size: float, what: str, device: torch.device | None = None) -> None:
    """Raises ValueError if `size` bytes exceed what is left under the memory limit."""
    if size < 1 << 28:  # A judgement: 256 MiB fits anywhere, and reading the limit takes time.
        return
    limit = memory_limit(device or torch.device("cpu"), less_used=True)
    if size > limit:
        raise ValueError(
            f"{what} would need {size / 2**30:.1f} GiB of memory; "
            f"the limit here is {limit / 2**30:.1f} GiB, after what is in use"
        )
