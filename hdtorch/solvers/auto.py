"""Picks a solver by the size of the problem, and runs it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch

from hdtorch._core.limits import memory_limit, require_memory
from hdtorch.solvers import conjugate, dual, primal
from hdtorch.solvers.history import History, Sample
from hdtorch.solvers.problem import Block, Data, Solution, joined, merged

SOLVERS = ("auto", "dual", "primal", "cg")
_ALWAYS_DIRECT = 2048  # Up to this size, memory is not worth asking about.
_MOST_DIRECT = 24_000  # A factorisation of this size takes minutes on a few cores.
# With more rows, of which none is to be left out, conjugate gradients get some steps first.
_EITHER, _MOST_FACTORED, _TRIED_STEPS = "cg or dual", 4096, 200
_CG_SAMPLE = 4000  # Rows on which α is chosen for conjugate gradients.
_MOST_STEPS = 2000


def _chosen(solver: str, count: int, dim: int, device: torch.device) -> str:
    if solver != "auto":
        return solver
    size = min(count, dim)
    if size <= _ALWAYS_DIRECT or (size <= _MOST_DIRECT and 40 * size**2 <= memory_limit(device)):
        return "dual" if count <= dim else "primal"
    return "cg"


def prepared(rows: Data | History, equations: Sequence[Block], solver: str) -> tuple[History, str]:
    """The rows and the equations in the form that their solver needs, and that solver."""
    extra, is_auto = sum(map(len, equations)), solver == "auto"
    if isinstance(rows, History):
        solver = _chosen(solver, rows.held + extra, rows.dim, rows.total.device)
        solver = "primal" if rows.moments else solver
        history = rows.folded() if solver == "primal" else rows
        if is_auto and solver == "dual" and not rows.sample and rows.held > _MOST_FACTORED:
            solver = _EITHER
    else:
        count, dim, device = len(rows) + extra, rows.points.encoder.dim, rows.w.device
        solver = _chosen(solver, count, dim, device)
        if solver == "dual":
            require_memory(24.0 * count**2, f"a dual solve of {count} rows", device)
        history = History.of(rows, samples=False, folds=solver == "primal")
        sample = Sample()
        if solver == "primal":
            stride = primal.stride(len(rows), dim)
            sample = Sample(joined(list(rows[::stride].blocks())), stride=stride)
        history = replace(history, sample=sample)
    if solver == "primal":
        folded = replace(history, sample=None).folded(equations)  # No equation is left out.
        return replace(folded, sample=history.sample), solver
    return replace(history, blocks=(*history.blocks, *equations), held=history.held + extra), solver


def solve(history: History, alphas: Sequence[float] | None, solver: str) -> Solution:
    """For what `prepared` gives. Only a history with a sample gets leave-one-out predictions."""
    count, sample = history.count, history.sample
    if history.moments:
        scored = sample.block if sample else None
        solution = primal.solve(history.moments, alphas, scored, count)
        if sample and sample.stride and solution.left_out:
            solution.left_out.spread(sample.stride, count)
        return solution
    if solver == _EITHER and alphas:
        solution, is_converged = conjugate.solve(history.blocks, alphas[0], _TRIED_STEPS)
        if is_converged:
            return solution
    if solver != "cg":
        solution = dual.solve(history.blocks, alphas, count)
        return solution if sample else replace(solution, left_out=None)
    if alphas is None or len(alphas) > 1:
        stride = -(-history.held // _CG_SAMPLE)
        some = [block[::stride] for block in merged(history.blocks, 1 << 26)]
        alphas = [dual.solve(some, alphas, history.held).alpha]
    solution, is_converged = conjugate.solve(history.blocks, alphas[0], _MOST_STEPS)
    if not is_converged:
        message = f"conjugate gradients did not converge in {_MOST_STEPS} steps; raise alpha"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return solution
