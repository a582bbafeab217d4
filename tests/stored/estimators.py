"""Pickles small estimators with their answers. Run it with a release of hdtorch on the path:

`PYTHONPATH=release python tests/stored/estimators.py format1_estimators`

With `--save`, it writes them by their `save` into a folder of that name instead. Further
arguments name the estimators; by default it writes all.
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from hdtorch.sklearn import HDClassifier, HDDensity, HDRegressor


def table(count, seed):
    """Every kind of column, with several that a later release reads in another way."""
    rng = np.random.default_rng(seed)
    hours = pd.to_timedelta(rng.integers(0, 9000, count), unit="h")
    frame = pd.DataFrame(
        {
            "size": np.where(rng.random(count) < 0.2, np.nan, rng.lognormal(0, 2, count)),
            "colour": rng.choice(["red", "Green", None, "?", *(["RED", "new"] * seed)], count),
            "open": rng.random(count) < 0.5,
            "floor": pd.Categorical(rng.integers(1, 4, count)),
            "price": rng.choice(["1,200", "950", "#DIV/0!"], count),
            "code": [f"c-{i}" for i in rng.integers(200, size=count)],
            "when": (pd.Timestamp("2023-01-01", tz="UTC") + hours).tz_convert("Australia/Sydney"),
            "wait": hours / 100,
            "void": np.nan,
        }
    )
    y = (frame.colour == "red") + frame.when.dt.hour / 12 + frame.open + (frame.price == "950")
    return frame, y.to_numpy(float) + frame.open * rng.normal(0, 0.5, count)


def structures(kind, count, seed):
    """Signals, images or graphs, and a number from 0 to 1 that shows in each."""
    rng = np.random.default_rng(seed)
    y = rng.random(count)
    if kind == "graphs":
        trees = [np.arange(1, size) for size in rng.integers(15, 30, count)]
        return [
            (np.stack([tree, rng.integers(tree)]), rng.random(len(tree) + 1) < share)
            for tree, share in zip(trees, y)
        ], y
    waves = np.sin(np.outer(0.3 + y, np.arange(40)) + 9 * rng.random((count, 1)))
    x = waves[:, None] + rng.normal(0, 0.3, (count, 2, 40))
    return x if kind == "signals" else x.reshape(count, 2, 4, 10), y


def inputs(name, seed):
    """Seed 0 gives the training rows, and seed 1 the rows that are answered."""
    if name in ("signals", "images", "graphs"):
        x, y = structures(name, 20 if seed else 70, seed)
        return x, y if name == "signals" else y > 0.5
    frame, y = table(20 if seed else 70, seed)
    if name == "density":
        return frame[["size", "colour", "open", "when"]], None
    if name == "array":
        return frame[["size", "open"]].to_numpy(float), y
    if name == "texts":
        return list("The " + frame.colour.fillna("nan") + " Door costs " + frame.price), y > 2
    return frame, y if name == "regressor" else np.where(y > 2, "high", "low")


def answers(name, model):
    x = inputs(name, 1)[0]
    if isinstance(model, HDDensity):
        return [model.score_samples(x), model.sample(5, 0)]
    if isinstance(model, HDRegressor):
        return [*model.predict(x, return_std=True), *model.predict_interval(x, 0.9)]
    return [model.predict_proba(x), model.decision_function(x)]


if __name__ == "__main__":
    kinds = dict.fromkeys(("regressor", "array", "signals"), HDRegressor) | {"density": HDDensity}
    names = [name for name in sys.argv[2:] if name != "--save"]
    models = {
        name: kinds.get(name, HDClassifier)(dim=256, random_state=0).fit(*inputs(name, 0))
        for name in names or (*kinds, "classifier", "texts", "images", "graphs")
    }
    if "classifier" in models:
        models["one bit"] = models["classifier"].binarize()
    stored = {name: (model, answers(name, model)) for name, model in models.items()}
    if "--save" in sys.argv:
        (folder := Path(__file__).with_name(sys.argv[1])).mkdir()
        for name, (model, expected) in stored.items():
            model.save(folder / f"{name.replace(' ', '_')}.safetensors")
            np.savez_compressed(folder / name.replace(" ", "_"), *expected)
    else:
        with gzip.open(Path(__file__).with_name(f"{sys.argv[1]}.pickle.gz"), "xb") as file:
            pickle.dump(stored, file)
