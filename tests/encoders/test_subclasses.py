"""A user's subclass of `hd.Encoder`, against the built-in encoder that it imitates."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import hdtorch as hd
from tests.checks import exported, reloaded, same, slow_except

DIM = 200
MODELS = [
    hd.CentroidClassifier,
    hd.EmpiricalClassifier,
    hd.GenerativeClassifier,
    hd.IterativeClassifier,
    hd.RidgeClassifier,
    hd.EmpiricalRegressor,
    hd.IterativeRegressor,
    hd.RidgeRegressor,
    lambda encoder: hd.RidgeRegressor(encoder, 0.1, solver="primal"),
    lambda encoder: hd.RidgeRegressor(encoder, 0.1, solver="cg"),
    lambda encoder: hd.GenerativeRegressor(encoder, hd.IntervalEncoder(0, 2, 1, DIM, seed=0)),
]


class Words(hd.Encoder):
    def packed(self, x):
        return x


class Signs(hd.Encoder):
    def __init__(self, dim, in_features=None):
        super().__init__(dim, in_features=in_features)
        self.register_buffer("table", torch.randn(3, dim))

    def packed(self, x):
        return hd.packed.pack(x @ self.table)


class Waves(hd.Encoder):
    def __init__(self, dim):
        super().__init__(dim)
        self.layer = nn.Linear(3, dim)

    def forward(self, x):
        return self.layer(x).cos()


class Both(Waves):
    def forward(self, x):
        return hd.sign(self.layer(x))

    def packed(self, x):
        return hd.packed.pack(self.layer(x))


@pytest.fixture
def data():
    x = torch.randn(40, 3)
    return x, (x[:, 0] > 0).long() + (x[:, 1] > 0)


@pytest.mark.parametrize("kind", MODELS)
def test_words_are_fitted_as_they_are_and_never_unpacked(kind, data, monkeypatch):
    (x, y), builtin = data, hd.ProjectionEncoder(3, DIM)
    words, expected = builtin.packed(x), kind(builtin).fit(x, y)
    monkeypatch.setattr(Words, "_dense", None)
    model = kind(encoder := Words(DIM)).fit(words, y)
    assert model.encoder is encoder
    for form in (words, words.numpy(), words.numpy().view(np.uint64), words.tolist()):
        same(model(form), expected(x))
    same(model.binarize(x=words, epochs=1)(words), expected.binarize(x=x, epochs=1)(x))
    monkeypatch.undo()
    same(torch.jit.script(model)(words), expected(x))


def test_a_density_over_words_and_a_test_of_two_samples(data):
    x, builtin = data[0], hd.ProjectionEncoder(3, DIM)
    words = builtin.packed(x)
    ours, theirs = (
        hd.Density(hd.FiniteSetEncoder(encoder, rows, offset=0.5, keep=150)).fit(rows[:9])
        for encoder, rows in ((Words(DIM), words), (builtin, x))
    )
    same(ours(words), theirs(x))
    found = hd.mmd_test(Words(DIM), words[:20], words[20:], permutations=1).statistic
    assert found == pytest.approx(hd.mmd_test(builtin, x[:20], x[20:], permutations=1).statistic)


@pytest.mark.parametrize("kind", [Signs, Waves, Both])
def test_it_gets_the_other_views_and_every_layer(kind, data):
    encoder, x = kind(DIM), data[0]
    phi = encoder(x)
    assert encoder.bipolar == (kind is not Waves) and phi.shape == (40, DIM)
    if encoder.bipolar:
        assert torch.equal(hd.packed.unpack(encoder.packed(x), DIM), phi)
    same(encoder.normalized(x.tolist()), phi)
    same(encoder.normalizer(x), torch.ones(40))
    same(encoder.squared_norm(x.double()), hd.inner(phi, phi))
    same(hd.Transform(encoder)(x.numpy()), phi.mean(0))
    same(hd.InverseTransform(encoder)(phi[0], x), hd.inner(phi[0], phi))
    network = nn.Sequential(encoder, hd.Readout(DIM, 2, True)).eval()
    for rows in (x, x[0], x.unflatten(0, (4, 10))):
        same(hd.freeze(network)(rows), network(rows))
    with pytest.raises(ValueError, match="FiniteSetEncoder"):
        hd.Density(encoder)


@pytest.mark.parametrize("kind", slow_except([Both], [Signs, Waves, Both]))
def test_its_models_save_copy_cast_and_ship(kind, data):
    x, y = data
    model, fresh = (hd.RidgeClassifier(kind(DIM)).eval() for _ in range(2))
    fresh.load_state_dict(model.fit(x, y).state_dict())
    shipped = reloaded(torch.jit.script(model)), exported(model, x[:7]).module()
    for again in (fresh, pickle.loads(pickle.dumps(model)), *shipped):
        same(again(x), model(x))
    same(torch.compile(model, fullgraph=True, backend="aot_eager")(x), model(x))
    assert copy.deepcopy(model).half()(x).dtype == torch.float16
    same(model.double()(x).float(), fresh(x))


def test_forward_serves_only_where_a_gradient_is_needed(data, monkeypatch):
    x, head = data[0], hd.Head(Both(DIM), 2)
    weight = head.encoder.layer.weight
    same(
        *(torch.autograd.grad(y.sum(), weight)[0] for y in (head(x), head.readout(head.encoder(x))))
    )
    monkeypatch.setattr(Both, "forward", None)
    with torch.no_grad():
        assert hd.RidgeClassifier(head.encoder).fit(*data)(x).shape == (40, 3)
        assert head(x).shape == (40, 2)


def test_in_features_checks_widths_and_allows_batches(data):
    encoder, x = Signs(DIM, 3), data[0].unflatten(0, (4, 10))
    same(hd.Transform(encoder)(x), encoder(x).mean(1))
    with pytest.raises(ValueError, match="3 columns"):
        hd.RidgeRegressor(encoder).fit(x[0, :, :2], x[0, :, 2])


def test_its_own_tensors_and_normalizer_are_its_own_business(data):
    class Scaled(Signs):
        def normalizer(self, x):
            return x.norm(dim=1)

    encoder, x = Scaled(DIM), data[0]
    encoder.register_buffer("edges", torch.tensor([0.0, torch.inf]))
    encoder.load_state_dict(encoder.state_dict())
    same(hd.Transform(encoder)(x), (encoder(x) / x.norm(dim=1)[:, None]).mean(0))
    assert encoder.half().table.dtype == torch.float16


@pytest.mark.parametrize(
    "words, cause",
    [
        (torch.zeros(2, 4), "dtype int64"),
        (torch.zeros(2, 3).long(), "one vector of 4"),
        (-torch.ones(2, 4).long(), "set bits past dim"),
    ],
)
def test_wrong_words_are_refused(words, cause):
    with pytest.raises(ValueError, match=cause):
        hd.RidgeRegressor(Words(DIM)).fit(words, [0.0, 1.0])


def test_it_must_write_something_and_cannot_be_bound_to_itself():
    with pytest.raises(TypeError, match="must write forward or packed"):
        hd.Encoder(DIM)
    with pytest.raises(ValueError, match="independent"):
        hd.ProductEncoder([Words(DIM)] * 2)


def test_a_model_says_that_it_will_not_call_what_rewrites_a_built_in_encoder(data):
    class Negated(hd.ProjectionEncoder):
        def forward(self, x):
            return -super().forward(x)

    with pytest.warns(UserWarning, match="Negated.forward will not be called"):
        hd.RidgeRegressor(Negated(3, DIM))
    head, x = hd.Head(Negated(3, DIM), 2), data[0]
    same(head(x), head.readout(head.encoder(x)))
