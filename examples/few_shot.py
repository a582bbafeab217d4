"""A few-shot head on a frozen DINOv2, fitted in closed form and exported. Needs `transformers`."""

import argparse
import tempfile
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from torch import nn
from transformers import AutoModel

import hdtorch as hd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--shots", type=int, default=10, help="training images a class")
parser.add_argument("--tests", type=int, default=500, help="held-out images")
args = parser.parse_args()


class Features(nn.Module):
    """Grey images [n, 8, 8] in [0, 1] -> DINOv2's class token."""

    def __init__(self) -> None:
        super().__init__()
        self.network = AutoModel.from_pretrained("facebook/dinov2-small").requires_grad_(False)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        large = nn.functional.interpolate(images[:, None], size=56, mode="bicubic")
        return self.network(((large - 0.45) / 0.225).expand(-1, 3, -1, -1)).pooler_output


torch.manual_seed(0)
digits = load_digits()
order = torch.randperm(len(digits.target))
images, labels = torch.tensor(digits.images / 16).float()[order], torch.tensor(digits.target)[order]
rank = nn.functional.one_hot(labels).cumsum(0).gather(1, labels[:, None])[:, 0]
train, test = rank <= args.shots, (rank > args.shots).nonzero()[-args.tests :, 0]

front = Features().eval()
known, unknown = front(images[train]), front(images[test])
encoder = hd.ProjectionEncoder(known.shape[1], 16_384, structured=True)
head = hd.RidgeClassifier(encoder).fit(known, labels[train])
search = {"C": [0.01, 0.1, 1, 10, 100]}
baseline = GridSearchCV(LogisticRegression(max_iter=1000), search, cv=min(5, args.shots))
baseline.fit(known.numpy(), labels[train].numpy())
print(f"hdtorch head:        {(head.predict(unknown) == labels[test]).double().mean():.1%}")
print(f"logistic regression: {baseline.score(unknown, labels[test]):.1%}")

whole, some = nn.Sequential(front, head).eval(), images[test[:9]]
program = torch.export.export(
    whole, (images[train],), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}]
)
with tempfile.TemporaryDirectory() as folder:
    torch.export.save(program, Path(folder) / "few_shot.pt2")
    reloaded = torch.export.load(Path(folder) / "few_shot.pt2").module()
torch.testing.assert_close(reloaded(some), whole(some), atol=1e-2, rtol=0)
print("the exported network gives the same scores")
