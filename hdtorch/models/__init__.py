"""The bases for a model of your own. The ready models are in `hdtorch` itself.

Subclass `Regressor`, `Classifier` or `Unsupervised`. Write `statistics(batch)`, which turns a
`Batch` into `Sums`, and `solve(sums)`, which turns those into a `Fit`.
"""

from hdtorch.models.fitting.batch import Batch
from hdtorch.models.fitting.classifier import Classifier
from hdtorch.models.fitting.fit import Fit
from hdtorch.models.fitting.regressor import Regressor
from hdtorch.models.fitting.sums import Sums
from hdtorch.models.fitting.unsupervised import Unsupervised

__all__ = ["Batch", "Classifier", "Fit", "Regressor", "Sums", "Unsupervised"]
