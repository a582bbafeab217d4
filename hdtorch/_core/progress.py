"""Progress bars for long fits."""

import os
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")
DELAY = 3.0  # Seconds. A judgement, so that quick fits print nothing.
_enabled = os.environ.get("HDTORCH_PROGRESS", "1") != "0"


def show_progress(enabled: bool) -> None:
    """Turns the progress bars of long fits on or off. `HDTORCH_PROGRESS=0` starts with them off."""
    global _enabled
    _enabled = enabled


def progress(steps: Iterable[T], description: str) -> Iterable[T]:
    """Shows a bar once the steps have taken DELAY seconds."""
    if not _enabled:
        return steps
    from tqdm import tqdm

    return tqdm(steps, desc=description, delay=DELAY, leave=False)
