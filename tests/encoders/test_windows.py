"""Signals and images: what their encodings tell apart, and what they are blind to."""

import warnings

import pytest
import torch

import hdtorch as hd
from tests.checks import near, same

KINDS = pytest.mark.parametrize(
    "kind, shape", [(hd.SignalEncoder, (2, 50)), (hd.ImageEncoder, (3, 9, 7))], ids=["1-D", "2-D"]
)


def accuracy(encoder, x, y):
    model = hd.RidgeClassifier(encoder.fit(x[:60])).fit(x[:60], y[:60])
    return (model.predict(x[60:]) == y[60:]).float().mean()


@KINDS
def test_fit_standardises_the_components(kind, shape):
    x = torch.randn(400, *shape).cumsum(-1)
    phi = kind(*shape, 2000, seed=0).fit(x)(x)
    near(phi.mean(0), 0, 1e-4)
    assert phi.std(0).max() < 1.01 and phi.std(0).median() > 0.9


@KINDS
@pytest.mark.parametrize("scale, offset", [(1e-30, 0), (1e30, 0), (1, 1e9)])
def test_the_units_of_a_channel_do_not_matter(kind, shape, scale, offset):
    x = torch.randint(256, (30, *shape)).double()
    other = x.clone()
    other[:, 0] = x[:, 0] * scale + offset
    a, b = (kind(*shape, 500, seed=0).fit(rows)(rows) for rows in (x, other))
    assert ((a - b).abs() > 1e-4).float().mean() < 1e-3


@KINDS
def test_a_seed_and_the_rows_fix_the_fit(kind, shape):
    x, state = torch.randn(2100, *shape), torch.get_rng_state()
    a, b = (kind(*shape, 70, seed=3).fit(x) for _ in range(2))
    assert torch.equal(a(x), b(x)) and torch.equal(a(x), b.fit(x[:5]).fit(x)(x))
    assert torch.equal(state, torch.get_rng_state())


@KINDS
def test_an_unfitted_encoder_serves_a_network_and_warns_in_a_model(kind, shape):
    x, encoder = torch.randn(8, *shape), kind(*shape, 100)
    with pytest.warns(UserWarning, match="not fitted"):
        hd.RidgeRegressor(encoder).fit(x, torch.arange(8))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert hd.Head(encoder, 2)(x).isfinite().all()
        encoder.load_state_dict(kind(*shape, 100).fit(x).state_dict())
        hd.RidgeRegressor(encoder).fit(x, torch.arange(8))


@KINDS
def test_bad_rows_are_refused_and_change_nothing(kind, shape):
    x = torch.randn(4, *shape)
    expected = (encoder := kind(*shape, 100).fit(x))(x)
    for bad in (x[..., 1:], x.movedim(1, -1), x[:, 0], x.flatten(1), torch.tensor(1.0)):
        for call in (encoder, encoder.fit, hd.Transform(encoder)):
            with pytest.raises(ValueError, match=r"x must be \[n, channels"):
                call(bad)
    for bad, cause in ((x[:0], "at least one row"), ([], "at least one row"), (x / 0, "infinity")):
        with pytest.raises(ValueError, match=cause):
            encoder.fit(bad)
    assert torch.equal(encoder(x), expected)


@pytest.mark.parametrize(
    "make, name",
    [
        (lambda: hd.SignalEncoder(0, 5, 9), "channels"),
        (lambda: hd.SignalEncoder(1, 0, 9), "length"),
        (lambda: hd.SignalEncoder(1, 5, 9, timed=torch.nan), "timed"),
        (lambda: hd.ImageEncoder(1, 4, 0, 9), "width"),
        (lambda: hd.ImageEncoder(1, 4, 4, 9, patch=5), "patch"),
        (lambda: hd.ImageEncoder(1, 4, 4, 9, length_scale=0), "length_scale"),
        (lambda: hd.ImageEncoder(1, 10**5, 10**5, 9), "positions"),
    ],
)
def test_bad_settings_are_named(make, name):
    with pytest.raises(ValueError, match=name):
        make()


@pytest.mark.parametrize("shape", [(1, 1), (1, 8), (7, 9), (1, 1, 1), (2, 1, 6), (1, 6, 1)])
@pytest.mark.parametrize("dim", [1, 67])
def test_tiny_and_constant_inputs_give_finite_results(shape, dim):
    encoder = (hd.SignalEncoder if len(shape) == 2 else hd.ImageEncoder)(*shape, dim)
    x = torch.randn(5, *shape)
    for rows in (x, x[:1], 0 * x, 0 * x + 3):
        phi = encoder.fit(rows)(torch.cat([x, 1e38 * x.sign()]))
        assert phi.shape == (10, dim) and phi.isfinite().all()


@KINDS
def test_the_gradient_leads_towards_a_target(kind, shape):
    rows = torch.randn(50, *shape)
    encoder = kind(*shape, 2000, seed=0).fit(rows)
    x = (rows[:4] + 0.5 * rows[4:8]).requires_grad_()
    optimizer, losses = torch.optim.Adam([x], 0.03), []
    for _ in range(20):
        optimizer.zero_grad()
        (loss := (encoder(x) - encoder(rows[:4])).square().mean()).backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 2
    same(encoder(x), encoder(x.detach()), 0)


def test_a_signal_is_told_by_its_rhythm_in_any_channel():
    y, x = torch.arange(120) % 2, torch.randn(120, 5, 128)
    x[:, 4] += 2 * torch.sin(torch.arange(128) * (0.3 + 0.2 * y[:, None]) + 9 * torch.rand(120, 1))
    assert accuracy(hd.SignalEncoder(5, 128, 2000, seed=0), x, y) > 0.95


def test_timed_components_tell_early_from_late():
    y, x = torch.arange(120) % 2, torch.randn(120, 1, 200)
    for row, start in zip(x, 80 + 30 * y):
        row[0, start : start + 10] += 6 * (-1) ** torch.arange(10)
    plain, timed = (hd.SignalEncoder(1, 200, 2000, timed=t, seed=0).fit(x) for t in (0, 1))

    def contrast(phi):
        return (phi[::2].mean(0) - phi[1::2].mean(0)).square().mean()

    assert contrast(timed(x)) > 1.3 * contrast(plain(x)) and accuracy(timed, x, y) > 0.95


def test_an_image_grows_unlike_itself_as_it_moves_by_the_length_scale():
    x = torch.zeros(200, 1, 32, 32)
    for image, (top, left) in zip(x, torch.randint(4, 22, (200, 2))):
        image[0, top : top + 6, left : left + 6] = torch.rand(6, 6)
    still = torch.zeros(1, 32, 32)
    still[0, 6:12, 6:12] = torch.rand(6, 6)
    moved = torch.stack([still.roll(step, 2) for step in (0, 1, 4, 12)])

    def distances(length_scale):
        encoder = hd.ImageEncoder(1, 32, 32, 8000, patch=4, length_scale=length_scale, seed=0)
        phi = encoder.fit(x)(moved)
        return (phi[1:] - phi[0]).square().mean(1)

    short, long = distances(0.5), distances(4.0)
    assert short[0] < short[1] < short[2] and short[0] < short[2] / 5
    assert (long < short).all()
