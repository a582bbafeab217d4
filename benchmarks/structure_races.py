"""Images, graphs and factorisation against Torchhd's recipes for them."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
import torchhd
from sklearn.datasets import load_digits
from torch import Tensor
from torch.nn.functional import interpolate

import hdtorch as hd
from benchmarks.kernel_races import D, Race, in_batches
from hdtorch import packed

_NODES, _CHORDS = 30, 3  # Of a graph, which is about a molecule's size.
_SIZE, _DIM, _STEPS, _PROBLEMS = 463, 1500, 200, 32


def structures() -> Iterator[Race]:
    digits = torch.tensor(load_digits().images[:512, None], dtype=torch.float32) / 16
    yield _images(digits, 64)
    yield _images(interpolate(digits[:128], 28, mode="bilinear"), 4)
    yield _graphs()
    yield _resonator()


def _images(x: Tensor, count: int) -> Race:
    """The peer encodes the first `count` images."""
    side = x.shape[-1]
    encoder, peers = hd.ImageEncoder(1, side, side, D).fit(x), {}
    for dtype in (torch.float32, torch.int8):
        positions = torchhd.random(side**2, D, dtype=dtype)
        recipe = partial(_position_and_level, positions, torchhd.level(256, D, dtype=dtype))
        for name, call in in_batches(recipe, x[:count], [1, 4]).items():
            peers[f"{dtype}, {name}"] = call
    return Race(
        f"Images of {side} × {side}",
        "Torchhd's position ⊗ level",
        lambda: encoder(x),
        peers,
        lambda ours, theirs: ours.shape == (len(x), D) and theirs.shape[1] == D,
        share=count / len(x),
    )


def _position_and_level(positions: Tensor, levels: Tensor, images: Tensor) -> Tensor:
    bound = torchhd.bind(positions, levels[(images.flatten(1) * 255).long()])
    return bound.sum(-2, dtype=torch.int16 if bound.dtype == torch.int8 else None).sign()


def _graphs() -> Race:
    """Ours start from a list of arrays, with each edge both ways. The peer gets each edge once."""
    generator, graphs = np.random.default_rng(0), []
    for _ in range(2048):
        tree = np.arange(1, _NODES)
        edges = np.hstack([[tree, generator.integers(tree)], generator.choice(tree, (2, _CHORDS))])
        graphs.append((np.hstack([edges, edges[::-1]]), generator.integers(5, size=_NODES)))
    halves = [torch.tensor(edges[:, : edges.shape[1] // 2]) for edges, _ in graphs[:64]]
    encoder = hd.GraphEncoder(D)

    def recipe(nodes: Tensor) -> Tensor:
        return torch.stack([torchhd.graph(nodes[edges]) for edges in halves])

    return Race(
        f"Graphs of {_NODES} nodes",
        "Torchhd `graph`",
        lambda: encoder.packed(graphs),
        {vsa: partial(recipe, torchhd.random(_NODES, D, vsa)) for vsa in ("MAP", "BSC")},
        lambda ours, theirs: ours.shape == (len(graphs), D // 64) and theirs.shape[1] == D,
        share=len(halves) / len(graphs),
    )


def _resonator() -> Race:
    """The inputs have no factors, so that every problem takes every step."""
    domains, inputs = (
        torchhd.random(3 * _SIZE, _DIM).unflatten(0, (3, -1)),
        torchhd.random(_PROBLEMS, _DIM),
    )
    books, words = packed.from_torchhd(domains), packed.from_torchhd(inputs)
    start = torchhd.multiset(domains).sign()

    def step(some: Tensor) -> Tensor:
        return torchhd.resonator(some, start.expand(len(some), -1, -1), domains)

    return Race(
        f"A resonator's step, 3 codebooks of {_SIZE}",
        "Torchhd `resonator`",
        lambda: hd.factorize(words, books, _DIM, steps=_STEPS),
        in_batches(step, inputs, [1, 4, _PROBLEMS]),
        lambda ours, theirs: not ours.solved.any() and theirs.shape[1:] == (3, _DIM),
        share=1 / _STEPS,
    )
