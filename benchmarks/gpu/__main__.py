"""`make gpu-counts`: what each GPU kernel launches, executes and moves. These are counts from the
sm_80 machine code and the launchers, and no times. It needs nvcc and Triton, and no GPU."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.gpu import calls, cuda_counts, triton_counts
from benchmarks.gpu.calls import Counted
from benchmarks.printing import row


def _launches(counted: Counted) -> str:
    return "; ".join(
        f"{k}: {blocks:,} × {cost:.3g}/{unit}" for k, blocks, cost, unit in counted.launches
    )


def _megabytes(counted: Counted) -> str:
    return f"{counted.nbytes / 1e6:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--backends", nargs="+", default=["cuda", "triton"], choices=["cuda", "triton"]
    )
    parser.add_argument("--operators", nargs="+", help="by default all")
    args = parser.parse_args()
    every = [*calls.products(), *sorted(calls.others(), key=lambda call: call.name)]
    every = [call for call in every if not args.operators or call.name in args.operators]
    print(f"D = {calls.DIM:,}. A launch reads `kernel: blocks × instructions/operation`.")
    with tempfile.TemporaryDirectory() as name:
        for backend in args.backends:
            counter = cuda_counts if backend == "cuda" else triton_counts
            row(
                backend, "Rows", "Outputs", "Launches", "MB", "Dense float16", "Its MB", header=True
            )
            for call, counted in zip(every, counter.count(every, Path(name))):
                dense = triton_counts.dense(call, Path(name)) if call.outputs else None
                peer = (_launches(dense), _megabytes(dense)) if dense else ("", "")
                ours = _launches(counted), _megabytes(counted)
                row(call.label, f"{call.rows:,}", f"{call.outputs or ''}", *ours, *peer)


if __name__ == "__main__":
    main()
