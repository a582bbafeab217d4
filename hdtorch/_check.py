"""`python -m hdtorch --check`: every operator against the reference, and against dense torch."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hdtorch import backends
from hdtorch.backends import chunked, reference, shapes

# These sizes are judgements: typical of real use, and small enough for a check of a few seconds.
_DIM, _ROWS, _FEATURES = 10_240, 256, 64
_CHECKED = 16  # Rows that are compared, for the encoders and the operators in _SLOW.
_SLOW = ("hamming", "topk", "hashed_slopes", "record_margin", "count_windows", "resonate")
_SECONDS = 0.03  # For each timing.


class OperatorCase(NamedTuple):
    label: str
    name: str
    args: tuple[Any, ...]
    dense: Callable[[], Any]  # What a user would write with floats.


def devices() -> list[torch.device]:
    """The CPU, and one accelerator of each model."""
    found, kind = {"": torch.device("cpu")}, torch.accelerator.current_accelerator(True)
    for index in range(torch.accelerator.device_count() if kind and kind.type != "mps" else 0):
        assert kind is not None
        found.setdefault(name_of(device := torch.device(kind.type, index)), device)
    return list(found.values())


def name_of(device: torch.device) -> str:
    if device.type != "cuda":
        return device.type
    major, minor = torch.cuda.get_device_capability(device)
    return f"{torch.cuda.get_device_name(device)}, capability {major}.{minor}"


def _case(name: str, args: tuple, dense: Callable[[], Any], note: str = "") -> OperatorCase:
    return OperatorCase(f"{name}, {note}" if note else name, name, args, dense)


def _trials(device: torch.device) -> Iterator[OperatorCase]:
    generator = torch.Generator().manual_seed(0)
    half = torch.float32 if device.type == "cpu" else torch.float16

    def normal(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.randn(shape, generator=generator).to(device, dtype)

    def words(rows: int) -> Tensor:
        shape = rows, _DIM // 64
        return torch.randint(-(2**63), 2**63 - 1, shape, generator=generator).to(device)

    x, a, b = normal(_ROWS, _DIM), words(_ROWS), words(1000)
    p, q = (reference.unpack(rows, _DIM).to(half) for rows in (a, b))
    yield _case("pack", (x,), x.sign)
    yield _case("sign", (x,), x.sign)
    yield _case("unpack", (a, _DIM), p.clone)
    yield _case("bind", (a, b[:_ROWS]), lambda: p * q[:_ROWS])
    yield _case("permute", (a, _DIM, 5), lambda: p.roll(5, 1))
    yield _case("transpose", (a, _DIM), lambda: p.t().contiguous())
    yield _case("bundle", (a[None], _DIM), lambda: p.sum(0).sign())
    yield _case("topk", (a, b, 10), lambda: (p @ q.t()).topk(10), "1,000 keys")
    for k in (26, 1000):
        yield _case("hamming", (a, b[:k]), partial(torch.mm, p, q[:k].t()), f"{k:,} keys")
    for k, dtype in ((1, torch.float32), (26, torch.float32), (26, torch.float64)):
        weight, weights = normal(1, k, _DIM, dtype=dtype), normal(1, _ROWS, k, dtype=dtype)
        label = f"{k} of {str(dtype).removeprefix('torch.')}"
        dense = partial(torch.mm, p, weight[0].to(half).t())
        yield _case("linear", (a[None], weight), dense, label)
        dense = partial(torch.mm, weights[0].to(half).t(), p)
        yield _case("accumulate", (a[None], weights, _DIM), dense, label)

    t, wide = (normal(_ROWS, count, dtype=torch.float64) for count in (4, _FEATURES))
    columns = torch.tensor([[seed, 0, 0] for seed in range(4)], device=device)
    tokens = torch.randint(26, (_ROWS, 8), generator=generator).to(device)
    record = t, columns[:1], b[:4], a, _DIM

    def recorded() -> Tensor:
        return (q[tokens[:, :4]] * p[:4]).sum(1).sign()

    def grams() -> Tensor:
        letters = q[tokens]
        return (letters[:, 1:] * letters[:, :-1].roll(1, 2)).sum(1).sign()

    yield _case("encode_product", (t, columns, _DIM), lambda: q[tokens[:, :4]].prod(1))
    yield _case("encode_record", record, recorded)
    yield _case("record_margin", record, recorded)
    alphabet = columns.new_tensor([[7, 0, 26]])
    yield _case("encode_ngram", (tokens, alphabet, 2, _DIM), grams)
    slopes = t, columns, None, a, None, x
    yield _case("hashed_slopes", slopes, lambda: (q[tokens[:, :4]] * p[:, None]).sum(2))

    seed, matrix = columns[1, 0], normal(_DIM, _FEATURES)
    rows, narrow = wide.to(half), matrix.to(half)

    def projected() -> Tensor:
        return (rows @ narrow.t()).sign()

    yield _case("hadamard", (wide.float(), seed, _DIM), lambda: rows @ narrow.t())
    yield _case("hadamard_adjoint", (x, seed, _FEATURES), lambda: p @ narrow)
    yield _case("encode_hadamard", (wide, seed, None, _DIM, False), projected)
    yield _case("encode_projection", (wide, matrix, None, False), projected)

    geometry = t.new_tensor([[0, 0.5, -2, 2]] * 4)
    profiles = reference.interval_profiles(geometry[:1].cpu(), True).to(device).expand(4, -1, -1)
    for name, args in (
        ("interval_profiles", (geometry[:1], True)),
        ("reciprocal_norms", (t, geometry, profiles)),
    ):
        yield _case(name, args, partial(getattr(reference, name), *args))

    # Filters of 6 taps and 8 thresholds, at 128 positions.
    signals, filters, levels = normal(_ROWS, 136), normal(128, 6).sign(), normal(128, 8)
    taps = torch.randint(9, filters.shape, generator=generator).to(device)
    bank = taps, filters, levels, a[:4, :2], b[:4, None, :2], x[:2, :1024]
    kernels = filters.new_zeros(128, 9).scatter_add(1, taps, filters).unsqueeze(1).to(half)

    def convolved() -> Tensor:
        found = torch.conv1d(signals.unsqueeze(1).to(half), kernels)
        return torch.stack([(found > level[:, None]).sum(2) for level in levels.to(half).T], 2)

    yield _case("count_windows", (signals, *bank, 128), convolved)

    books = columns.new_tensor([[100 * f, 100, 230, 130] for f in range(3)])
    problem = a, a.unsqueeze(1) ^ b[:3], b[:300], books, _DIM, 0, 1, 0
    yield _case("resonate", problem, lambda: [(p @ k.t() @ k).sign() for k in q[:300].split(100)])


def _error(trial: OperatorCase, found: Any) -> str:
    """How the result differs from the reference's on the CPU; empty if by rounding at most."""
    args = [arg.cpu() if isinstance(arg, Tensor) else arg for arg in trial.args]
    rows: Any = slice(None)
    if trial.name in _SLOW or trial.name.startswith("encode"):
        rows = torch.linspace(0, _ROWS - 1, _CHECKED).long()
        for i in shapes.row_arguments(trial.name, args):
            args[i] = args[i][rows]
    expected = chunked.run(trial.name, *args)
    for ours, right in zip(shapes.as_tuple(found), shapes.as_tuple(expected)):
        ours = ours.cpu()[rows]
        if right.is_floating_point():
            is_double = right.dtype == torch.float64 and trial.name != "hashed_slopes"
            wrong = ~((ours - right).abs() <= (1e-10 if is_double else 2e-5) * right.abs().max())
        else:
            wrong = ours != right
        if wrong.any():
            return f"WRONG in {int(wrong.sum()):,} of {wrong.numel():,} numbers"
    return ""


