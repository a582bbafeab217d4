"""XOR of words."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import place


@triton.jit
def _kernel(
    a: tl.tensor, b: tl.tensor, out: tl.tensor, count: tl.tensor, BLOCK: tl.constexpr
) -> None:
    _, i = place(count, BLOCK)
    inside = i < count
    tl.store(out + i, tl.load(a + i, mask=inside) ^ tl.load(b + i, mask=inside), mask=inside)


def launch(a: Tensor, b: Tensor, out: Tensor) -> None:
    common.start(_kernel, triton.cdiv(out.numel(), 256), a, b, out, out.numel(), BLOCK=256)
