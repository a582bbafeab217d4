"""Figure 7: generative regression, and ridge with differential equations."""

import torch
from _shared import D, interval, panels, save, wave

import hdtorch as hd
from hdtorch import plot

axes, line = panels(2, 3), torch.linspace(0, 1, 300)


def generative(x: torch.Tensor, y: torch.Tensor) -> hd.GenerativeRegressor:
    return hd.GenerativeRegressor(interval(), hd.IntervalEncoder(-3, 3, 0.1, D)).fit(x, y)


x = torch.rand(200)
for ax, spread, title in zip(axes, (0.25 * x, 0.1), ("σ grows with x", "Constant σ")):
    y = wave(x) + spread * torch.randn(200)
    model = generative(x, y)
    plot.band(model, ax=ax, label="mean").plot(x, y, "k.", markersize=2)
    ax.plot(line, model.predict_distribution(line).mode, linewidth=1, label="mode")
    ax.set_title(title)
    ax.legend()

x, y = torch.rand(1000), torch.linspace(-0.7, 1.2, 300)
noises = {
    "Gaussian": torch.distributions.Normal(0, 0.2),
    "Exponential": torch.distributions.Exponential(4.0),
}
for ax, (title, noise) in zip(axes[3:], noises.items()):
    ax.plot(y, generative(x, noise.sample((1000,))).predict_distribution([0.5]).log_prob(y).exp())
    known = y[noise.support.check(y)]
    ax.plot(known, noise.log_prob(known).exp(), "k--")
    ax.set(title=f"p(y | 0.5), {title} noise", xlabel="y")

x = torch.cat([torch.linspace(0, 0.35, 10), torch.linspace(0.65, 1, 10)])
for ax, order in ((axes[2], 1), (axes[5], 2)):
    model = hd.RidgeRegressor(
        interval(0.1, False, 5000), 1e-5, normalized=True, fit_intercept=False
    )
    ax.plot(line, model.fit(x, 1 + wave(x))(line), label="M")
    equation = hd.DifferentialEquation(line, {order: 1}, weight=10.0**order, regularizer=True)
    ax.plot(
        line, model.fit(x, 1 + wave(x), equations=[equation])(line), label=f"y{'′' * order} = 0"
    )
    ax.plot(x, 1 + wave(x), "k.")
    ax.legend()
save("figure7_regression")
