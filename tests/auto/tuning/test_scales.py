import torch
from torch.testing import assert_close

import hdtorch as hd
from hdtorch.auto.observations import Observations
from hdtorch.auto.tuning import scales
from hdtorch.models.fitting.batch import Repeated


def test_the_diagonalised_ridge_equals_the_regressor():
    x, repeats = torch.randn(300, 2).double(), torch.randint(1, 3, (300,)).double()
    y, w = x[:, 0].sin() + torch.randn(300) / 3, repeats * (0.5 + torch.rand(300))
    encoder = hd.FourierEncoder(2, scales._DIM).double()
    data = Observations(x, y, w, repeats, torch.arange(300), [])
    alpha, *found = scales._Ridge(encoder(x), x[0], data).solve(y, x.new_tensor(scales._ALPHAS))
    weights = Repeated(data.weights, repeats)
    model = hd.RidgeRegressor(encoder, scales._ALPHAS).fit(x, y, sample_weight=weights)
    assert float(alpha) == model.alpha_
    assert_close(found, [model.weight, model.bias, model(x), model.loo_predictions])
