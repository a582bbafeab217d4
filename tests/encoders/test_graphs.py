import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hdtorch as hd
from hdtorch.encoders.graphs import reading, subtrees

ENCODER, DIRECTED = hd.GraphEncoder(1000, seed=0), hd.GraphEncoder(1000, directed=True, seed=0)
PATH = [[0, 1, 2], [1, 2, 3]]


@st.composite
def graphs(draw):
    """With loops, repeated edges and lone nodes."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    nodes, edges = draw(st.integers(1, 40)), draw(st.integers(0, 90))
    return (
        rng.integers(nodes, size=(2, edges)),
        rng.integers(3, size=nodes),
        rng.integers(2, size=edges),
    )


def alike(*some, encoder=ENCODER):
    words = encoder.packed(list(some))
    return bool((words == words[0]).all())


@given(graphs(), st.randoms())
def test_the_order_of_nodes_and_edges_does_not_matter(graph, random):
    edges, nodes, labels = graph
    names, order = (np.array(random.sample(range(len(a)), len(a)), int) for a in (nodes, labels))
    shuffled = names[edges][:, order], nodes[names.argsort()], labels[order]
    assert alike(graph, shuffled) and alike(graph, shuffled, encoder=DIRECTED)
    assert alike(graph, (np.hstack([edges, edges[::-1]]), nodes, np.tile(labels, 2)))


@given(st.lists(graphs(), min_size=1, max_size=4), st.integers(0, 5), st.booleans())
def test_the_library_hashes_as_numpy_does(some, rounds, directed):
    for batch in (some, [graph[:2] for graph in some]):
        read = reading.read(batch, directed)
        found, expected = (f(read, rounds, directed) for f in (subtrees.tokens, subtrees.by_numpy))
        assert np.array_equal(found, expected)


def test_a_seed_keeps_its_bits():
    graph = PATH, ["C", "N", 7, "C"], [1, 2, 1]
    assert [e.packed(graph)[[0, -1]].tolist() for e in (ENCODER, DIRECTED)] == [
        [2107132143934896612, 565427206811],
        [2107132143934896612, 565427206811],
    ]


def test_what_is_told_apart():
    star = [[0, 0, 0], [1, 2, 3]]
    others = [(PATH, 4), (star, 4), (PATH, 5), ([], 4), (PATH, "abab"), (PATH, "abba")]
    others += [(PATH, 4, [1, 0, 0]), (PATH, 4, [0, 1, 0]), ([[0, 1, 2, 0], [1, 2, 3, 0]], 4)]
    assert len(ENCODER.packed(others).unique(dim=0)) == len(others)
    outwards, inwards = (star, 4), (star[::-1], 4)
    assert alike(outwards, inwards) and not alike(outwards, inwards, encoder=DIRECTED)
    assert alike((PATH, "abab"), (star, "aabb"), encoder=hd.GraphEncoder(1000, rounds=0))


def test_the_similarity_follows_the_share_of_common_subtrees():
    encoder = hd.GraphEncoder(40_000, rounds=0, seed=0)
    phi = encoder([([], range(start, start + 101)) for start in (0, 25, 50, 101)])
    expected = 2 / torch.pi * torch.tensor([1, 76 / 101, 51 / 101, 0]).asin()
    assert (hd.inner(phi[0], phi) - expected).abs().max() < 0.02


def test_every_form_of_a_graph_gives_the_same_bits():
    data = pytest.importorskip("torch_geometric.data")
    nodes, bonds, edges = [2, 0, 1, 2], [1, 0, 1], torch.tensor(PATH)
    named = nx.Graph()
    named.add_nodes_from((name, {"label": label}) for name, label in zip("wxyz", nodes))
    named.add_edges_from((a, b, {"label": c}) for a, b, c in zip("wxy", "xyz", bonds))
    one_hot = data.Data(torch.eye(3)[nodes], edges, torch.eye(2)[bonds])
    arrays = edges.int().numpy(), np.array(nodes, float), np.array(bonds, bool)
    assert alike((PATH, nodes, bonds), [edges, torch.tensor(nodes), bonds], arrays, named, one_hot)
    assert alike((PATH, None), (PATH, 4), nx.path_graph(4), data.Data(None, edges, num_nodes=4))
    batch = data.Batch.from_data_list([one_hot] * 3)
    assert torch.equal(ENCODER(batch), ENCODER(named).expand(3, -1))
    assert ENCODER([]).shape == (0, 1000)


def test_what_networkx_holds_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="directions are ignored"):
        ENCODER(nx.path_graph(3, nx.DiGraph))
    with pytest.warns(UserWarning, match="only the attribute 'label'"):
        ENCODER(nx.karate_club_graph())
    assert alike(nx.path_graph(3), nx.path_graph(3).to_directed(), encoder=DIRECTED)


@pytest.mark.parametrize("dim", [70, 1000])
def test_a_large_graph_does_not_pad_the_others(dim):
    encoder = hd.GraphEncoder(dim, seed=0)
    paths = [(np.arange(n) + np.array([[0], [1]]), None) for n in (3, 30_000, 900, *[5] * 200)]
    tokens = encoder.tokenize(paths)
    assert tokens.shape[1] <= 30
    alone = torch.stack([encoder.packed(graph) for graph in paths[:4]])
    for module in (encoder, torch.jit.script(encoder), hd.portable(encoder)):
        assert torch.equal(hd.packed.pack(module(tokens[:4])), alone)
    with pytest.raises(ValueError, match="another encoder's"):
        hd.GraphEncoder(dim, seed=1)(tokens)
    with pytest.raises(ValueError, match="rounded"):
        encoder(tokens.float())


@pytest.mark.parametrize(
    "graph, cause",
    [
        ((PATH, 3), r"graph 1 has the edge \(2, 3\), which is out of range"),
        (([[0], [-1]], 3), "out of range"),
        (([[0, 1], [1, 2], [2, 0]], 3), r"must be \[2, E\], got \[3, 2\]"),
        (([[0], [1, 2]], 3), "uneven"),
        (([[0.5], [1]], 3), "whole numbers"),
        (([], 0), "graph 1 has no nodes"),
        (nx.Graph(), "no nodes"),
        ((PATH, [0.1, 0.2, 0.3, 0.4]), "Cut measurements into bins"),
        ((PATH, [0, 1, 2, np.nan]), "whole numbers or strings"),
        ((PATH, 4, [1, 2]), "3 edges, but 2 edge labels"),
        ("graph", "graph 1 must be"),
    ],
)
def test_a_bad_graph_is_named(graph, cause):
    with pytest.raises(ValueError, match=cause):
        ENCODER([(PATH, 4), graph])


def test_models_and_layers_take_lists_of_graphs():
    some = [make(n) for n in range(5, 25) for make in (nx.cycle_graph, nx.path_graph)]
    y = torch.arange(40) % 2
    ridge = hd.RidgeClassifier(ENCODER, 0.1)
    assert torch.equal(ridge.fit(some[:20], y[:20]).predict(some), y)
    expected = hd.CentroidClassifier(ENCODER).fit(some, y)(some)
    batches = [(some[:7], y[:7]), (some[7:], y[7:])]
    assert torch.allclose(hd.CentroidClassifier(ENCODER).fit_batches(batches)(some), expected)
    assert hd.Head(ENCODER, 3)(some).shape == (40, 3)
    assert torch.allclose(hd.Transform(ENCODER)(some), ENCODER(some).mean(0), atol=1e-6)
    assert hd.mmd_test(ENCODER, some[::2], some[1::2])[1] < 0.01


@pytest.mark.parametrize("name", ["z", "label", "edge_type"])
def test_geometric_labels_that_are_not_read_are_named(name):
    from torch_geometric.data import Data

    graph = Data(edge_index=torch.tensor([[0, 1], [1, 0]]), num_nodes=2, **{name: torch.arange(2)})
    with pytest.warns(UserWarning, match=f"'{name}'.* not read"):
        hd.GraphEncoder(64).packed([graph])
