"""Shields the scikit-learn and Optuna front ends from torch's global settings.

Torch modules must not change those settings, since they call their users' code. They state each
tensor's dtype and device instead.
"""

import contextlib
import threading
from collections.abc import Iterator

import torch

from hdtorch._core.modes import without_autocast


class _Float32:
    """Sets the default dtype. All threads share it, so the last one to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.users, self.before = threading.Lock(), 0, torch.float32

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.before = torch.get_default_dtype()
                torch.set_default_dtype(torch.float32)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0 and self.before != torch.float32:
                torch.set_default_dtype(self.before)


_float32 = _Float32()


@contextlib.contextmanager
def torch_defaults() -> Iterator[None]:
    """Within it, new tensors are float32 on the CPU, outside autocast and inference mode."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(_float32)
        stack.enter_context(without_autocast())
        if torch.get_default_device().type != "cpu":  # Only then, as it slows every operator.
            stack.enter_context(torch.device("cpu"))
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        yield
