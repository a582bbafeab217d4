"""What the paper's scripts share. They write to HDTORCH_FIGURES, by default build/paper."""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.manifold import TSNE
from torch import Tensor

import hdtorch as hd

sys.path.append(str(Path(__file__).parents[2]))
from benchmarks import data

D = 20_000
FOLDER = Path(os.environ.get("HDTORCH_FIGURES", "build/paper"))
torch.manual_seed(0)


def interval(scale: float = 0.1, bipolar: bool = True, dim: int = D) -> hd.IntervalEncoder:
    return hd.IntervalEncoder(0, 1, scale, dim, bipolar=bipolar)


def plane() -> hd.ProductEncoder:
    return hd.ProductEncoder([interval(), interval()])


def wave(x: Tensor) -> Tensor:
    return x * (10 * x).sin()


def ripple(x: Tensor) -> Tensor:
    return (6 * x[:, 0]).sin() * (5 * x[:, 1]).cos()


def panels(rows: int, columns: int) -> list[plt.Axes]:
    size = (3.6 * columns, 2.9 * rows)
    return list(
        plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].flat
    )


def save(name: str) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    plt.savefig(FOLDER / f"{name}.png", dpi=90)
    plt.close()
    print(f"wrote {FOLDER / name}.png")


def save_table(name: str, header: list[str], rows: dict[str, list[float]]) -> None:
    lines = ["| | " + " | ".join(header) + " |", "|---" * (len(header) + 1) + "|"]
    lines += [
        f"| {key} | " + " | ".join(f"{v:.2f}" for v in row) + " |" for key, row in rows.items()
    ]
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / f"{name}.md").write_text("\n".join(lines) + "\n")
    print(*lines, sep="\n")


def proteins(seed: int = 0) -> tuple[hd.FiniteSetEncoder, Tensor] | None:
    """The supplement's encoding of the proteins, and which are yeast; None without the data."""
    try:
        human, yeast = data.proteins()
    except data.Missing as missing:
        print(f"leaving out the proteins: {missing}")
        return None
    trimers = hd.NGramEncoder("".join(sorted(set("".join(human + yeast)))), 3, 50_000, seed=seed)
    encoder = hd.FiniteSetEncoder(trimers, human + yeast, offset=0.04, keep=D)
    return encoder, torch.arange(len(human + yeast)) >= len(human)


def protein_map(encoder: hd.FiniteSetEncoder) -> Tensor:
    """Two coordinates for each protein, by t-SNE on the Hamming distances."""
    words = encoder.packed(encoder.universe)
    embedding = TSNE(metric="precomputed", init="random", random_state=0, max_iter=300)
    return torch.tensor(embedding.fit_transform(hd.packed.hamming(words, words).numpy()))
