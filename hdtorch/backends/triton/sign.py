"""±1 for each component, and NaN for what is not finite."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import is_negative, place


@triton.jit
def _kernel(x: tl.tensor, out: tl.tensor, dim: tl.tensor, BLOCK: tl.constexpr) -> None:
    row, i = place(dim, BLOCK)
    v = tl.load(x + row * dim + i, mask=i < dim, other=1.0)
    tl.store(out + row * dim + i, tl.where(is_negative(v, i), -1.0, 1.0) + v * 0, mask=i < dim)


def launch(x: Tensor, out: Tensor) -> None:
    rows, dim = x.shape
    common.start(_kernel, rows * triton.cdiv(dim, 2048), x, out, dim, BLOCK=2048)
