from torch import nn

from hdtorch.models.fitting.batch import Batch
from hdtorch.models.fitting.classifier import Classifier, contrast
from hdtorch.models.fitting.empirical import empirical_transform
from hdtorch.models.fitting.fit import Fit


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

    def solve(self, batch: Batch) -> Fit:
        vectors, intercepts, mean = empirical_transform(batch, batch.one_hot)
        tensors = {"classes_": batch.classes}
        return Fit(contrast(vectors), contrast(intercepts), centre=mean, tensors=tensors)
