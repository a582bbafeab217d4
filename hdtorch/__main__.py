"""`python -m hdtorch` reports the versions, the CPU, and why each back end is in use or not."""

import platform

import torch

from hdtorch import __version__, backends

if __name__ == "__main__":
    print(f"hdtorch {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    library = backends.cpu_library
    features = (
        library.hdtorch_cpu_features().decode()
        if library
        else torch.backends.cpu.get_cpu_capability()
    )
    print(f"CPU: {platform.machine()}, {torch.get_num_threads()} threads, features: {features}")
    has_gpu = torch.cuda.is_available()
    print(f"GPU: {torch.cuda.get_device_name() if has_gpu else 'none'}")
    for name in backends.NAMES:
        device = "cuda" if name in ("cuda", "triton") else "cpu"
        if reason := backends.unavailable(name):
            status = f"not in use: {reason}"
        elif name == backends.backend("cpu"):
            status = "in use for CPU tensors"
        elif name == backends.backend("cuda") and has_gpu:
            status = "in use for GPU tensors"
        elif device == "cuda" and not has_gpu:
            status = "not in use: ready, but there is no GPU"
        else:
            status = f"not in use: ready, but {backends.backend(device)} is preferred or forced"
        print(f"  {name:<10}{status}")
