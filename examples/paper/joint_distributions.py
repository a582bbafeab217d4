"""Figure 5: marginalisation, conditioning and Bayes' rule."""

import torch
from _shared import panels, plane, save
from torch import distributions as td

import hdtorch as hd
from hdtorch import plot

means, shares = torch.tensor([[0.3, 0.35], [0.7, 0.6]]), torch.tensor([0.4, 0.6])
truth = td.MixtureSameFamily(td.Categorical(shares), td.Independent(td.Normal(means, 0.1), 1))
joint = hd.Density(plane()).fit(truth.sample((20_000,)).clamp(0, 1))

x = torch.linspace(0, 1, 200)
bumps = td.Normal(means[:, 0], 0.1).log_prob(x[:, None]).exp()
posterior = shares * td.Normal(means[:, 1], 0.1).log_prob(torch.tensor(0.45)).exp()

both, marginal, conditional = panels(1, 3)
plot.density(joint, ax=both).axhline(0.45, color="C1")
plot.density(joint.marginal([0]), ax=marginal).set_title("p(x)")
marginal.plot(x, bumps @ shares, "k--")
plot.density(joint.condition({1: 0.45}), ax=conditional, color="C1").set_title("p(x | y = 0.45)")
conditional.plot(x, bumps @ posterior / posterior.sum(), "k--")
save("figure5_joint")
