"""Tells cylinders, bells and funnels apart: Saito's noisy shapes, which start and end at random."""

import torch

import hdtorch as hd

torch.manual_seed(0)


def shapes(n: int) -> tuple[torch.Tensor, torch.Tensor]:
    kind, start = torch.arange(n) % 3, 16 + 16 * torch.rand(n, 1)
    phase = (torch.arange(128) - start) / (32 + 64 * torch.rand(n, 1))
    profile = torch.stack([torch.ones_like(phase), phase, 1 - phase])[kind, torch.arange(n)]
    x = (6 + torch.randn(n, 1)) * profile * (phase >= 0) * (phase <= 1) + torch.randn(n, 128)
    return x.unsqueeze(1), kind


(x, y), (x_test, y_test) = shapes(30), shapes(900)
encoder = hd.SignalEncoder(channels=1, length=128, dim=8192).fit(x)
model = hd.RidgeClassifier(encoder).fit(x, y)

nearest = y[torch.cdist(x_test[:, 0], x[:, 0]).argmin(1)]
print(f"from 30 signals:       {(model.predict(x_test) == y_test).float().mean():.1%}")
print(f"their nearest one has: {(nearest == y_test).float().mean():.1%}")
