"""Builds the kernel libraries. They use LibTorch's stable ABI and no Python header."""

import os
import platform
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

COMMON = ["-std=c++17", "-O3", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
HOST = ["-fPIC", "-fvisibility=hidden", "-ffp-contract=fast", "-Wall", "-Wno-psabi"]
ARCHITECTURES = "7.5 8.0 8.6 8.9 9.0 10.0 12.0"
OLDEST = 75  # The first with integer tensor cores.
FIND_TORCH = "import importlib.util as u; print(u.find_spec('torch').origin)"
NAMED = {
    "Turing": "7.5",
    "Ampere": "8.0 8.6",
    "Ada": "8.9",
    "Hopper": "9.0",
    "Blackwell": "10.0 12.0",
}


def files(*patterns: str) -> list[str]:
    return sorted(str(path) for pattern in patterns for path in Path().glob(pattern))


def output_of(*command: str, env: dict[str, str] | None = None) -> str:
    """Empty if the command is missing or fails."""
    try:
        return subprocess.run(command, capture_output=True, text=True, env=env, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return ""


class Torch(NamedTuple):
    root: Path
    cuda: str | None


def users_torch(own: Torch) -> Torch:
    """The torch that the package will run beside. An isolated build has fetched its `own`, which
    the user gets too only if they have none that will do."""
    if not re.search(r"pip-build-env|builds-v\d", str(own.root)):  # Of pip, and of uv.
        return own
    env = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTHONNOUSERSITE")}
    homes = filter(None, map(os.environ.get, ("VIRTUAL_ENV", "CONDA_PREFIX")))
    for python in (sys.executable, *(f"{home}/bin/python" for home in homes)):
        found = output_of(python, "-c", FIND_TORCH, env=env).strip()
        if found and (root := Path(found).parent) != own.root:
            facts = runpy.run_path(str(root / "version.py"))
            release = tuple(map(int, re.findall(r"\d+", facts["__version__"])[:2]))
            return Torch(root, facts["cuda"]) if release >= (2, 10) else own
        if not found:
            break
    return own


def targets(known: list[int]) -> list[str]:
    """Those of TORCH_CUDA_ARCH_LIST, or else this machine's GPUs, or else all of ours. The newest
    comes with PTX, unless the list was given."""
    asked = os.environ.get("TORCH_CUDA_ARCH_LIST")
    query = "nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader"
    listed = asked or " ".join(re.findall(r"\d+\.\d", output_of(*query))) or ARCHITECTURES
    for name, numbers in NAMED.items():
        listed = listed.replace(name, numbers)
    found = re.findall(r"(\d+)\.(\d)([a-z]?(?:\+PTX)?)", listed)
    wanted = sorted({(int(major + minor), suffix) for major, minor, suffix in found})
    if not (wanted := [target for target in wanted if target[0] >= OLDEST]):
        raise Skip("the CUDA kernels need compute capability 7.5 or more")
    if asked:
        return [f"{number}{suffix}" for number, suffix in wanted]
    # A GPU that this nvcc does not know takes the PTX of the last that it does.
    *older, newest = sorted({max(n for n in known if n <= number) for number, _ in wanted})
    return [*map(str, older), f"{newest}+PTX"]


def gencode(target: str) -> list[str]:
    number = target.removesuffix("+PTX")
    kinds = ["sm", "compute"] if target.endswith("+PTX") else ["sm"]
    return [f"-gencode=arch=compute_{number},code={kind}_{number}" for kind in kinds]


class Skip(Exception):
    """A library cannot be built here, for a reason that is no fault."""


class BuildKernels(build_ext):
    """Compiles what changed, in parallel, and records what became of each library."""

    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".so"

    def finalize_options(self) -> None:
        super().finalize_options()
        if self.inplace or self.editable_mode:  # Keep the objects for the next build.
            self.inplace, self.build_temp = True, "build/objects"

    def get_output_mapping(self) -> dict[str, str]:
        return {}

    def run(self) -> None:
        notes = []
        for extension in list(self.extensions):
            target = Path(self.get_ext_fullpath(extension.name))
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                note = f"built for {self.build_library(extension, target)}"
            except (Skip, OSError, subprocess.CalledProcessError) as error:
                if os.environ.get("HDTORCH_STRICT_BUILD") and not isinstance(error, Skip):
                    raise
                failed = isinstance(error, subprocess.CalledProcessError)
                note = f"the compiler {error.cmd[0]} failed" if failed else str(error)
                target.unlink(missing_ok=True)
                self.extensions.remove(extension)
            notes.append(f"{target.name}: {note}\n")
            print(f"hdtorch: {notes[-1]}", end="", file=sys.stderr)
        (target.parent / "build.txt").write_text("".join(notes))

    def build_library(self, extension: Extension, target: Path) -> str:
        """Returns what it can run on."""
        import torch

        root = Path(torch.__file__).parent
        cxx = shlex.split(os.environ.get("CXX", "c++"))
        if not shutil.which(cxx[0]):
            raise OSError(f"no C++ compiler ({cxx[0]}) was found at install time")
        extra = shlex.split(os.environ.get("CXXFLAGS", ""))
        commands = {".cpp": [*cxx, *COMMON, *HOST, *extra, "-isystem", str(root / "include")]}
        link = [*cxx, "-shared", *extra, *shlex.split(os.environ.get("LDFLAGS", ""))]
        libraries = [f"-L{root / 'lib'}", "-ltorch_cpu"]
        purpose = platform.machine()
        if extension.name.endswith("cuda"):
            theirs = users_torch(Torch(root, torch.version.cuda))
            nvcc, major = self.find_nvcc(theirs.cuda)
            listed = subprocess.check_output([nvcc, "--list-gpu-code"], text=True)
            chosen = targets([int(number) for number in re.findall(r"sm_(\d+)", listed)])
            purpose = f"CUDA {major}, on {', '.join(f'sm_{target}' for target in chosen)}"
            commands[".cpp"] += ["-DUSE_CUDA"]
            commands[".cu"] = [nvcc, *COMMON, *(flag for one in chosen for flag in gencode(one))]
            commands[".cu"] += ["-Xcompiler=-fPIC,-fvisibility=hidden"]
            link = [nvcc, "-shared"]
            libraries = [f"-L{theirs.root / 'lib'}", "-ltorch_cpu", "-ltorch_cuda"]
            (target.parent / "cuda_major.txt").write_text(major)
        folder = Path(self.build_temp) / target.stem
        folder.mkdir(parents=True, exist_ok=True)
        headers = max(os.path.getmtime(path) for path in extension.depends)

        def compile_one(source: str) -> str:
            output = folder / (Path(source).name + ".o")
            command = [*commands[Path(source).suffix], "-c", source, "-o", str(output)]
            record = output.with_suffix(".cmd")
            same = record.exists() and record.read_text() == shlex.join(command)
            newest = max(headers, os.path.getmtime(source))
            if not (same and output.exists() and output.stat().st_mtime > newest):
                print(f"compiling {source}", flush=True)
                subprocess.run(command, check=True)
                record.write_text(shlex.join(command))
            return str(output)

        with ThreadPoolExecutor(int(os.environ.get("MAX_JOBS", os.cpu_count() or 1))) as pool:
            objects = list(pool.map(compile_one, extension.sources))
        subprocess.run([*link, *objects, *libraries, "-o", str(target)], check=True)
        return purpose

    @staticmethod
    def find_nvcc(torch_cuda: str | None) -> tuple[str, str]:
        if torch_cuda is None:
            raise Skip("torch was not a CUDA build at install time")
        home = os.environ.get("CUDA_HOME")
        places = [f"{home}/bin/nvcc"] if home else ["nvcc", "/usr/local/cuda/bin/nvcc"]
        major = torch_cuda.split(".")[0]
        for nvcc in filter(None, map(shutil.which, places)):
            if f"release {major}." in subprocess.check_output([nvcc, "--version"], text=True):
                return os.path.realpath(nvcc), major
        raise Skip(f"no nvcc for CUDA {major} was found at install time")


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


SHARED = files("csrc/*.h", "csrc/*.inc", "hdtorch/backends/schemas.inc")
if __name__ == "__main__":
    setup(
        ext_modules=[
            Extension(
                "hdtorch._lib.libhdtorch_cpu",
                files("csrc/library_cpu.cpp", "csrc/cpu/*.cpp"),
                depends=SHARED + files("csrc/cpu/**/*.h"),
                optional=True,
            ),
            Extension(
                "hdtorch._lib.libhdtorch_cuda",
                files("csrc/library_cuda.cpp", "csrc/cuda/*.cu"),
                depends=SHARED + files("csrc/cuda/*h"),
                optional=True,
            ),
        ],
        cmdclass={"build_ext": BuildKernels, "bdist_wheel": AnyPythonWheel},
    )
