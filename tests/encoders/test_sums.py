"""`SumEncoder`: its kernel, the inputs that it takes, and its place inside other modules."""

import pytest
import torch

import hdtorch as hd
from tests.checks import same
from tests.zoo import IMAGES, image


def interval(seed, dim=256, **options):
    return hd.IntervalEncoder(0, 1, 0.3, dim, seed=seed, **options)


def kernel(encoder, x):
    phi = encoder(x)
    return phi @ phi.T / encoder.dim


def nested():
    inner = hd.SumEncoder([interval(0, 100), hd.FourierEncoder(1, 70, 0.5, seed=1)], [1, 3])
    return hd.SumEncoder([inner, interval(2)], [0.5, 2], columns=torch.tensor([2, 0]))


def test_kernels_add():
    x, a, b = torch.rand(9, 3), interval(0, 100), hd.FourierEncoder(2, 333, 0.5)
    first, second = kernel(a, x[:, 1]), kernel(b, x[:, [2, 0]])
    same(kernel(hd.SumEncoder([a, b], columns=[1, [2, 0]]), x), (first + second) / 2)
    same(kernel(hd.SumEncoder([a, b], [3, 0], columns=[[1], (2, 0)]), x), 3 * first)


@pytest.mark.parametrize(
    "parts, x",
    [
        (lambda: [interval(0), interval(1, 64)], lambda: torch.rand(6)),
        (lambda: [hd.NGramEncoder(128, n, 99) for n in (1, 3)], lambda: ["abcd", "abd", "dcbaa"]),
        (lambda: [image(0), image(1)], lambda: IMAGES.data()[0]),
    ],
    ids=["numbers", "texts", "images"],
)
def test_a_sum_takes_what_its_parts_take(parts, x):
    parts, x = parts(), x()
    encoder = hd.SumEncoder(parts)
    same(kernel(encoder, x), sum(kernel(part, x) for part in parts) / 2)
    labels = torch.arange(len(x))
    assert torch.equal(hd.RidgeClassifier(encoder, 1e-4).fit(x, labels).predict(x), labels)


def test_parts_that_read_a_text_differently_are_refused():
    encoder = hd.SumEncoder([hd.NGramEncoder("ACGT", 3, 64), hd.NGramEncoder(128, 2, 64)])
    with pytest.raises(ValueError, match="same tokens"):
        encoder(["GATTACA"])


def test_a_state_with_other_columns_is_refused():
    a, b = (hd.SumEncoder([interval(0), interval(1)], columns=[0, j]) for j in (0, 1))
    with pytest.raises(RuntimeError, match="saved with columns="):
        a.load_state_dict(b.state_dict())


def test_a_nested_sum_stays_packed_and_agrees_with_its_floats():
    encoder, x, vectors = nested(), torch.rand(20, 3), torch.randn(2, 426)
    assert [part.data.is_floating_point() for part in encoder.encode_rows(x)] == [0, 1, 0]
    for route in (lambda layer: layer, torch.jit.script):
        same(route(hd.Transform(encoder))(x), encoder(x).mean(0))
        same(route(hd.InverseTransform(encoder))(vectors, x), encoder(x) @ vectors.T / 426)


@pytest.mark.parametrize(
    "encoder", [nested, lambda: hd.SumEncoder([interval(0)], [4], columns=[1])]
)
def test_a_finite_set_gives_a_sum_a_measure(encoder):
    x = torch.rand(12, 3)
    finite = hd.FiniteSetEncoder(encoder(), x, offset=0.1)
    same(hd.Transform(finite)(x), finite.normalized(x).mean(0))
    torch.testing.assert_close(hd.inner(finite.normalized(x), finite.ones()), torch.ones(12))


@pytest.mark.parametrize("order", [[1, 0, 0], [0, 1, 0], [0, 0, 1]])
def test_derivatives_match_differences(order):
    a, b, c = (interval(seed, bipolar=False) for seed in range(3))
    encoder = hd.SumEncoder([hd.ProductEncoder([a, b]), c], [1, 2], columns=[[2, 0], 0])
    layer, x = hd.InverseTransform(encoder).double(), torch.rand(5, 3).double()
    vector, step = torch.randn(512).double(), 1e-6 * torch.tensor(order).double()
    slope = (layer(vector, x + step) - layer(vector, x - step)) / 2e-6
    torch.testing.assert_close(layer(vector, x, order), slope, atol=1e-5, rtol=1e-4)


def test_a_product_takes_one_sum():
    def scales(seed):
        return hd.SumEncoder([interval(seed, 8192), hd.IntervalEncoder(0, 1, 1, 8192)], [0.8, 0.2])

    x, one, other = torch.rand(9, 2), scales(0), interval(5, 16384)
    found = kernel(hd.ProductEncoder([one, other]), x)
    assert (found - kernel(one, x[:, 0]) * kernel(other, x[:, 1])).abs().max() < 0.04
    with pytest.raises(ValueError, match="sum of products"):
        hd.ProductEncoder([one, scales(1)])
    with pytest.raises(ValueError, match="only signs"):
        hd.RecordEncoder(one, 3)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"weights": [1]}, "one entry for each"),
        ({"weights": [1, -1]}, "not negative"),
        ({"weights": [0, 0]}, "sum of weights"),
        ({"columns": [0]}, "one entry for each"),
        ({"columns": [[0, 1], [0, 1]]}, "that takes 1"),
        ({"columns": [0, [1, 1]]}, "none twice"),
        ({"columns": [-1, None]}, "at least 0"),
        ({"columns": [2, None]}, "the others need 3"),
        ({}, r"take \[1, 2\] columns"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        hd.SumEncoder([interval(0), hd.FourierEncoder(2, 64, 1.0)], **options)


def test_rows_must_reach_the_last_column_that_is_read():
    model = hd.RidgeRegressor(nested()).fit(torch.rand(9, 4), torch.rand(9))
    assert model([]).shape == (0,)
    for x, message in (torch.rand(9, 2), "at least 3 columns"), (torch.rand(9), "single axis"):
        with pytest.raises(ValueError, match=message):
            model(x)
