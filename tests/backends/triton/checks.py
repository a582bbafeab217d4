"""Runs in a process of its own, because Triton picks its interpreter at import."""

import sys
from unittest import mock

import torch

from hdtorch.backends import chunked
from tests.support import (
    assert_agree,
    cases,
    check_fixed_point,
    large_products,
    projections,
    run_op,
    words,
)


def interpret(part):
    """One of two parts of the cases."""
    import hdtorch as hd
    from hdtorch.backends.triton import butterflies, common, topk

    assert hd.packed.backend() == "triton"
    sizes = [(1, 1, 2), (63, 0, 5), (65, 35, 2), (1100, 2, 33)]
    # The interpreter is slow, so the costliest kernels get few fields and small shapes.
    every = [
        (name, args)
        for size in sizes
        for name, args in cases(*size, outputs=(1, 3), projected=size[1] < 2)
        if name != "hashed_slopes" or args[0].shape[1] < 30
    ]
    every += [*projections(20, 18, 5), *projections(1100, 1, 3), *projections(70, 2, 300)]
    for name, args in every[part::2]:
        assert_agree(run_op(name, *args), chunked.run(name, *args), name)
    if part == 1:
        return
    # Small shapes then take the paths of large ones.
    common.LAUNCH_WORK, topk.SLAB = 1 << 12, 5000
    for name, args in large_products():
        assert_agree(run_op(name, *args), chunked.run(name, *args), name)
    check_fixed_point(torch.ops.hdtorch.linear)
    with mock.patch.object(common, "multiplies_bytes", lambda device: False):
        for name, args in list(large_products())[::3]:
            assert_agree(run_op(name, *args), chunked.run(name, *args), name)
    common.FULL_GRID = butterflies.FULL_GRID = 1
    for name, args in [*cases(65, 9, outputs=(1,), projected=False), *projections(300, 1, 3)]:
        if name in ("linear", "bundle", "encode_product", "hadamard", "encode_hadamard"):
            assert_agree(run_op(name, *args), chunked.run(name, *args), name)
    lone = words(1, 200)[:, ::4]  # torch calls it contiguous.
    assert_agree(run_op("hamming", lone, lone), chunked.run("hamming", lone, lone), "hamming")
    x = torch.rand(4, requires_grad=True)
    encoder = hd.IntervalEncoder(0, 1, 0.3, 70)
    slopes = [torch.autograd.grad(e(x).cumsum(1).sum(), x) for e in (encoder, hd.portable(encoder))]
    torch.testing.assert_close(*slopes)


def compile_all(backend, architecture, warp):
    """Compiles each kernel, in every tile, with the arguments that its launcher gives it."""
    from triton.backends.compiler import GPUTarget

    from benchmarks.gpu import calls, triton_counts
    from hdtorch.backends.triton import common

    target = GPUTarget(backend, int(architecture) if backend == "cuda" else architecture, int(warp))
    if backend == "cuda":  # The launchers see meta tensors, so they are told which GPU is meant.
        with mock.patch("torch.cuda.get_device_capability", lambda _: divmod(target.arch, 10)):
            has_bytes = common.multiplies_bytes(torch.device("cuda"))
        common.multiplies_bytes = lambda device: has_bytes
    small = [
        (n, [a.to("meta") if isinstance(a, torch.Tensor) else a for a in args])
        for n, args in cases(65, 3, outputs=(1,))
    ]
    done, operators = set(), set()
    for name, given, *_ in [*small, *calls.products(), *calls.others()]:
        for (kernel, _, *args), fixed in triton_counts.launches_of(name, given):
            variants = [args]
            if kernel not in done and architecture == "80":
                # Triton makes a constant of an argument that is 1, and widens one past 2^31.
                variants += [
                    [a if isinstance(a, torch.Tensor) else n for a in args] for n in (1, 2**31)
                ]
            key = kernel, str(fixed), str([getattr(a, "dtype", 0) for a in args])
            for variant in () if key in done else variants:
                built = triton_counts.compiled(kernel, variant, fixed, target)
                assert built.asm["cubin" if backend == "cuda" else "hsaco"]
                if (
                    variant is args
                    and name in ("hamming", "linear")
                    and fixed.get("num_warps") == 8
                ):
                    listing, product = (
                        ("ptx", "s32.s8.s8") if backend == "cuda" else ("amdgcn", "mfma_i32")
                    )
                    assert product in built.asm[listing]
            done |= {kernel, key}
            operators.add(name)
    print(*sorted(operators))


if __name__ == "__main__":
    torch.manual_seed(0)
    compile_all(*sys.argv[1:]) if sys.argv[2:] else interpret(int(sys.argv[1]))
