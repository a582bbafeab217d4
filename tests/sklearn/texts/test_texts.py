"""`HDClassifier` on lists of texts."""

import itertools

import numpy as np
import onnxruntime
import pytest
import torch
from scipy import sparse
from sklearn.svm import LinearSVC

import hdtorch as hd
from benchmarks import data
from hdtorch.encoders.shared import grams
from hdtorch.sklearn import HDClassifier
from hdtorch.sklearn.tables.text import tokens
from hdtorch.sklearn.texts import bags, margins
from tests.checks import exported, reloaded, slow_except

TOPICS = ["rain snow cloud wind", "goal match team score", "bank loan rate 利率"]
FILLER = ["the", "a", "of", "and", "very", "quite", "today", "again", "not", "so"]
ODD = ["", " ", "🙂", "x" * 3000, "rain", "Ünseen wörds"]


def corpus(count, seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=count)
    words = [[*rng.choice(TOPICS[i].split(), 2), *rng.choice(FILLER, 5)] for i in labels]
    return [" ".join(rng.permutation(some)) for some in words], labels


@pytest.fixture(scope="module")
def fitted():
    return HDClassifier(random_state=0).fit(*corpus(600, 0))


def test_the_grams_are_those_that_python_counts():
    text = "the cat, the hat: 2 cats"
    spaced, words = f" {text} ", ["<", "the", "cat", "the", "hat", "2", "cats", ">"]
    runs = {spaced[i : i + n] for n in range(1, 6) for i in range(len(spaced) - n + 1)}
    pairs = {frozenset([a, b]) for i, a in enumerate(words) for b in words[i + 1 : i + 7]}
    expected = runs, set(words[1:-1]), set(itertools.pairwise(words)), pairs
    found = grams.keys(tokens([text, "padding " * 9]))
    assert [len(set(kind[0].tolist()) - {-1}) for kind in found] == list(map(len, expected))


def test_an_answer_depends_on_neither_the_batch_nor_its_padding(fitted):
    texts = [*ODD, *corpus(20, 1)[0]]
    alone = np.concatenate([fitted.decision_function([text]) for text in texts])
    np.testing.assert_allclose(fitted.decision_function(texts), alone, atol=1e-5)
    np.testing.assert_allclose(fitted.module_(fitted.to_tensor(texts)), alone, atol=1e-5)
    assert fitted.predict_proba([]).shape == (0, 3)


def test_sparse_rows_equal_the_dense_encoding(fitted):
    encoder, texts = fitted.module_[1].encoder, corpus(20, 1)[0]
    dense = encoder(tokens(texts)) / encoder.dim**0.5
    np.testing.assert_allclose(bags.Bags.of(encoder, texts).matrix.toarray(), dense, atol=1e-6)
    np.testing.assert_allclose(dense.square().sum(1), 1, atol=1e-5)


def test_the_solver_equals_a_linear_support_vector_machine(monkeypatch):
    monkeypatch.setattr(margins, "_TOLERANCE", 1e-7)
    monkeypatch.setattr(margins, "_MOST_PASSES", 500)
    rng = np.random.default_rng(0)
    x = rng.random((200, 60), np.float32) * (rng.random((200, 60)) < 0.2)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    y, w = np.sign(x @ rng.normal(size=60)), rng.integers(3, size=200).astype(float)
    ascent = margins.Ascent([sparse.csr_array(rows) for rows in np.split(x, 5)], 1)
    table, intercept = ascent.run(torch.tensor(y)[:, None], torch.tensor(w), 0.5)
    oracle = LinearSVC(C=1, intercept_scaling=margins._PRIOR**0.5, tol=1e-8).fit(x, y, w)
    found = torch.tensor(x) @ table + intercept
    np.testing.assert_allclose(found[:, 0], oracle.decision_function(x), atol=0.01)


@pytest.mark.parametrize("dim", [None, 512])
@pytest.mark.parametrize("classes", slow_except([3], [2, 3]))
def test_it_learns_and_so_do_its_1_bit_copies(dim, classes):
    (texts, y), (new, truth) = corpus(300, 0), corpus(200, 1)
    model = HDClassifier(dim, random_state=0).fit(texts, y % classes)
    before = model.decision_function(new)
    tuned = model.binarize(texts, y % classes, epochs=2)
    for one in model, model.binarize(), tuned, tuned.binarize():
        assert one.score(new, truth % classes) > 0.95
    assert (model.decision_function(new) == before).all()
    assert tuned.module_[1].hypervector.abs().eq(1).all()


def test_weights_settle_a_conflict_and_tiny_sets_fit():
    texts, y = ["good", "good", "bad", "bad"], ["a", "b", "a", "b"]
    model = HDClassifier(random_state=0).fit(texts, y, sample_weight=[30, 1, 1, 30])
    assert model.predict(["good", "bad"]).tolist() == ["a", "b"]
    assert HDClassifier().fit(["one"], ["a"]).predict_proba(["two"]).tolist() == [[1]]
    assert HDClassifier().fit(["one", "two"], [1, 2]).predict(["one", "two"]).tolist() == [1, 2]
    assert np.isfinite(HDClassifier().fit(["", ""], [1, 2]).predict_proba(ODD)).all()


@pytest.mark.parametrize("one_bit", slow_except([True], [False, True]))
def test_the_module_ships(fitted, one_bit):
    model, texts = fitted.binarize() if one_bit else fitted, [*ODD[:3], *corpus(9, 1)[0]]
    x, expected = model.to_tensor(texts), model.decision_function(texts)
    for module in (
        reloaded(torch.jit.script(model.module_)),
        reloaded(torch.jit.script(hd.portable(model.module_))),
        exported(model.module_, x[:5]).module(),
    ):
        np.testing.assert_allclose(module(x), expected, atol=1e-5)


@pytest.mark.slow
def test_the_module_runs_in_onnx(fitted, tmp_path):
    x = fitted.to_tensor([*ODD[:3], *corpus(9, 1)[0]])
    torch.onnx.export(hd.portable(fitted.module_), (x,), path := tmp_path / "texts.onnx")
    session = onnxruntime.InferenceSession(path)
    (found,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    np.testing.assert_allclose(found, fitted.module_(x), atol=1e-5)


@pytest.mark.slow
def test_real_questions():
    texts, y = data.texts("trec", "train")
    model = HDClassifier(random_state=0).fit(texts[:4500], y[:4500])
    accuracy = model.score(texts[4500:], y[4500:])
    assert accuracy > 0.85
    assert abs(model.predict_proba(texts[4500:]).max(1).mean() - accuracy) < 0.04
    assert model.binarize().score(texts[4500:], y[4500:]) > accuracy - 0.02
