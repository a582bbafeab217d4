"""Picks a solver by the size of the problem, and runs it."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch

from hdtorch._core.limits import memory_limit
from hdtorch.solvers import conjugate, dual, primal
from hdtorch.solvers.factor import Alphas
from hdtorch.solvers.history import History, Sample
from hdtorch.solvers.problem import Block, Data, Solution, merged

SOLVERS = ("auto", "dual", "primal", "cg")
# These limits are judgements that bound time and memory.
_ALWAYS_DIRECT = 2048  # Up to this size, a direct solve is chosen without a look at the memory.
_MOST_DIRECT = 24_000  # A factorisation of this size takes minutes on a few cores.
# Beyond 4096 rows, a dual solve without leave-one-out first tries some conjugate-gradient steps.
_CG_THEN_DUAL, _MOST_FACTORED, _TRIED_STEPS = "cg or dual", 4096, 200
_CG_SAMPLE = 4000  # Rows on which α is chosen for conjugate gradients.
_MOST_STEPS = 2000


def _choose_solver(solver: str, count: int, dim: int, device: torch.device) -> str:
    if solver != "auto":
        return solver
    size = min(count, dim)  # A direct solve is given room for five float64 matrices.
    if size <= _ALWAYS_DIRECT or (size <= _MOST_DIRECT and 40 * size**2 <= memory_limit(device)):
        return "dual" if count <= dim else "primal"
    return "cg"


def prepared(rows: Data | History, equations: Sequence[Block], solver: str) -> tuple[History, str]:
    """The rows and the equations in the form that their solver needs, and that solver."""
    extra, is_auto = sum(map(len, equations)), solver == "auto"
    if isinstance(rows, History):
        solver = _choose_solver(solver, rows.held + extra, rows.dim, rows.total.device)
        solver = "primal" if rows.moments else solver
        history = rows.folded() if solver == "primal" else rows
        if is_auto and solver == "dual" and not rows.sample and rows.held > _MOST_FACTORED:
            solver = _CG_THEN_DUAL
    else:
        count, dim, device = len(rows) + extra, rows.points.encoder.dim, rows.w.device
        solver = _choose_solver(solver, count, dim, device)
        if solver == "dual":
            dual.require_room(count, device)
        stride = primal.stride(len(rows), dim) if solver == "primal" else 0
        history = History.of(rows, samples=False, folds=solver == "primal", stride=stride)
        history = replace(history, sample=history.sample or Sample())
    if solver == "primal":
        folded = replace(history, sample=None).folded(equations)  # Keeps them out of the sample.
        return replace(folded, sample=history.sample), solver
    return replace(history, blocks=(*history.blocks, *equations), held=history.held + extra), solver


def solve(history: History, alphas: Alphas, solver: str, in_full: bool = False) -> Solution:
    """Solves what `prepared` returns.

    Only a history with a sample gets leave-one-out predictions. A large one gets them for only
    some of its rows, and perhaps from a float32 factor, unless they are asked for `in_full`.
    """
    count, sample = history.count, history.sample
    is_tracked = alphas is not None and isinstance(alphas[0], torch.Tensor)
    may_sample = not (in_full or is_tracked)
    if history.moments:
        scored = sample.block if sample else None
        solution = primal.solve(history.moments, alphas, scored, count, may_sample)
        left_out = solution.left_out
        if sample and sample.stride and left_out and left_out.sampled is None:
            left_out.by_row = left_out.predictions.new_full((count, history.outputs), torch.nan)
            left_out.by_row[:: sample.stride] = left_out.predictions
        return solution
    if solver == _CG_THEN_DUAL and alphas and not is_tracked:
        solution, is_converged = conjugate.solve(history.blocks, alphas[0], _TRIED_STEPS)
        if is_converged:
            return solution
    if solver != "cg":
        solution = dual.solve(history.blocks, alphas, count, may_sample)
        return solution if sample else replace(solution, left_out=None)
    if alphas is None or len(alphas) > 1:
        stride = math.ceil(history.held / _CG_SAMPLE)
        some = [block[::stride] for block in merged(history.blocks)]
        alphas = [dual.solve(some, alphas, history.held, may_sample).alpha]
    solution, is_converged = conjugate.solve(history.blocks, alphas[0], _MOST_STEPS)
    if not is_converged:
        message = f"conjugate gradients did not converge in {_MOST_STEPS} steps; raise alpha"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return solution
