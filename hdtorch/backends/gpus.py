"""Gives each GPU the first back end that runs on it, and warns once of those that do not."""

import importlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from hdtorch.backends import chunked, shapes

ORDER = ("cuda", "triton", "reference")
_SEE = "See python -m hdtorch --check"


class BackendChoice(NamedTuple):
    name: str
    reasons: list[str]  # Why each back end before it in ORDER was passed over.


def run_on_triton(name: str, *args: Any) -> Any:
    return importlib.import_module("hdtorch.backends.triton").run(name, *args)


def triton_refusal(device: torch.device) -> str:
    """Starts Triton's driver, which it builds with the user's C compiler."""
    try:
        with torch.cuda.device(device):
            importlib.import_module("triton.runtime").driver.active.get_current_target()
    except Exception as error:
        return f"Triton cannot start ({_summary(error)})"
    return ""


def _summary(error: Exception) -> str:
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[-1]}" if lines else type(error).__name__


class Router:
    """Chooses a GPU's back end at its first use, so that importing initialises no GPU.

    Args:
        refusal: Why a back end cannot serve a device; empty if it can.
        forced: A back end to use or to fail with, if any.
    """

    def __init__(self, refusal: Callable[[str, torch.device], str], forced: str = "") -> None:
        self.refusal, self.forced = refusal, forced
        self.choices: dict[torch.device, BackendChoice] = {}
        self.broken: set[tuple[torch.device, str]] = set()  # Operators that Triton failed on.
        self.used: set[torch.device] = set()
        self.warned: set[str] = set()

    def choice(self, device: torch.device) -> BackendChoice:
        if device not in self.choices:
            reasons = []
            for name in (self.forced,) if self.forced else ORDER:
                if name == "reference" or not (reason := self.refusal(name, device)):
                    break
                if self.forced:
                    raise RuntimeError(f"HDTORCH_BACKEND is {name}, but on {device} {reason}")
                reasons.append(reason)
            self.choices[device] = BackendChoice(name, reasons)
        return self.choices[device]

    def run(self, operator: str, *args: Any) -> Any:
        """Runs an operator that the CUDA library did not handle."""
        device = args[0].device
        name, reasons = self.choice(device)
        if device not in self.used:
            self.used.add(device)
            if reasons and not (name == "triton" and torch.version.hip):  # AMD has no better one.
                advice = "Set HDTORCH_BACKEND=triton to accept this" if name == "triton" else _SEE
                self._warn(f"runs on its {name} back end", device, "; and ".join(reasons), advice)
        if name == "triton" and (device, operator) not in self.broken:
            try:
                return run_on_triton(operator, *args)
            except (torch.OutOfMemoryError, torch.AcceleratorError):
                raise
            except Exception as error:
                getattr(shapes, operator)(*args)  # Raises if the fault is the caller's.
                if self.forced:
                    raise
                self.broken.add((device, operator))
                cause = f"Triton failed ({_summary(error)})"
                self._warn("runs operators on its reference back end", device, cause, _SEE)
        return chunked.run(operator, *args)

    def _warn(self, what: str, device: torch.device, cause: str, advice: str) -> None:
        message = f"On {device}, hdtorch {what}, because {cause}. {advice}."
        if message not in self.warned:
            self.warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=2)
