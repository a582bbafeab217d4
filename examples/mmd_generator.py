"""Trains a generator with MMDLoss to match a ring of eight Gaussians."""

import math

import torch
from torch import nn

import hdtorch as hd

torch.manual_seed(0)


def target(n: int) -> torch.Tensor:
    angle = torch.randint(8, (n,)) * math.pi / 4
    return 2 * torch.stack([angle.cos(), angle.sin()], 1) + 0.25 * torch.randn(n, 2)


def plane(scale: float) -> hd.ProductEncoder:
    return hd.ProductEncoder(hd.IntervalEncoder(-math.inf, math.inf, scale, 4096) for _ in "xy")


generator = nn.Sequential(
    nn.Linear(2, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2)
)
# The long scale finds the ring from afar, and the short one shapes its modes.
losses = {scale: hd.MMDLoss(plane(scale)) for scale in (4.0, 1.0)}
optimizer = torch.optim.Adam(generator.parameters(), 1e-2)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800)
judge = hd.Transform(plane(1.0))


def distance(points: torch.Tensor) -> float:
    return float(hd.mmd(judge(points.detach()), judge(target(5000))))


before = distance(generator(torch.randn(5000, 2)))
for _ in range(800):
    optimizer.zero_grad()
    made, real = generator(torch.randn(512, 2)), target(2048)
    sum(scale * loss(made, real) for scale, loss in losses.items()).backward()
    optimizer.step()
    schedule.step()

made = generator(torch.randn(5000, 2)).detach()
modes = (torch.atan2(made[:, 1], made[:, 0]) / (math.pi / 4)).round().long() % 8
print(f"MMD to the target: {before:.3f} before, {distance(made):.3f} after")
print(f"MMD between two samples of the target: {distance(target(5000)):.3f}")
print("share of each mode:", *(f"{share:.3f}" for share in modes.bincount(minlength=8) / 5000))
