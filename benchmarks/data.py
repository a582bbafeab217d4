"""The public data sets, from the folder that HDTORCH_DATA names. See docs/benchmarks.md."""

import gzip
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split

UCI = ("yacht", "energy", "concrete", "kin8nm", "power")
TEXTS = ("trec", "banking")
SIGNALS = ("gunpoint", "arrowhead", "osuleaf", "basicmotions")
GRAPHS = ("mutag", "nci1")
CLASS_TABLES = ("titanic", "telco-churn", "letter", "adult")
TABLES = {"titanic": "Survived", "insurance": "charges", "ames": "SalePrice"}
TABLES |= {"telco-churn": "Churn", "bike-hour": "cnt", "letter": "letter", "adult": 14}
TABLES |= {"diamonds": "price"}
# Row numbers, and the two parts of the bike count.
_LEFT_OUT = {"ames": ["Order", "PID"], "bike-hour": ["instant", "casual", "registered"]}


class Missing(Exception):
    """A data set is not there."""


def path(name: str) -> Path:
    folder = os.environ.get("HDTORCH_DATA")
    if not folder or not (Path(folder) / name).exists():
        raise Missing(f"set HDTORCH_DATA to a folder that holds {name}")
    return Path(folder) / name


def uci_splits(name: str) -> Iterator[tuple[np.ndarray, ...]]:
    """x_train, y_train, x_test, y_test for each of the 20 standard splits."""
    data = np.load(path(f"uci/{name}.npz"))
    x, y = data["x"].astype(float), data["y"].astype(float).ravel()
    for test in data["test"]:
        yield x[~test], y[~test], x[test], y[test]


def table(name: str) -> list[Any]:
    """x_train, x_test, y_train, y_test, as `read_csv` leaves them. A quarter is for testing."""
    x = pd.read_csv(path(f"tables/{name}.csv.gz"), header=None if name == "adult" else "infer")
    y = x.pop(TABLES[name])
    x, classes = x.drop(columns=_LEFT_OUT.get(name, [])), y if name in CLASS_TABLES else None
    return train_test_split(x, y, test_size=0.25, random_state=0, stratify=classes)


def isolet() -> tuple[np.ndarray, ...]:
    return _split("isolet.npz")


def embeddings(name: str) -> tuple[np.ndarray, ...]:
    return _split(f"embeddings/{name}.npz")


def signals(name: str) -> tuple[np.ndarray, ...]:
    return _split(f"signals/{name}.npz")


def _split(name: str) -> tuple[np.ndarray, ...]:
    data = np.load(path(name))
    return tuple(data[key] for key in ("x_train", "y_train", "x_test", "y_test"))


def graphs(name: str) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """Each graph's edges and node labels, and the classes."""
    data = dict(np.load(path(f"graphs/{name}.npz")))
    owners = data["graph"][data["edges"][0]]
    found = []
    for i in np.unique(data["graph"]):
        nodes = np.flatnonzero(data["graph"] == i)
        found.append((nodes.searchsorted(data["edges"][:, owners == i]), data["labels"][nodes]))
    return found, data["y"]


def languages(part: str) -> tuple[list[str], np.ndarray]:
    """The sentences and language codes of "train" or "test"."""
    return _labelled(f"languages_{part}.tsv.gz")


def texts(name: str, part: str) -> tuple[list[str], np.ndarray]:
    """The texts and labels of "train" or "test"."""
    return _labelled(f"texts/{name}_{part}.tsv.gz")


def _labelled(name: str) -> tuple[list[str], np.ndarray]:
    with gzip.open(path(name), "rt", encoding="utf-8") as lines:
        labels, found = zip(*(line.rstrip("\n").split("\t", 1) for line in lines))
    return list(found), np.array(labels)


def proteins() -> tuple[list[str], list[str]]:
    """The human and the yeast sequences."""
    human, yeast = [], []
    for record in ("\n" + path("proteins.fasta").read_text()).split("\n>")[1:]:
        header, *lines = record.splitlines()
        (yeast if "YEAST" in header else human).append("".join(lines))
    return human, yeast


def geyser() -> np.ndarray:
    return np.loadtxt(path("geyser.csv"), delimiter=",", skiprows=1, usecols=(0, 1))
