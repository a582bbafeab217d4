"""Torchhd's embeddings, and complex modules, as encoders."""

import copy
import io

import pytest
import torch
import torchhd
from torch import nn
from torchhd import embeddings

import hdtorch as hd
from tests.checks import same
from tests.stored import complex_encoders
from tests.stored.complex_encoders import LAYERS, MODELS, PhasorEncoder, Phasors, X

DIM = 256
BLOCKS = [(vsa, size) for vsa in ("BSBC", "MCR", "CGR") for size in (2, 5, 8)]
ALGEBRAS = [(vsa, None) for vsa in ("MAP", "BSC", "HRR", "FHRR", "VTB")] + BLOCKS
CASES = [
    *((kind, vsa, size) for kind in ("Random", "Level") for vsa, size in ALGEBRAS),
    *(("Circular", vsa, size) for vsa, size in [("MAP", None), ("FHRR", None), ("MCR", 8)]),
    *((kind, vsa, None) for kind in ("Thermometer", "Density") for vsa in ("MAP", "BSC", "FHRR")),
    *((kind, vsa, None) for kind in ("Projection", "Sinusoid") for vsa in ("MAP", "HRR", "VTB")),
    *(("FractionalPower", vsa, None) for vsa in ("HRR", "FHRR")),
]


def embedding_and_rows(kind, vsa, size):
    """With an odd number of columns, since Torchhd breaks the ties of a BSC bundle at random."""
    options = {"block_size": size} if size else {}
    embedding = getattr(embeddings, kind)(11, DIM, vsa=vsa, **options)
    if kind == "Random":
        return embedding, torch.arange(12) % 11
    return embedding, torch.rand(12) if isinstance(embedding, nn.Embedding) else torch.rand(12, 11)


def kernel(encoder, x):
    phi = encoder(x)
    return phi @ phi.T / encoder.dim


@pytest.mark.parametrize("kind, vsa, size", CASES)
def test_an_embedding_has_torchhds_kernel_and_serves_a_model(kind, vsa, size):
    embedding, x = embedding_and_rows(kind, vsa, size)
    vectors = embedding(x)
    if size:
        vectors.block_size = size
    expected = torchhd.cosine_similarity(vectors, vectors).as_subclass(torch.Tensor)
    y = torch.randn(12)
    model = hd.RidgeRegressor(embedding, 0.1).fit(x, y)
    torch.testing.assert_close(kernel(model.encoder, x), expected, atol=1e-5, rtol=0)
    assert type(model(x)) is torch.Tensor and (model(x) - y).std() < y.std()

    torch.save(model.state_dict(), file := io.BytesIO())
    fresh = hd.RidgeRegressor(embedding_and_rows(kind, vsa, size)[0], 0.1)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in fresh, copy.deepcopy(model):
        assert torch.equal(other(x), model(x))
    assert hd.Head(embedding, 3)(x[None]).shape == (1, 12, 3)


@pytest.mark.parametrize("vsa", ["MAP", "BSC"])
def test_an_embedding_gets_checked_inputs(vsa):
    symbols = hd.Head(embeddings.Random(5, DIM, vsa), 1)
    assert torch.equal(symbols(torch.tensor([3.0])), symbols(torch.tensor([3])))
    for unknown in (5, -1, 0.5):
        with pytest.raises(ValueError, match="unknown symbol"):
            symbols(torch.tensor([unknown]))
    levels = hd.Head(embeddings.Level(5, DIM, vsa), 1)
    assert levels(torch.tensor([0.5, torch.nan])).isnan().tolist() == [[False], [True]]
    assert torch.equal(levels(torch.tensor([1])), levels(torch.tensor([1.0])))


@pytest.mark.parametrize("vsa", ["MAP", "HRR"])
def test_an_embedding_trains(vsa):
    embedding = embeddings.Random(5, DIM, vsa, requires_grad=True)
    hd.Head(embedding, 1)(torch.tensor([3])).sum().backward()
    assert embedding.weight.grad.abs().sum(1).bool().tolist() == [False] * 3 + [True, False]


