"""Reads tuples, networkx graphs and PyTorch Geometric's, and imports neither library."""

import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from hdtorch._core.limits import require_memory
from hdtorch.encoders.graphs.labels import as_array, joined, numbered

_FORMS = "(edges [2, E], node labels [N]), a networkx graph or a PyTorch Geometric Data"


class GraphArrays(NamedTuple):
    """Several graphs, one after another. Each numbers its own nodes from 0."""

    node_counts: np.ndarray
    edge_counts: np.ndarray
    edges: np.ndarray  # int64 [2, all edges]
    node_labels: np.ndarray  # uint64
    edge_labels: np.ndarray | None  # None if all are 0.


def is_graph(x: Any) -> bool:
    """Whether x is a single graph."""
    if isinstance(x, tuple):
        return _is_graph_tuple(x)
    return _is_networkx(x) or (_is_geometric(x) and not hasattr(x, "to_data_list"))


def is_graphs(x: Any) -> bool:
    """Whether x is a list, an array, a series, a data set or a batch that starts with a graph."""
    if hasattr(x, "to_data_list"):
        return True
    is_objects = getattr(x, "ndim", 0) == 1 and getattr(x, "dtype", None) == np.dtype(object)
    if not (is_objects or isinstance(x, list | tuple | Dataset)):
        return False
    first = next(iter(x), None)  # type: ignore[arg-type]
    # A graph given as a list resembles the channels of an image, but those are all tables.
    is_list = isinstance(first, list) and _is_graph_tuple(first)
    return is_graph(first) or (is_list and len(first[0]) in (0, 2) and not _is_table(first[1]))  # type: ignore[index]


def as_list(graphs: Any) -> list[Any]:
    if hasattr(graphs, "to_data_list"):
        return graphs.to_data_list()
    if isinstance(graphs, Tensor | str) or not isinstance(graphs, Iterable | Dataset):
        raise ValueError(f"graphs must be a list, each item {_FORMS}; got {type(graphs).__name__}")
    return list(graphs)  # type: ignore[arg-type]


def any_directed(graphs: Sequence[Any]) -> bool:
    """Only networkx graphs say so. Other forms may list an undirected edge one way only."""
    return any(_is_networkx(graph) and graph.is_directed() for graph in graphs)


def read(graphs: Sequence[Any], directed: bool) -> GraphArrays:
    """Checks one or more graphs, and concatenates them."""
    is_pairs = set(map(type, graphs)) == {tuple} and set(map(len, graphs)) == {2}
    if is_pairs:
        (edges, nodes), labels = zip(*graphs), ()
    else:
        edges, nodes, labels = zip(*(_parts(g, i, directed) for i, g in enumerate(graphs)))

    ends = joined(edges, -1)
    if ends is None or ends.shape[:-1] != (2,) or ends.dtype.kind not in "iu":
        edges = tuple(_checked_edges(some, i) for i, some in enumerate(edges))
        ends = np.concatenate(edges, 1)
    ends = np.ascontiguousarray(ends, dtype=np.int64)
    edge_counts = np.array([some.shape[-1] for some in edges], dtype=np.int64)

    if not set(map(type, nodes)) <= {np.ndarray, Tensor, list}:
        nodes = tuple(_node_labels(*pair) for pair in zip(nodes, edges))
    node_labels = numbered(nodes, "node labels")
    node_counts = np.array(list(map(len, nodes)), dtype=np.int64)
    if not node_counts.all():
        raise ValueError(f"graph {node_counts.argmin()} has no nodes")
    if (outside := ends.view(np.uint64) >= node_counts.view(np.uint64).repeat(edge_counts)).any():
        place = outside.any(0).argmax()
        i = edge_counts.cumsum().searchsorted(place, "right")
        raise ValueError(
            f"graph {i} has the edge {tuple(ends[:, place].tolist())}, which is out of range: "
            f"its nodes are numbered from 0 to {node_counts[i] - 1}"
        )
    edge_labels = _edge_labels(labels, edge_counts)
    return GraphArrays(node_counts, edge_counts, ends, node_labels, edge_labels)


def _is_networkx(x: Any) -> bool:
    return hasattr(x, "is_multigraph") and hasattr(x, "nodes")


def _is_geometric(x: Any) -> bool:
    return not isinstance(x, Dataset) and hasattr(x, "edge_index") and hasattr(x, "num_nodes")


