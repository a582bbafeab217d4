"""Trains a small network end to end through a bipolar product encoding of four columns."""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import hdtorch as hd

DIM, EPOCHS = 2048, 60
x, y = load_digits(return_X_y=True)
x_train, x_test, y_train, y_test = map(torch.tensor, train_test_split(x / 16, y, random_state=0))


def train(frozen: bool) -> float:
    torch.manual_seed(0)
    front = nn.Sequential(
        nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.2), nn.Linear(128, 4), nn.BatchNorm1d(4)
    )
    encoder = hd.ProductEncoder(hd.IntervalEncoder(-4, 4, 3.0, DIM) for _ in range(4))
    net = nn.Sequential(front.requires_grad_(not frozen), encoder, hd.Readout(DIM, 10))
    optimizer = torch.optim.AdamW(
        [{"params": front.parameters(), "lr": 1e-2}, {"params": net[2].parameters(), "lr": 1e-3}],
        weight_decay=0.05,
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
    for _ in range(EPOCHS):
        for batch in torch.randperm(len(x_train)).tensor_split(12):
            optimizer.zero_grad()
            scores = net(x_train[batch].float())
            nn.functional.cross_entropy(scores, y_train[batch], label_smoothing=0.1).backward()
            optimizer.step()
        schedule.step()
    return float((net.eval()(x_test.float()).argmax(1) == y_test).float().mean())


print(f"trained end to end: {train(frozen=False):.1%}")
print(f"front frozen:       {train(frozen=True):.1%}")