def test_one_embedding_is_not_bound_to_itself():
    a, b = (embeddings.Level(9, DIM, "BSC") for _ in range(2))
    x = torch.rand(4, 2)
    expected = torchhd.bind(a(x[:, 0]), b(x[:, 1]))
    assert torch.equal(hd.ProductEncoder([a, b]).packed(x), hd.packed.from_torchhd(expected))
    b.load_state_dict(a.state_dict())
    for pair in [a, a], [a, b], [embeddings.Thermometer(levels, DIM) for levels in (5, 9)]:
        with pytest.raises(ValueError, match="independent"):
            hd.ProductEncoder(pair)


def test_sparse_blocks_are_not_reduced_to_signs():
    with pytest.raises(ValueError, match="BSBC"):
        hd.RecordEncoder(embeddings.Level(9, DIM, "BSBC", block_size=4), 3)


def test_large_numbers_keep_their_digits():
    clock, seconds = (
        embeddings.Circular(60, DIM, period=60),
        1_700_000_000 + torch.arange(0, 60, 10),
    )
    for x in seconds, seconds.double():
        torch.testing.assert_close(
            hd.Transform(clock).encoder(x), clock(seconds.double()).as_subclass(torch.Tensor)
        )


@pytest.mark.parametrize("kind", [Phasors, PhasorEncoder])
def test_a_complex_encoder_keeps_its_imaginary_part(kind):
    own, x = kind(DIM), torch.randn(50, 3) / 2
    model = hd.RidgeRegressor(own, 1e-3).fit(x, x[:, 0])
    torch.testing.assert_close(kernel(model.encoder, x), (own(x) @ own(x).mH).real / DIM)
    assert (model(-x) + x[:, 0]).abs().mean() < 0.1  # The real part cannot tell x from −x.
    torch.testing.assert_close(torch.jit.script(model)(x), model(x))
    hd.Head(own, 1)(x).sum().backward()
    assert own.frequencies.grad.any()


@pytest.fixture(scope="module")
def released():
    return complex_encoders.read()


@pytest.mark.filterwarnings("ignore:.*real part")
@pytest.mark.parametrize("name", LAYERS | MODELS)
def test_a_released_pickle_keeps_to_the_real_part(name, released):
    module, _, expected = released[name]
    same(module(X), expected)


@pytest.mark.filterwarnings("ignore:.*real part")
@pytest.mark.parametrize("name", LAYERS)
def test_a_released_state_keeps_to_the_real_part(name, released):
    _, state, expected = released[name]
    for _ in range(2):  # It can be saved again.
        module = (LAYERS | MODELS)[name]()
        module.load_state_dict(state)
        with pytest.warns(UserWarning, match="saved that way"):
            same(module(X), expected)
        state = module.state_dict()
    same(torch.jit.script(module)(X), expected)


def test_a_refused_state_leaves_a_head_complex(released):
    head, (_, state, _) = LAYERS["head"](), released["head"]
    before = head(X)
    with pytest.warns(UserWarning, match="optimiser"), pytest.raises(RuntimeError, match="stray"):
        head.load_state_dict(state | {"stray": X})
    assert torch.equal(head(X), before)


def test_two_complex_encoders_are_not_bound():
    with pytest.raises(ValueError, match="complex"):
        hd.ProductEncoder([Phasors(), Phasors()])


@pytest.mark.filterwarnings("ignore:Casting complex")
def test_a_complex_encoder_of_unguessed_shape_warns():
    class OfImages(Phasors):
        def forward(self, x):
            return super().forward(x[:, 0, 0])

    with pytest.warns(UserWarning, match="only the real part"):
        hd.Head(OfImages(), 1)(torch.rand(2, 1, 1, 3))


def test_trying_a_module_leaves_it_and_the_generator_alone():
    class Noisy(nn.BatchNorm1d):
        dim, calls = 4, 0

        def forward(self, x):
            self.calls += 1
            return super().forward(x) + torch.randn(4)

    own, before = Noisy(4), torch.get_rng_state()
    hd.Transform(own)
    assert torch.equal(torch.get_rng_state(), before)
    assert own.training and own.calls == own.num_batches_tracked == 0
