"""Times several calls against each other in one run."""

import platform
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

Call = Callable[[], Any]


def timed(call: Call) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def best_times(
    calls: Mapping[str, Call], seconds: float = 0.6, rounds: int = 4
) -> dict[str, float]:
    """Alternates the calls, and keeps each one's best time. A call that has used up ten times its
    share of `seconds` sits out the remaining rounds."""
    best, spent = dict.fromkeys(calls, float("inf")), dict.fromkeys(calls, 0.0)
    for _ in range(rounds):
        for name, call in calls.items():
            goal = spent[name] + seconds / rounds
            while spent[name] < min(goal, 10 * seconds):
                took = timed(call)[0]
                best[name], spent[name] = min(best[name], took), spent[name] + took
    return best


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Holds torch, BLAS and every OpenMP runtime to `count` threads."""
    before = torch.get_num_threads()
    with threadpool_limits(count):
        torch.set_num_threads(count)
        yield
    torch.set_num_threads(before)


def cpu_name() -> str:
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    fields = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    if "model name" not in fields:
        return platform.processor()
    return (
        f"{fields['model name']} (family {fields.get('cpu family')}, model {fields.get('model')})"
    )
