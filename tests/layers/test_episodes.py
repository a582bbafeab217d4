"""`RidgeLayer`, and the padded or weighted samples of `Transform` and `MMDLoss`."""

import pytest
import torch
from torch import nn

import hdtorch as hd
from tests.checks import exported, same

ENCODERS = {
    "fourier": lambda: hd.FourierEncoder(2, 300, 3.0, seed=0),
    "symbols": lambda: hd.ProductEncoder(hd.SymbolEncoder(4, 300, seed=j) for j in range(2)),
}
each_encoder = pytest.mark.parametrize("make", ENCODERS.values(), ids=ENCODERS)
MASK = torch.tensor([[1, 1, 1, 1, 1], [0, 1, 0, 1, 1], [0, 0, 0, 0, 0]]).bool()


def rows(*shape):
    return torch.randint(4, (*shape, 2)).float()


def padded(values, fill):
    return values.masked_fill(~MASK.view(3, 5, *[1] * (values.dim() - 2)), fill)


@each_encoder
@pytest.mark.parametrize("fill", [torch.nan, torch.inf, -7.5])
def test_a_ridge_layer_equals_a_loop_of_fits(make, fill):
    x, y, queries, layer = rows(3, 5), torch.randn(3, 5, 4), rows(3, 6), hd.RidgeLayer(make(), 0.3)
    found = layer(padded(x, fill), padded(y, fill), queries, MASK)
    for i in range(2):
        model = hd.RidgeRegressor(make(), 0.3, fit_intercept=False)
        same(found[i], model.fit(x[i, MASK[i]], y[i, MASK[i]])(queries[i]))
    assert not found[2].any()
    same(layer(x[0].tolist(), y[0, :, 0].numpy(), queries[0]), found[0, :, 0])
    same(layer(x[None], y[None], queries[None], MASK.long())[0], found)
    same(torch.jit.script(layer)(padded(x, fill), y, queries, MASK), found)


def test_a_ridge_layers_gradients_are_right():
    layer = hd.RidgeLayer(hd.FourierEncoder(2, 20, 2.0), 0.3, learnable=True).double()

    def predict(x, y, queries, log_alpha):
        inputs = padded(x, torch.nan), padded(y, torch.nan), queries, MASK
        return torch.func.functional_call(layer, {"log_alpha": log_alpha}, inputs)

    shapes = (3, 5, 2), (3, 5), (3, 2, 2), (1,)
    inputs = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(predict, inputs, fast_mode=True)


def test_a_ridge_layer_teaches_a_network_which_column_counts():
    front, layer = nn.Linear(6, 2), hd.RidgeLayer(hd.FourierEncoder(2, 64), learnable=True)
    optimiser = torch.optim.Adam([*front.parameters(), *layer.parameters()], 0.1)
    for _ in range(60):
        x = torch.randn(16, 20, 6)
        y, z = x[..., 0] * torch.randn(16, 1).sign(), front(x)
        loss = (layer(z[:, :10], y[:, :10], z[:, 10:]) - y[:, 10:]).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    assert loss < 0.1 and layer.alpha < 0.5


@each_encoder
def test_duplicates_and_empty_episodes_give_finite_results(make):
    layer, x = hd.RidgeLayer(make(), 0), torch.ones(1, 4, 2)
    same(layer(x, torch.tensor([[1.0, 2, 3, 4]]), x[:, :1]), torch.tensor([[2.5]]), 1e-2)
    assert not layer(x[:, :0], x[:, :0], x).any() and layer(x[:0], x[:0], x[:0]).shape == (0, 4, 2)


@pytest.mark.parametrize(
    "name, wrong",
    [
        ("targets", torch.ones(3, 4, 1)),
        ("targets", torch.ones(5, 1)),
        ("queries", torch.ones(1, 6, 2)),
        ("queries", torch.ones(6, 2)),
        ("support", torch.ones(2)),
        ("mask", MASK[:, :4]),
        ("mask", MASK.float()),
    ],
)
def test_a_ridge_layer_names_a_wrong_argument(name, wrong):
    given = {"support": rows(3, 5), "targets": torch.ones(3, 5), "queries": rows(3, 6)}
    with pytest.raises(ValueError, match=name):
        hd.RidgeLayer(ENCODERS["fourier"]())(**given | {name: wrong})


@each_encoder
@pytest.mark.parametrize("fill", [torch.nan, -7.5])
def test_a_mask_pools_as_the_rows_alone_do(make, fill):
    pool, x, w = hd.Transform(make()), rows(3, 5), torch.rand(3, 5)
    means = torch.stack([pool(some[kept]) for some, kept in zip(x, MASK)])
    same(pool(padded(x, fill), mask=MASK), means)
    same(torch.jit.script(pool)(padded(x, fill), None, MASK), means)
    same(pool(padded(x, fill), padded(w, fill), MASK.tolist()), pool(x, w * MASK))
    with pytest.warns(UserWarning, match="mask") as caught:
        torch.testing.assert_close(pool(x, MASK), means * MASK.sum(1, keepdim=True))
    assert caught[0].filename == __file__


def test_padding_gets_no_gradient_and_a_real_nan_stays_in_its_sample():
    pool, x = hd.Transform(ENCODERS["fourier"]()), padded(rows(3, 5), torch.nan).requires_grad_()
    pool(x, mask=MASK).square().sum().backward()
    assert not x.grad[~MASK].any() and x.grad[MASK].all()
    x.data[0, 0, 0] = torch.nan
    assert pool(x, mask=MASK).isnan().any(1).tolist() == [True, False, False]


def test_a_mask_exports():
    class Pool(nn.Sequential):
        def forward(self, x):
            return self[0](x, mask=x[..., 0] >= 0)

    pool, x = Pool(hd.Transform(ENCODERS["symbols"]())), padded(rows(3, 5), -1)
    same(exported(pool, rows(4, 5)).module()(x), pool(x))


@pytest.mark.parametrize("shape", [(4,), (4, 1)])
def test_the_weights_of_the_loss_count_as_copies(shape):
    loss, x, y = hd.MMDLoss(hd.IntervalEncoder(0, 1, 0.3, 500)), torch.rand(shape), torch.rand(3)
    v, w = torch.tensor([2, 0, 1, 3]), torch.tensor([1, 4, 1])
    expected = loss(x.repeat_interleave(v, 0), y.repeat_interleave(w))
    same(loss(x, y, v.tolist(), w / 7), expected)
    same(torch.jit.script(loss)(x, y, v.reshape(shape), w), expected)
    loss(x, y, learned := v.float().requires_grad_()).backward()
    assert learned.grad.all()
    for wrong in (-v, 0 * v, v[:3]):
        with pytest.raises(ValueError, match="x_weights"):
            loss(x, y, wrong)
