"""The operators and encoders against their peers, at D = 10,240."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import faiss
import numkong
import numpy as np
import torch
import torchhd
from torch import Tensor

import hdtorch as hd
from benchmarks.timing import Call
from hdtorch import packed

D, ROWS = 10_240, 2048


@dataclass
class Race:
    """One row of the table. The ratio is against the fastest of `peers`, for equal work."""

    work: str
    peer: str
    ours: Call
    peers: Mapping[str, Call]
    agree: Callable[[Any, Any], bool]
    threaded: bool = True  # Whether the peer can use two threads.
    share: float = 1.0  # The share of our rows that a slow peer is timed on.
    streams: int = 0  # The bytes that we must read and write, if memory is our limit.
    compares: int = 0  # The pairs of bits, if counting them is our limit.
    arithmetic: bool = False


def equal(a: Any, b: Any) -> bool:
    return np.array_equal(np.asarray(a), np.asarray(b))


def close(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).abs().max() <= 1e-4 * b.abs().max())


def same_kernel(tolerance: float) -> Callable[[Tensor, Tensor], bool]:
    """Two libraries draw other random vectors, so their encodings agree in their similarities."""

    def agree(words: Tensor, dense: Tensor) -> bool:
        dense = dense[:32].as_subclass(Tensor)
        words = words[: len(dense)]
        return bool((packed.inner(words, words, D) - dense @ dense.T / D).abs().max() < tolerance)

    return agree


def in_batches(
    function: Callable[[Tensor], Tensor], x: Tensor, sizes: list[int]
) -> dict[str, Call]:
    """A peer at each batch size. It keeps its first results only, to spare it memory traffic."""

    def run(size: int) -> Tensor:
        kept = []
        for i, batch in enumerate(x.split(size)):
            result = function(batch)
            if i * size < 32:
                kept.append(result[:32])
        return torch.cat(kept)

    return {f"batch {size}": lambda size=size: run(size) for size in sizes}


def by_numkong(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    keys, out = numkong.hammings_pack(b), numkong.empty((len(a), len(b)), dtype="uint32")
    count = torch.get_num_threads()

    def part(i: int) -> None:
        rows = {"start_row": len(a) * i // count, "end_row": len(a) * (i + 1) // count}
        numkong.hammings_packed(a, keys, out=out, **rows)

    with ThreadPoolExecutor(count) as pool:
        list(pool.map(part, range(count)))
    return np.asarray(out)


def by_faiss(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    out = np.empty((len(a), len(b)), dtype=np.int32)
    faiss.hammings(
        faiss.swig_ptr(a), faiss.swig_ptr(b), len(a), len(b), D // 8, faiss.swig_ptr(out)
    )
    return out


def distances() -> Iterator[Race]:
    x, y = hd.sign(torch.randn(2, ROWS, D))
    a, b = packed.pack(x), packed.pack(y)
    codes = packed.to_faiss(a), packed.to_faiss(b)
    work, pairs = "Hamming matrix, 2,048 × 2,048", ROWS * ROWS * D
    peers = {"NumKong": lambda: by_numkong(*codes), "faiss": lambda: by_faiss(*codes)}
    yield Race(
        work,
        "NumKong or faiss",
        lambda: packed.hamming(a, b),
        peers,
        equal,
        compares=pairs,
        arithmetic=True,
    )
    yield Race(
        work,
        "float32 `matmul`",
        lambda: packed.hamming(a, b),
        {"matmul": lambda: x @ y.T},
        lambda h, dots: equal(D - 2 * h, dots),
    )

    keys = torch.randint(-(2**63), 2**63 - 1, (100_000, D // 64))
    index = faiss.IndexBinaryFlat(D)
    index.add(packed.to_faiss(keys))

    def search(queries: Tensor, heap: bool) -> np.ndarray:
        index.use_heap = heap
        return index.search(packed.to_faiss(queries), 10)[0]

    for q, limit in (
        (a[:256], {"compares": 256 * len(keys) * D, "arithmetic": True}),
        (a[:1], {"streams": keys.nbytes}),
    ):
        peers = {"heap": lambda q=q: search(q, True), "counting": lambda q=q: search(q, False)}
        work = f"Top 10 of 100,000 keys, {len(q)} {'queries' if len(q) > 1 else 'query'}"
        yield Race(
            work,
            "faiss `IndexBinaryFlat`",
            lambda q=q: packed.topk(q, keys, 10)[0],
            peers,
            equal,
            **limit,
        )


def algebra() -> Iterator[Race]:
    x = torch.randn(ROWS, D)
    signs, a, b = hd.sign(x), packed.pack(x), packed.pack(x.flip(0))
    p, q, floats, vectors = a.numpy(), b.numpy(), x.numpy(), torchhd.MAPTensor(signs)
    yield Race(
        "`bind`, 2,048 rows",
        "`numpy.bitwise_xor`",
        lambda: packed.bind(a, b),
        {"xor": lambda: np.bitwise_xor(p, q)},
        equal,
        False,
        streams=3 * a.nbytes,
    )
    peers = {"packbits": lambda: np.packbits(floats < 0, axis=1, bitorder="little")}
    yield Race(
        "`pack`, 2,048 rows",
        "`numpy.packbits(x < 0)`",
        lambda: packed.pack(x),
        peers,
        lambda w, codes: np.mean(packed.to_faiss(w) != codes) < 1e-5,
        False,
        streams=x.nbytes + a.nbytes,
    )
    yield Race(
        "`bundle`, 2,048 rows",
        "Torchhd `multiset`",
        lambda: packed.bundle(a, D),
        {"multiset": lambda: torchhd.multiset(vectors)},
        lambda w, sums: equal(w, packed.pack(sums.as_subclass(Tensor))),
        streams=a.nbytes,
    )
    for k in (1, 26):
        w, c = torch.randn(k, D), torch.randn(ROWS, k)
        peers = {
            "rows first": lambda w=w: signs @ w.T,
            "weights first": lambda w=w: (w @ signs.T).T,
        }
        yield Race(
            f"`linear`, 2,048 rows, k = {k}",
            "float32 `matmul`",
            lambda w=w: packed.linear(a, w),
            peers,
            lambda s, dots: close(s * D, dots),
            arithmetic=True,
        )
        peers = {
            "weights first": lambda c=c: c.T @ signs,
            "rows first": lambda c=c: (signs.T @ c).T,
        }
        yield Race(
            f"`accumulate`, 2,048 rows, k = {k}",
            "float32 `matmul`",
            lambda c=c: packed.accumulate(a, c, D),
            peers,
            close,
            arithmetic=True,
        )


def torchhd_records(levels: int, low: float, high: float) -> Callable[[Tensor], Tensor]:
    level, roles = torchhd.embeddings.Level(levels, D, low=low, high=high), torchhd.random(617, D)
    return lambda x: torchhd.normalize(torchhd.multiset(torchhd.bind(roles, level(x))))


def encoders() -> Iterator[Race]:
    interval, level, x = (
        hd.IntervalEncoder(0, 1, 1.0, D),
        torchhd.embeddings.Level(100, D),
        torch.rand(8192),
    )
    yield Race(
        "Interval encoding",
        "Torchhd `Level`",
        lambda: interval.packed(x),
        in_batches(level, x, [16, 64, 256]),
        same_kernel(0.08),
        arithmetic=True,
    )
    record, rows = hd.RecordEncoder(interval, 617), torch.rand(512, 617)
    peers = in_batches(torchhd_records(100, 0, 1), rows[:8], [1, 4])
    yield Race(
        "Records of 617 fields",
        "Torchhd `Level`, `bind`, `multiset`",
        lambda: record.packed(rows),
        peers,
        same_kernel(0.08),
        share=8 / 512,
        arithmetic=True,
    )
    yield Race(
        "Records of 617 fields, in batches of 32",
        "Torchhd `Level`, `bind`, `multiset`",
        lambda: torch.cat([record.packed(batch) for batch in rows.split(32)]),
        peers,
        same_kernel(0.08),
        share=8 / 512,
    )
    trigrams, letters = hd.NGramEncoder(27, 3, D), torchhd.embeddings.Random(27, D)
    texts = torch.randint(27, (2048, 150))
    texts[::2, :75] = texts[0, :75]
    peers = in_batches(
        lambda t: torchhd.normalize(torchhd.ngrams(letters(t), 3)), texts[:32], [1, 4, 16]
    )
    yield Race(
        "Trigrams of 150 letters",
        "Torchhd `ngrams`",
        lambda: trigrams.packed(texts),
        peers,
        same_kernel(0.08),
        share=32 / 2048,
        arithmetic=True,
    )


def on_gpu() -> Iterator[Race]:
    x, y = hd.sign(torch.randn(2, 8192, D, device="cuda")).half()
    a, b, w = packed.pack(x), packed.pack(y), torch.randn(26, D, device="cuda")
    half, vectors = w.half(), torchhd.MAPTensor(x.float())
    yield Race(
        "Hamming matrix, 8,192 × 8,192",
        "float16 `matmul`",
        lambda: packed.hamming(a, b),
        {"matmul": lambda: x @ y.T},
        lambda h, dots: bool((D - 2 * h - dots).abs().max() <= 8),
    )
    yield Race(
        "`linear`, 8,192 rows, k = 26",
        "float16 `matmul`",
        lambda: packed.linear(a, w),
        {"matmul": lambda: x @ half.T},
        lambda s, dots: bool((s * D - dots).abs().max() < 4),
    )
    yield Race(
        "`bundle`, 8,192 rows",
        "Torchhd `multiset`",
        lambda: packed.bundle(a, D),
        {"multiset": lambda: torchhd.multiset(vectors)},
        lambda v, sums: torch.equal(v, packed.pack(sums.as_subclass(Tensor))),
    )
    interval, level = (
        hd.IntervalEncoder(0, 1, 1.0, D).cuda(),
        torchhd.embeddings.Level(100, D).cuda(),
    )
    points = torch.rand(65_536, device="cuda")
    yield Race(
        "Interval encoding",
        "Torchhd `Level`",
        lambda: interval.packed(points),
        in_batches(level, points, [4096, 65_536]),
        same_kernel(0.08),
    )
