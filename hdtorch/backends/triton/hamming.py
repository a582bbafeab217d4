"""All Hamming distances, in tiles."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import distances, halves, magnitude, place, tuned


@tuned(
    ["depth", "size"], {"ROWS": 32, "KEYS": 32}, {"ROWS": 4, "KEYS": 128}, {"ROWS": 32, "KEYS": 64}
)
@triton.jit
def _kernel(
    a: tl.tensor,
    b: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    depth: tl.tensor,
    size: tl.tensor,
    ROWS: tl.constexpr,
    KEYS: tl.constexpr,
) -> None:
    block, j = place(m, KEYS)
    i = block * ROWS + tl.arange(0, ROWS)
    inside = (i[:, None] < n) & (j[None, :] < m)
    tl.store(out + i[:, None] * m + j[None, :], distances(a, i, n, b, j, m, depth), mask=inside)


def launch(a: Tensor, b: Tensor, out: Tensor) -> None:
    n, m = out.shape
    sizes = n, m, 2 * a.shape[1], magnitude(n)
    common.start(
        _kernel,
        lambda t: triton.cdiv(n, t["ROWS"]) * triton.cdiv(m, t["KEYS"]),
        halves(a),
        halves(b),
        out,
        *sizes,
    )
