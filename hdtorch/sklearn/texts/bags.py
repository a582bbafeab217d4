"""Encoded texts as sparse matrices, with no padding."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from hdtorch._core.progress import progress
from hdtorch.encoders.bag import CHUNK, BagEncoder
from hdtorch.sklearn.tables import text

_SORTED = 8192  # Texts sorted by length together. A judgement: more pad less, but take more memory.


def chunks(texts: Sequence[str], size: int = CHUNK) -> Iterator[tuple[np.ndarray, Tensor]]:
    """The indices and the tokens of texts of similar lengths, about `size` tokens at a time."""
    lengths = np.array([len(one) + 2 for one in texts], dtype=np.int64)
    left = np.argsort(-lengths, kind="stable")
    while len(left):
        places, left = np.split(left, [max(size // lengths[left[0]], 1)])
        yield places, text.tokens([texts[i] for i in places])


def blocks(encoder: BagEncoder, texts: Sequence[str], size: int) -> list[sparse.csr_array]:
    """φ / √D of the texts in their order, `size` at a time."""
    found, step = [], size * math.ceil(_SORTED / size)
    for first in progress(range(0, len(texts), step), "encode"):
        batch = chunks(texts[first : first + step])
        order, pieces = zip(*((indices, _matrix(encoder, tokens)) for indices, tokens in batch))
        matrix, places = sparse.vstack(pieces, "csr"), np.concatenate(order).argsort()
        found += [matrix[places[i : i + size]] for i in range(0, len(places), size)]
    return found


def times(matrix: sparse.csr_array, table: Tensor) -> Tensor:
    """[n, D] · [D, k]"""
    columns, starts, values = map(torch.from_numpy, (matrix.indices, matrix.indptr, matrix.data))
    return embedding_bag(columns, table, starts[:-1], mode="sum", per_sample_weights=values)


def transposed_times(matrix: sparse.csr_array, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The rows of matrixᵀ · weights that are not all zero: their indices, and their values."""
    if not (used := weights.any(1).numpy()).all():
        matrix, weights = matrix[used.nonzero()[0]], weights[used]
    flipped = matrix.tocsc()
    places = (flipped.indptr[1:] > flipped.indptr[:-1]).nonzero()[0]
    arrays = places, flipped.indices, flipped.indptr[places], flipped.data
    places, rows, starts, values = map(torch.from_numpy, arrays)
    return places, embedding_bag(rows, weights, starts, mode="sum", per_sample_weights=values)


@dataclass
class Bags:
    """Sparse rows with the `score` of `Rows`, which is differentiable in the vectors."""

    matrix: sparse.csr_array

    @classmethod
    def of(cls, encoder: BagEncoder, texts: Sequence[str]) -> "Bags":
        return cls(sparse.vstack(blocks(encoder, texts, _SORTED), "csr"))

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __getitem__(self, index: slice | Tensor) -> "Bags":
        return Bags(self.matrix[index.numpy() if isinstance(index, Tensor) else index])

    def score(self, vectors: Tensor) -> Tensor:
        """[k, D] -> [n, k]"""
        return _Times.apply(vectors.T.float(), self.matrix) / math.sqrt(vectors.shape[1])


class _Times(torch.autograd.Function):
    """`times` with a faster backward pass than that of `embedding_bag`, which sorts."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, matrix: sparse.csr_array) -> Tensor:
        ctx.matrix = matrix
        return times(matrix, table.detach().contiguous())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        total = grad.new_zeros(ctx.matrix.shape[1], grad.shape[1])
        return total.index_copy_(0, *transposed_times(ctx.matrix, grad.contiguous())), None


def _matrix(encoder: BagEncoder, tokens: Tensor) -> sparse.csr_array:
    components, values = (t.numpy() for t in encoder.bags(tokens))
    used = values > 0
    starts = np.append(0, np.count_nonzero(used, 1).cumsum()).astype(np.int32)
    places = used.ravel().nonzero()[0]
    arrays = values.take(places).astype(np.float32), components.take(places), starts
    return sparse.csr_array(arrays, shape=(len(tokens), encoder.dim))
