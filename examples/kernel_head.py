"""A `KernelHead` on a pretrained DINOv2, from a fit to TorchScript. Needs `transformers`."""

import argparse
import tempfile
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModel

import hdtorch as hd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--images", type=int, default=1797, help="for training and testing together")
args = parser.parse_args()


class Backbone(nn.Module):
    """Grey images [n, 8, 8] in [0, 1] -> DINOv2's class token."""

    def __init__(self) -> None:
        super().__init__()
        self.network = AutoModel.from_pretrained("facebook/dinov2-small")

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        large = nn.functional.interpolate(images[:, None], size=56, mode="bicubic")
        return self.network(((large - 0.45) / 0.225).expand(-1, 3, -1, -1)).pooler_output


torch.manual_seed(0)
digits, chosen = load_digits(), torch.randperm(1797)[: args.images]
images, labels = (
    torch.tensor(digits.images / 16).float()[chosen],
    torch.tensor(digits.target)[chosen],
)
is_test = torch.arange(len(labels)) % 4 == 0
backbone, head = Backbone().eval(), hd.KernelHead(384, 6)
network = nn.Sequential(backbone, head)


def loader(wanted: torch.Tensor) -> DataLoader:
    rows = wanted & ~is_test
    return DataLoader(TensorDataset(images[rows], labels[rows]), batch_size=32, shuffle=True)


@torch.no_grad()
def report(step: str, classes: int) -> None:
    rows = is_test & (labels < classes)
    print(f"{step}: {(network(images[rows]).argmax(1) == labels[rows]).float().mean():.1%}")


# Fit the digits 0 to 5 in one pass.
head.fit_batches(loader(labels < 6), backbone=backbone)
report("six classes", 6)

# Add 6 and 7, without the earlier images.
head.grow(8)
with torch.no_grad():
    for batch, y in loader((labels >= 6) & (labels < 8)):
        head.partial_fit(backbone(batch), y)
report("eight classes", 8)

# Reject what it has not seen, 8 and 9, at a limit that passes 90% of other held-out images.
with torch.no_grad():
    limit = head.novelty(backbone(images[is_test & (labels < 8)])).quantile(0.9)
    rejected = head.novelty(backbone(images[labels >= 8])) > limit
print(f"unknown digits rejected: {rejected.float().mean():.1%}")

# Fine-tune the head, and the backbone's last block with it.
backbone.requires_grad_(False)
last = backbone.network.encoder.layer[-1].requires_grad_()
groups = [{"params": head.parameters()}, {"params": last.parameters(), "lr": 1e-5}]
optimizer = torch.optim.Adam(groups, lr=1e-3)
for batch, y in loader(labels < 8):
    optimizer.zero_grad()
    nn.functional.cross_entropy(network(batch), y).backward()
    optimizer.step()
report("fine-tuned", 8)

# Ship it. Hugging Face's models do not script, so the backbone is traced.
with tempfile.TemporaryDirectory() as folder, torch.no_grad():
    path = Path(folder) / "digits.pt"
    torch.jit.script(nn.Sequential(torch.jit.trace(backbone, images[:4]), head)).save(str(path))
    same = torch.allclose(torch.jit.load(path)(images[:9]), network(images[:9]), atol=1e-3)
print(f"the reloaded TorchScript network gives the same logits: {same}")
raise SystemExit(not same)
