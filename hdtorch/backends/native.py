"""Loads the compiled libraries, and keeps the reason for each that is not in use."""

import ctypes
import warnings
from pathlib import Path
from typing import Any

import torch

FOLDER = Path(__file__).parent.parent / "_lib"
CPU_BACKENDS = ("avx512", "avx2", "neon", "scalar")
# pip would otherwise install the wheel that it built before, with the same libraries missing.
REINSTALL = "reinstall hdtorch with pip's --force-reinstall --no-deps --no-cache-dir"


def build_notes() -> list[str]:
    """The installer's line on each library: what it was built for, or why it was not built."""
    notes = FOLDER / "build.txt"
    return notes.read_text().splitlines() if notes.exists() else []


def _why_missing(path: Path) -> str:
    notes = [line.partition(": ")[2] for line in build_notes() if line.startswith(path.name)]
    return notes[0] if notes and not notes[0].startswith("built") else f"{path.name} is missing"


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
            f"Either {REINSTALL}, or set HDTORCH_BACKEND=reference to run without it."
        ) from error
    library = ctypes.CDLL(str(path))
    library.hdtorch_selected.restype = library.hdtorch_cpu_features.restype = ctypes.c_char_p
    library.hdtorch_supports.restype = library.hdtorch_select.restype = ctypes.c_bool
    library.hdtorch_peak_bits.restype = ctypes.c_int64
    library.hdtorch_peak_bits.argtypes = [ctypes.c_int64]
    # The C functions that are not operators, with a letter for the type of each argument.
    types: dict[str, Any] = {"p": ctypes.c_void_p, "i": ctypes.c_int64, "d": ctypes.c_double}
    plain = {"histogram": "ppiiddiipip", "subtrees": "ppppppiiii"}
    plain |= {"wave_scores": "pppppiiii", "wave_bytes": "ppppiii"}
    plain |= {"thin_dots": "pppiii", "thin_sums": "pppiii"}
    plain |= {"triangles": "pppiii", "triangle_slopes": "pppii"}
    for name, letters in plain.items():
        function = getattr(library, f"hdtorch_{name}")
        function.argtypes, function.restype = [types[letter] for letter in letters], None
    return library, ""


def load_cuda() -> tuple[ctypes.CDLL | None, str]:
    """The CUDA library if it suits this torch, or the reason why there is none."""
    path = FOLDER / "libhdtorch_cuda.so"
    if torch.version.cuda is None:
        return None, "this torch is not a CUDA build"
    if not path.exists():
        return None, _why_missing(path)
    try:
        major = (FOLDER / "cuda_major.txt").read_text()
        if major != torch.version.cuda.split(".")[0]:
            raise OSError(f"it is for CUDA {major}, and this torch for CUDA {torch.version.cuda}")
        torch.ops.load_library(str(path))
    except OSError as error:
        reason = f"{path.name} failed to load: {error.__cause__ or error}"
        warnings.warn(f"hdtorch: {reason}", RuntimeWarning, stacklevel=2)
        return None, reason
    library = ctypes.CDLL(str(path))
    library.hdtorch_cuda_refusal.restype = ctypes.c_char_p
    return library, ""


def cuda_refusal(library: ctypes.CDLL, device: torch.device) -> str:
    """Why a GPU cannot run the loaded library; empty if it can."""
    with torch.cuda.device(device):
        cause = library.hdtorch_cuda_refusal().decode()
    if not cause:
        return ""
    capability = "{}.{}".format(*torch.cuda.get_device_capability(device))
    return f"the CUDA library does not run on its compute capability {capability} ({cause})"
