"""Hashes the Weisfeiler–Lehman subtree of every node. csrc/cpu/subtrees.cpp is the fast twin.

Stored models depend on every bit. In round 0 a node's hash is that of its label. Each further round
adds, for each distinct edge, a hash of that edge's label and of the node at its other end. A sum
has no order, and so the nodes need none.

Equal subtrees of a graph are then numbered, so that each gives a token of its own. Two graphs thus
share as many tokens as they have nodes to pair off: the optimal assignment kernel of Kriege,
Giscard and Wilson, NeurIPS 2016. Otherwise the commonest subtree would outvote all the others.
"""

import numpy as np

from hdtorch import backends
from hdtorch._core.limits import require_memory
from hdtorch.encoders.graphs.labels import GOLDEN, mix
from hdtorch.encoders.graphs.reading import GraphArrays

TOKEN_BITS = 53


def tokens(graphs: GraphArrays, rounds: int, directed: bool) -> np.ndarray:
    """int64 [all nodes, rounds + 1]."""
    require_memory(8.0 * len(graphs.node_labels) * (rounds + 1), "the subtrees of the graphs")
    if backends.cpu_library is None:
        return by_numpy(graphs, rounds, directed)
    out = np.empty((len(graphs.node_labels), rounds + 1), dtype=np.int64)
    pointers = [None if array is None else array.ctypes.data for array in (*graphs, out)]
    sizes = len(graphs.node_counts), graphs.edges.shape[1], rounds, directed
    backends.cpu_library.hdtorch_subtrees(*pointers, *sizes)
    return out


def by_numpy(graphs: GraphArrays, rounds: int, directed: bool) -> np.ndarray:
    counts, labels = graphs.node_counts, graphs.edge_labels
    ends = graphs.edges + (counts.cumsum() - counts).repeat(graphs.edge_counts)
    labels = np.zeros(ends.shape[1], np.uint64) if labels is None else labels
    edges = np.vstack([ends if directed else np.sort(ends, 0), mix(labels - GOLDEN).view(np.int64)])
    sources, targets, forth = np.unique(edges, axis=1)
    forth = forth.astype(np.uint64)
    back = ~forth if directed else forth
    hashes, owners = [mix(graphs.node_labels + GOLDEN)], np.arange(len(counts)).repeat(counts)
    for _ in range(rounds):
        sums = hashes[-1] + GOLDEN
        np.add.at(sums, targets, mix(hashes[-1][sources] + forth))
        np.add.at(sums, sources, mix(hashes[-1][targets] + back))
        hashes.append(mix(sums))
    found = np.stack([some + _earlier(some, owners) * GOLDEN for some in hashes], 1)
    return (found >> np.uint64(64 - TOKEN_BITS)).astype(np.int64)


def _earlier(hashes: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each node, how many before it in its graph have the same hash."""
    order, places = np.lexsort((hashes, owners)), np.arange(len(hashes))
    is_new = np.append(True, (np.diff(hashes[order]) != 0) | (np.diff(owners) != 0))
    earlier = np.empty_like(hashes)
    earlier[order] = places - np.maximum.accumulate(places * is_new)
    return earlier