def _is_table(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return len(x) > 0 and (isinstance(x[0], list | tuple | range) or _axes(x[0]) == 1)
    return _axes(x) == 2


def _axes(x: Any) -> int:
    return getattr(x, "ndim", 0)


def _is_graph_tuple(x: Sequence[Any]) -> bool:
    if len(x) not in (2, 3) or (isinstance(x[0], tuple) and _is_graph_tuple(x[0])):
        return False
    is_flat = isinstance(x[0], list | tuple) or _axes(x[0]) == 1
    return _is_table(x[0]) or (is_flat and len(x[0]) == 0)


def _parts(graph: Any, i: int, directed: bool) -> tuple[Any, Any, Any]:
    """Its edges, its nodes' labels or their number, and its edges' labels."""
    if isinstance(graph, tuple | list) and len(graph) in (2, 3):
        return graph[0], graph[1], graph[2] if len(graph) == 3 else None
    if _is_networkx(graph):
        return _of_networkx(graph, directed)
    if not _is_geometric(graph):
        raise ValueError(f"graph {i} must be {_FORMS}; got {type(graph).__name__}")
    edges, nodes = graph.edge_index, getattr(graph, "x", None)
    if edges is None and hasattr(graph, "adj_t"):
        raise ValueError(f"graph {i} must hold its edges in edge_index, and not in adj_t")
    labels = getattr(graph, "edge_attr", None)
    _warn_of_unread(graph, nodes is None, labels is None)
    return [] if edges is None else edges, graph.num_nodes if nodes is None else nodes, labels


def _warn_of_unread(graph: Any, lacks_x: bool, lacks_edge_attr: bool) -> None:
    """Of the attributes in which PyTorch Geometric's data sets and converters leave labels."""
    for lacks, name, others in (
        (lacks_x, "x", ("z", "label", "node_label", "node_type", "atom_type", "element")),
        (lacks_edge_attr, "edge_attr", ("edge_label", "edge_type", "bond_type")),
    ):
        if lacks and (found := [other for other in others if hasattr(graph, other)]):
            message = (
                f"a graph's labels in {found} are not read; if they matter, set {name} to them"
            )
            warnings.warn(message, stacklevel=2)


def _of_networkx(graph: Any, directed: bool) -> tuple[Any, Any, Any]:
    if graph.is_directed() and not directed:
        warnings.warn("a graph's directions are ignored; set directed=True", stacklevel=2)
    places = {node: place for place, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    if directed and not graph.is_directed():
        edges += [(b, a, attributes) for a, b, attributes in edges]
    ends = np.array([[places[edge[end]] for edge in edges] for end in (0, 1)], dtype=np.int64)
    nodes = _labels_in([attributes for _, attributes in graph.nodes(data=True)], "nodes")
    return ends, nodes or len(places), _labels_in([edge[2] for edge in edges], "edges")


def _labels_in(attributes: Sequence[dict[Any, Any]], owners: str) -> list[Any] | None:
    labels = [own.get("label") for own in attributes]
    if any(label is not None for label in labels):
        return labels
    if others := sorted({str(name) for own in attributes for name in own}):
        warnings.warn(
            f"a graph's {owners} count as unlabelled: only the attribute 'label' is read, "
            f"and they have {others}",
            stacklevel=2,
        )
    return None


def _checked_edges(edges: Any, i: int) -> np.ndarray:
    try:
        ends = as_array(edges)
    except ValueError:
        raise ValueError(f"the edges of graph {i} must be [2, E], got uneven rows") from None
    if ends.size == 0:
        return np.zeros((2, 0), dtype=np.int64)
    if ends.shape[:-1] != (2,):
        raise ValueError(f"the edges of graph {i} must be [2, E], got {list(ends.shape)}")
    is_whole = ends.dtype.kind == "f" and ((ends == ends.round()) & (abs(ends) < 2**53)).all()
    if not (is_whole or ends.dtype.kind in "iu"):
        raise ValueError(f"the edges of graph {i} must be whole numbers, which name nodes")
    return ends.astype(np.int64)


def _node_labels(nodes: Any, edges: Any) -> Any:
    """Without labels or a count, the nodes are those up to the highest that has an edge."""
    if nodes is None:
        nodes = int(as_array(edges).max(initial=-1)) + 1
    if isinstance(nodes, numbers.Integral):
        require_memory(64.0 * int(nodes), f"a graph of {nodes} nodes")
        return np.zeros(max(int(nodes), 0), dtype=np.int64)
    return list(nodes) if isinstance(nodes, str | range) else nodes


def _edge_labels(labels: Sequence[Any], counts: np.ndarray) -> np.ndarray | None:
    if all(some is None for some in labels):
        return None
    labels = [np.zeros(n, np.int64) if some is None else some for some, n in zip(labels, counts)]
    found = numbered(labels, "edge labels")
    for i, (some, count) in enumerate(zip(labels, counts)):
        if len(some) != count:
            raise ValueError(f"graph {i} has {count} edges, but {len(some)} edge labels")
    return found
