"""Loads the compiled libraries, and keeps the reason for each that is not in use."""

import ctypes
import warnings
from pathlib import Path
from typing import Any

import torch

FOLDER = Path(__file__).parent.parent / "_lib"
CPU_BACKENDS = ("avx512", "avx2", "neon", "scalar")


def _why_missing(path: Path) -> str:
    notes = FOLDER / "build.txt"
    lines = notes.read_text().splitlines() if notes.exists() else []
    reasons = [line.partition(": ")[2] for line in lines if line.startswith(path.name)]
    return reasons[0] if reasons else f"{path.name} was not built"


def load_cpu() -> tuple[ctypes.CDLL | None, str]:
    """The CPU library, or the reason why there is none. Raises if it is there but broken."""
    path = FOLDER / "libhdtorch_cpu.so"
    if not path.exists():
        return None, _why_missing(path)
    try:
        torch.ops.load_library(str(path))
    except OSError as error:
        raise ImportError(
            f"{path} failed to load beside torch {torch.__version__}: {error.__cause__ or error}. "
            "Reinstall hdtorch, or set HDTORCH_BACKEND=reference to run without it."
        ) from error
    library = ctypes.CDLL(str(path))
    library.hdtorch_selected.restype = library.hdtorch_cpu_features.restype = ctypes.c_char_p
    library.hdtorch_supports.restype = library.hdtorch_select.restype = ctypes.c_bool
    library.hdtorch_peak_bits.restype = ctypes.c_int64
    library.hdtorch_peak_bits.argtypes = [ctypes.c_int64]
    types: dict[str, Any] = {"p": ctypes.c_void_p, "i": ctypes.c_int64, "d": ctypes.c_double}
    library.hdtorch_histogram.argtypes = [types[letter] for letter in "ppiiddiipip"]
    library.hdtorch_waves.argtypes = [types[letter] for letter in "pppii"]
    library.hdtorch_histogram.restype = library.hdtorch_waves.restype = None
    return library, ""


def load_cuda() -> str:
    """Loads the CUDA library if it suits this torch, or returns the reason why not."""
    path = FOLDER / "libhdtorch_cuda.so"
    if torch.version.cuda is None:
        return "this torch is not a CUDA build"
    if not path.exists():
        return _why_missing(path)
    try:
        major = (FOLDER / "cuda_major.txt").read_text()
        if major != torch.version.cuda.split(".")[0]:
            raise OSError(f"it is for CUDA {major}, and this torch for CUDA {torch.version.cuda}")
        torch.ops.load_library(str(path))
    except OSError as error:
        reason = f"{path.name} failed to load: {error.__cause__ or error}"
        warnings.warn(f"hdtorch: {reason}", RuntimeWarning, stacklevel=2)
        return reason
    return ""
