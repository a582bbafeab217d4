"""Runs in a process of its own, because Triton picks its interpreter at import."""

import sys

import torch

from hdtorch.backends import chunked
from tests.support import assert_agree, cases, projections, run_op, words


def interpret():
    import hdtorch as hd

    assert hd.packed.backend() == "triton"
    sizes = [(1, 1, 2), (63, 0, 5), (65, 35, 2), (1100, 2, 33)]
    # The interpreter is slow, so the costliest kernels get few fields and small shapes.
    every = [
        (name, args)
        for size in sizes
        for name, args in cases(*size, outputs=(1, 3, 18), projected=size[1] < 2)
        if name != "hashed_slopes" or args[0].shape[1] < 30
    ]
    every += [*projections(20, 18, 5), *projections(1100, 1, 3), *projections(70, 2, 300)]
    for name, args in [*every, ("topk", (words(3, 9), words(600, 9), 70))]:
        assert_agree(run_op(name, *args), chunked.run(name, *args), name)
    x = torch.rand(4, requires_grad=True)
    encoder = hd.IntervalEncoder(0, 1, 0.3, 70)
    slopes = [torch.autograd.grad(e(x).cumsum(1).sum(), x) for e in (encoder, hd.portable(encoder))]
    torch.testing.assert_close(*slopes)


def compile_all(backend, architecture, warp):
    """Compiles each kernel, in every tile size, with the arguments that its launcher gives it."""
    import triton
    from triton.backends.compiler import GPUTarget

    from hdtorch.backends.triton import common, run

    target = GPUTarget(backend, int(architecture) if backend == "cuda" else architecture, int(warp))
    types = {
        torch.int32: "*i32",
        torch.int64: "*i64",
        torch.float32: "*fp32",
        torch.float64: "*fp64",
    }
    done = set()

    def build(kernel, programs, *args, **fixed):
        operator = kernel.fn.__module__.rpartition(".")[2]
        named = dict(zip(kernel.fn.arg_names, args))
        signature = {
            n: types[a.dtype] if isinstance(a, torch.Tensor) else "i32" for n, a in named.items()
        }
        variants = [(config, {}) for config in kernel.configs]
        # Triton makes a constant of an argument that is 1, and widens one past 2^31.
        ones = {n: 1 for n, kind in signature.items() if kind == "i32"}
        for config, special in [*variants, (kernel.configs[0], ones), (kernel.configs[0], None)]:
            constants = {**config.kwargs, **fixed, **(special or {})}
            wide = dict.fromkeys(ones, "i64") if special is None else {}
            full = {**signature, **wide, **dict.fromkeys(constants, "constexpr")}
            if (key := (operator, str(full), str(constants))) in done:
                continue
            done.add(key)
            compiled = triton.compile(triton.compiler.ASTSource(kernel.fn, full, constants), target)
            assert compiled.asm["cubin" if backend == "cuda" else "hsaco"]
            if operator == "hamming":
                listing, popcount = ("ptx", "popc") if backend == "cuda" else ("amdgcn", "bcnt")
                assert popcount in compiled.asm[listing]

    common.start = build
    for name, args in cases(65, 3, outputs=(1, 18)):
        if name != "topk" or args[2] == 10:
            run(name, *args)
    print(*sorted({key[0] for key in done}))


if __name__ == "__main__":
    torch.manual_seed(0)
    compile_all(*sys.argv[1:]) if sys.argv[1:] else interpret()
