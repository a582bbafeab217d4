"""Where the classes of earlier releases are now. Pickles name a class by the path that it had."""

import importlib
import sys
from types import ModuleType
from typing import Any

# All paths start below `hdtorch`. Of each package that moved, the files that a pickle may name:
_MOVED = {
    "classification": "centroid empirical generative iterative ridge sums",
    "distributions": "compare density grid skewed sums",
    "encoders": "builtin inputs points rows wrapped",
    "fitting": "batch classifier fit model regressor ridge sums unsupervised",
    "measure": "domain",
    "mixtures": "joint",
    "regression": "empirical equation generative iterative joint posterior ridge",
    "search": "evidence strategy",
    "tables": "calendars category cells column date duration number numerals table targets text",
    "tuning": "calibration kernels likelihood noise predictive scaler scales shapes supervised"
    " warps",
}
_NEW_PACKAGES = {
    "classification": "models.classification",
    "distributions": "models.distributions",
    "encoders": "encoders.shared",
    "fitting": "models.fitting",
    "measure": "encoders.shared",
    "mixtures": "auto.mixtures",
    "regression": "models.regression",
    "search": "optuna",
    "tables": "sklearn.tables",
    "tuning": "auto.tuning",
}
_FILES = {
    f"{package}.{file}": f"{_NEW_PACKAGES[package]}.{file}"
    for package, files in _MOVED.items()
    for file in files.split()
} | {
    "_legacy.estimators": "sklearn.first_release",
    "memory.factors": "layers.factorize",
    "memory.items": "layers.item_memory",
    "texts.encoder": "encoders.bag",
}
# These classes left their file, or changed their name.
_CLASSES = {
    "tuning.likelihood.Kernel": "auto.tuning.kernels.Kernel",
    "tuning.scaler.Layout": "auto.tuning.scaler.ScaledColumns",
    "tuning.shapes.Errors": "auto.tuning.shapes.ErrorDistribution",
    "mixtures.joint.JointDensity": "auto.mixtures.density.MixtureDensity",
    "tables.calendars.Moments": "sklearn.tables.calendars.Instants",
    "search.evidence.Settings": "optuna.evidence.KernelSettings",
    "distributions.normal_mixture.NormalMixture": "_legacy.normal_mixture.NormalMixture",
    "sklearn.table.Table": "sklearn.first_release.FirstTable",
    "solvers.ridge.History": "_legacy.modules.FirstHistory",
    "solvers.rows.Rows": "encoders.shared.rows.Rows",
    "tuning.density.TableDensity": "_legacy.density.TableDensity",
    "tuning.noise.NoiseModel": "_legacy.noise.NoiseModel",
    "tuning.supervised.SideBySide": "_legacy.noise.SideBySide",
}
_REMAINING_PACKAGES = {"_legacy", "encoders", "sklearn", "solvers"}


def location(module: str, name: str) -> str:
    """Today's path of a class, below `hdtorch`, from the module and the name that it had."""
    file = module.removeprefix("hdtorch.")
    return _CLASSES.get(f"{file}.{name}", f"{_FILES.get(file, file)}.{name}")


def class_at(path: str) -> type:
    file, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"hdtorch.{file}"), name)


class _OldModule(ModuleType):
    """Finds a class when it is asked for, so that pandas loads only for a pickle that needs it."""

    def __getattr__(self, name: str) -> Any:
        old = f"{self.__name__}.{name}".removeprefix("hdtorch.")
        # Tools look through all modules for names of their own, which must import nothing.
        if not name.lstrip("_")[:1].isupper() or (path := location(self.__name__, name)) == old:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return class_at(path)


def serve_old_modules() -> None:
    """Lets pickle, and programs that subclass a released base, import the files that are gone."""
    files = {*_FILES, *(path.rpartition(".")[0] for path in _CLASSES)}
    packages = {file.partition(".")[0] for file in files} - _REMAINING_PACKAGES
    for file in sorted(packages | files):
        sys.modules[f"hdtorch.{file}"] = module = _OldModule(f"hdtorch.{file}")
        if file.startswith("fitting"):  # The manual showed its use in programs.
            package, _, name = module.__name__.rpartition(".")
            setattr(sys.modules[package], name, module)
