"""1 / n(x) of rows, with its derivatives. It follows backends/profiles.py, and its constants."""

import triton
import triton.language as tl
from torch import Tensor

from hdtorch.backends.triton import common
from hdtorch.backends.triton.common import interval_length, place


@triton.jit
def _kernel(
    x: tl.tensor,
    geometry: tl.tensor,
    profiles: tl.tensor,
    values: tl.tensor,
    derivatives: tl.tensor,
    rows: tl.tensor,
    fields: tl.tensor,
    ROWS: tl.constexpr,
) -> None:
    _, r = place(rows, ROWS)
    product = tl.full((ROWS,), 1, tl.float64)
    for f in range(fields):
        column, at = geometry + 4 * f, r * fields + f
        scale, length = tl.load(column + 1), interval_length(column)
        given = tl.load(x + at, mask=r < rows, other=0.0)
        above, below = given - tl.load(column + 2), tl.load(column + 3) - given
        nearer = tl.where(above < below, above, below)
        reach = scale * tl.where(length > 10, 10.0, length)
        varies = (nearer >= 0) & (2 * nearer <= tl.where(reach > 0, reach, -1.0))
        share = tl.where(varies, nearer / reach, (nearer > 0).to(tl.float64) / 2)
        piece = (share * 512).to(tl.int32)
        u = share * 512 - piece
        v = 1 - u
        zero = tl.zeros((ROWS,), tl.float64)
        value, rate, growth = zero, zero, zero
        for i in tl.static_range(4):
            if i == 0:
                basis, basis_rate = v * v * v, -v * v
            elif i == 1:
                basis, basis_rate = 4 + u * u * (3 * u - 6), u * (3 * u - 4)
            elif i == 2:
                basis, basis_rate = 4 + v * v * (3 * v - 6), v * (4 - 3 * v)
            else:
                basis, basis_rate = u * u * u, u * u
            c = tl.load(profiles + 1030 * f + piece + i)
            value += basis * c / 6
            rate += basis_rate * c * 256
            growth += basis * (c - tl.load(profiles + 1030 * f + 515 + piece + i)) * 8388608 / 6
        product *= tl.where(nearer == nearer, value / tl.sqrt(scale), nearer)
        growth = tl.where(length > 10, tl.where(varies, rate * share, 0.0), growth)
        direction = (above < below).to(tl.float64) - (above > below).to(tl.float64)
        in_x = tl.where(varies, direction * rate / (reach * value), 0.0)
        tl.store(derivatives + 2 * at, in_x, mask=r < rows)
        tl.store(derivatives + 2 * at + 1, -(0.5 + growth / value) / scale, mask=r < rows)
    tl.store(values + r, product, mask=r < rows)


def launch(
    x: Tensor, geometry: Tensor, profiles: Tensor, values: Tensor, derivatives: Tensor
) -> None:
    arrays = x, geometry, profiles, values, derivatives
    common.start(_kernel, triton.cdiv(len(x), 128), *arrays, *x.shape, ROWS=128)
    derivatives.mul_(values[:, None, None])
