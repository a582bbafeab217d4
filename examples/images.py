"""Classifies digits by their patches, and so still knows them when they move."""

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import hdtorch as hd

digits = load_digits()
split = train_test_split(digits.images[:, None], digits.target, random_state=0)
x, x_test, y, y_test = map(torch.tensor, split)

encoder = hd.ImageEncoder(channels=1, height=8, width=8, dim=8192, seed=0).fit(x)
model = hd.RidgeClassifier(encoder).fit(x, y)

moved = torch.nn.functional.pad(x_test, [1, -1])
for name, images in (("as they are", x_test), ("a pixel to the right", moved)):
    print(f"{name}: {(model.predict(images) == y_test).float().mean():.1%}")
