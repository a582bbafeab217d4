"""The transpose of the structured projection. A program makes one row."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import butterflies, common
from hdtorch.backends.triton.butterflies import flip_signs, transform


@triton.jit
def _kernel(
    y: tl.tensor,
    seed: tl.tensor,
    out: tl.tensor,
    features: tl.tensor,
    dim: tl.tensor,
    SIZE: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    r, i = tl.program_id(0).to(tl.int64), tl.arange(0, SIZE)
    total = tl.zeros((SIZE,), y.dtype.element_ty)
    for first in range(0, dim, SIZE):
        block = tl.load(y + r * dim + first + i, mask=first + i < dim, other=0.0)
        total += flip_signs(transform(block, SIZE, LEVELS), seed, 2, first + i)
    total = flip_signs(transform(total, SIZE, LEVELS), seed, 1, i)
    total = flip_signs(transform(total, SIZE, LEVELS), seed, 0, i)
    tl.store(out + r * features + i, total * (1 / SIZE), mask=i < features)


def launch(y: Tensor, seed: Tensor, features: int, out: Tensor) -> None:
    common.start(_kernel, len(y), y, seed, out, features, y.shape[1], **butterflies.sizes(features))
