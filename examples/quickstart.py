"""Classifies handwritten digits in closed form, and ships the model with TorchScript."""

import tempfile
import time
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import hdtorch as hd

x, y = load_digits(return_X_y=True)
x_train, x_test, y_train, y_test = map(torch.tensor, train_test_split(x, y, random_state=0))

# One interval for each pixel, bound into one vector of 16,384 bits. An image's 64 pixels share a
# budget of similarity, so each gets a length scale far above its range.
pixels = [hd.IntervalEncoder(0, 16, 200, 16_384, seed=j) for j in range(64)]
model = hd.RidgeClassifier(hd.ProductEncoder(pixels))

start = time.perf_counter()
model.fit(x_train, y_train)
fitted = time.perf_counter()
labels = model.predict(x_test)
predicted = time.perf_counter()

print(f"back end: {hd.packed.backend()}")
print(f"fit:      {len(x_train)} rows in {fitted - start:.2f} s, alpha = {model.alpha_:.2g}")
print(f"predict:  {len(x_test)} rows in {1000 * (predicted - fitted):.1f} ms")
print(f"held-out accuracy: {(labels == y_test).double().mean():.1%}")

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "digits.pt"
    torch.jit.script(model).save(str(path))
    same = torch.equal(torch.jit.load(path).predict(x_test), labels)
print(f"the reloaded TorchScript model gives the same predictions: {same}")
raise SystemExit(not same)
