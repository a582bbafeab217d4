"""Builds the kernel libraries. They use LibTorch's stable ABI and no Python header."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

COMMON = ["-std=c++17", "-O3", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
HOST = ["-fPIC", "-fvisibility=hidden", "-ffp-contract=fast", "-Wall", "-Wno-psabi"]
ARCHITECTURES = "7.5 8.0 8.6 8.9 9.0 10.0 12.0+PTX"
NAMED = {
    "Turing": "7.5",
    "Ampere": "8.0 8.6",
    "Ada": "8.9",
    "Hopper": "9.0",
    "Blackwell": "10.0 12.0",
}


def files(*patterns: str) -> list[str]:
    return sorted(str(path) for pattern in patterns for path in Path().glob(pattern))


def gencode(oldest: int, newest: int) -> list[str]:
    """The targets of TORCH_CUDA_ARCH_LIST, or those of ours that this nvcc knows."""
    asked = os.environ.get("TORCH_CUDA_ARCH_LIST")
    listed = asked or ARCHITECTURES
    for name, numbers in NAMED.items():
        listed = listed.replace(name, numbers)
    flags, ptx = [], []
    for target in filter(None, re.split(r"[;,\s]+", listed)):
        number = target.removesuffix("+PTX").replace(".", "")
        if asked or oldest <= int(number) <= newest:
            flags.append(f"-gencode=arch=compute_{number},code=sm_{number}")
            virtual = f"-gencode=arch=compute_{number},code=compute_{number}"
            if target.endswith("+PTX"):
                flags.append(virtual)
            elif not asked:
                ptx = [virtual]
    return flags if any("code=compute" in flag for flag in flags) else flags + ptx


class Skip(Exception):
    """A library cannot be built here, for a reason that is no fault."""


class BuildKernels(build_ext):
    """Compiles what changed, in parallel, and records why a library is missing."""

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
                self.build_library(extension, target)
            except (Skip, OSError, subprocess.CalledProcessError) as error:
                if os.environ.get("HDTORCH_STRICT_BUILD") and not isinstance(error, Skip):
                    raise
                failed = isinstance(error, subprocess.CalledProcessError)
                reason = f"the compiler {error.cmd[0]} failed" if failed else str(error)
                print(f"hdtorch: not building {target.name}: {reason}", file=sys.stderr)
                notes.append(f"{target.name}: {reason}\n")
                target.unlink(missing_ok=True)
                self.extensions.remove(extension)
        (target.parent / "build.txt").write_text("".join(notes))

    def build_library(self, extension: Extension, target: Path) -> None:
        import torch

        root = Path(torch.__file__).parent
        cxx = shlex.split(os.environ.get("CXX", "c++"))
        if not shutil.which(cxx[0]):
            raise OSError(f"no C++ compiler ({cxx[0]}) was found at install time")
        extra = shlex.split(os.environ.get("CXXFLAGS", ""))
        commands = {".cpp": [*cxx, *COMMON, *HOST, *extra, "-isystem", str(root / "include")]}
        link = [*cxx, "-shared", *extra, *shlex.split(os.environ.get("LDFLAGS", ""))]
        libraries = [f"-L{root / 'lib'}", "-ltorch_cpu"]
        if extension.name.endswith("cuda"):
            nvcc, major = self.find_nvcc(torch.version.cuda)
            listed = subprocess.check_output([nvcc, "--list-gpu-code"], text=True)
            known = [int(number) for number in re.findall(r"sm_(\d+)", listed)]
            commands[".cpp"] += ["-DUSE_CUDA"]
            commands[".cu"] = [nvcc, *COMMON, *gencode(min(known), max(known))]
            commands[".cu"] += ["-Xcompiler=-fPIC,-fvisibility=hidden"]
            link = [nvcc, "-shared"]
            libraries += ["-ltorch_cuda"]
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
