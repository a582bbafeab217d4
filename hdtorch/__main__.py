"""`python -m hdtorch` reports the versions, the devices, and why each back end is in use or not."""

import argparse
import importlib
import platform
import sys

import torch

from hdtorch import __version__, backends
from hdtorch._check import check, devices, name_of
from hdtorch.backends import native


def report() -> None:
    print(f"hdtorch {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    has_triton = not backends.unavailable("triton")
    triton = importlib.import_module("triton").__version__ if has_triton else "not in use"
    print(f"{platform.platform()}, CUDA {torch.version.cuda or 'none'}, Triton {triton}")
    print(*native.build_notes(), sep="\n")
    features = torch.backends.cpu.get_cpu_capability()
    if backends.cpu_library:
        features = backends.cpu_library.hdtorch_cpu_features().decode()
    print(f"CPU: {platform.machine()}, {torch.get_num_threads()} threads, features: {features}")
    gpus = [device for device in devices() if device.type == "cuda"]
    print(f"GPU: {'; '.join(f'{gpu} is {name_of(gpu)}' for gpu in gpus) or 'none'}")
    for name in backends.NAMES:
        print(f"  {name:<10}{_status(name, gpus)}")


def _status(name: str, gpus: list[torch.device]) -> str:
    if reason := backends.unavailable(name):
        return f"not in use: {reason}"
    if served := [str(d) for d in (torch.device("cpu"), *gpus) if backends.backend(d) == name]:
        return f"in use for {', '.join(served)}"
    if name not in ("cuda", "triton"):
        return f"not in use: ready, but {backends.backend()} is preferred or forced"
    if not gpus:
        return "not in use: ready, but there is no GPU"
    reason = backends.router.refusal(name, gpus[0])
    return f"not in use: {reason or f'ready, but {backends.backend(gpus[0])} is preferred'}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m hdtorch", description=__doc__)
    parser.add_argument(
        "--check",
        action="store_true",
        help="also compare every operator with the reference, and time it against dense torch",
    )
    checks = parser.parse_args().check
    report()
    if checks:
        wrong = [device for device in devices() if not check(device)]
        print("\nPlease report the faults above." if wrong else "\nAll operators are right.")
        sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