def _microseconds(work: Callable[[], Any], device: torch.device) -> float:
    """The best time per call, over ever longer runs of calls that are queued together."""
    best, count, end = math.inf, 1, time.perf_counter() + _SECONDS
    work()
    while best == math.inf or time.perf_counter() < end:
        _wait(device)
        start = time.perf_counter()
        for _ in range(count):
            work()
        _wait(device)
        best, count = min(best, (time.perf_counter() - start) / count), 2 * count
    return 1e6 * best


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.get_device_module(device).synchronize(device)


@torch.no_grad()
def check(device: torch.device) -> bool:
    """Prints a Markdown table, and tells whether every operator was right."""
    dense = "float32" if device.type == "cpu" else "float16"
    print(f"\n{device}, on the {backends.backend(device)} back end: {_ROWS} rows, D = {_DIM:,}\n")
    print(f"| Operator | Result | µs | Dense {dense}, µs | Speed over dense |")
    print("|---|---|---|---|---|")
    is_right = True
    for trial in _trials(device):
        work = partial(getattr(torch.ops.hdtorch, trial.name).default, *trial.args)
        try:
            error = _error(trial, work())
            ours, theirs = _microseconds(work, device), _microseconds(trial.dense, device)
            times = f"{ours:,.0f} | {theirs:,.0f} | {theirs / ours:.1f}"
        except Exception as failure:
            error, times = f"FAILED: {' '.join(repr(failure).split())[:300]}", "– | – | –"
        print(f"| {trial.label} | {error or 'right'} | {times} |", flush=True)
        is_right &= not error
    return is_right
