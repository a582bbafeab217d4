"""A small convolutional network with a 1-bit `Head` on digits, beside one with `nn.Linear`.

Each is trained, frozen, saved with TorchScript and loaded again.
"""

import tempfile
import timeit
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import hdtorch as hd

FEATURES, DIM, EPOCHS = 256, 4096, 30
x, y = load_digits(return_X_y=True)
images = (x / 16).reshape(-1, 1, 8, 8).astype("float32")
x_train, x_test, y_train, y_test = map(torch.tensor, train_test_split(images, y, random_state=0))


def trained(head: nn.Module) -> nn.Module:
    torch.manual_seed(0)
    network = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU()),
        *(nn.Conv2d(16, 16, 3, stride=2, padding=1), nn.BatchNorm2d(16), nn.Flatten()),
        head,
    )
    optimizer = torch.optim.AdamW(network.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
    for _ in range(EPOCHS):
        for batch in torch.randperm(len(x_train)).split(32):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(x_train[batch]), y_train[batch]).backward()
            optimizer.step()
        schedule.step()
    return network


def report(name: str, network: nn.Module) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "digits.pt"
        torch.jit.freeze(torch.jit.script(hd.freeze(network))).save(path)
        size, loaded = path.stat().st_size, torch.jit.load(path)
    with torch.inference_mode():
        accuracy = (loaded(x_test).argmax(1) == y_test).float().mean()
        seconds = min(timeit.repeat(lambda: loaded(x_test[:1]), number=100, repeat=20)) / 100
    print(f"{name:10} {accuracy:8.1%} {size / 1000:7.0f} kB {seconds * 1e6:6.0f} µs")


torch.set_num_threads(1)
torch.manual_seed(0)
encoder = hd.ProjectionEncoder(FEATURES, DIM, structured=True)
heads = {"hd.Head": hd.Head(encoder, 10, bipolar=True), "nn.Linear": nn.Linear(FEATURES, 10)}
print(f"{'head':10} {'accuracy':>8} {'file':>10} {'an image':>9}")
for name, head in heads.items():
    report(name, trained(head))
