from typing import Any

import torch
from torch import nn

from hdtorch.classification.base import Classifier, contrast, one_hot
from hdtorch.layers.empirical import empirical_transform


class EmpiricalClassifier(Classifier):
    """The empirical transform F̂ of each class's indicator. The scores estimate p(y | x).

    With two classes it is the paper's transform of the labels ±1.

    >>> import hdtorch as hd
    >>> model = EmpiricalClassifier(hd.IntervalEncoder(0, 1, 0.2, 2000, seed=0))
    >>> model.fit([0.1, 0.2, 0.9], [0, 0, 1]).predict([0.85])
    tensor([1])
    """

    def __init__(self, encoder: nn.Module) -> None:
        super().__init__(encoder, True)

    @torch.no_grad()
    def fit(
        self, x: Any, y: Any, sample_weight: Any = None, *, classes: Any = None
    ) -> "EmpiricalClassifier":
        """`classes` adds labels that y lacks."""
        x, y, w = self._sample(x, y, sample_weight)
        classes = self._classes(y, classes)
        vectors, mean = empirical_transform(self.encoder, x, one_hot(y, classes), w)
        self._learn(contrast(vectors), None, mean, classes_=classes)
        return self
