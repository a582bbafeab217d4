"""Classifies handwritten digits with a `KernelHead`, teaches it one more, and ships it."""

import tempfile
import time
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import hdtorch as hd

x, y = load_digits(return_X_y=True)
x_train, x_test, y_train, y_test = map(torch.tensor, train_test_split(x, y, random_state=0))

# It stands where nn.Linear(64, 10) would, and needs no training loop and no settings.
head, known = hd.KernelHead(64, 10, seed=0), y_train < 9
start = time.perf_counter()
head.fit(x_train[known], y_train[known])
print(f"fit: {int(known.sum())} images of the digits 0 to 8 in {time.perf_counter() - start:.1f} s")

novelty = head.novelty(x_test).detach()
seen, unseen = novelty[y_test < 9].median(), novelty[y_test == 9].median()
print(f"median novelty: {seen:.2f} for those digits, and {unseen:.2f} for a 9")

head.partial_fit(x_train[~known], y_train[~known])  # The nines alone.
labels = head(x_test).argmax(1)
print(f"with the nines added, held-out accuracy: {(labels == y_test).double().mean():.1%}")

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "digits.pt"
    torch.jit.script(head).save(str(path))
    same = torch.equal(torch.jit.load(path)(x_test).argmax(1), labels)
print(f"the reloaded TorchScript model gives the same predictions: {same}")
raise SystemExit(not same)
