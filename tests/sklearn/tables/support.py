import numpy as np
import pandas as pd

from hdtorch.sklearn import HDRegressor


def fitted(cells, y=None):
    """A small regressor of one column, named c."""
    frame = pd.DataFrame({"c": cells})
    y = np.random.default_rng(0).normal(size=len(frame)) if y is None else y
    return HDRegressor(dim=64, random_state=0).fit(frame, y)


def read(model, cells):
    """The first number that the model makes of each cell."""
    return model.to_tensor(pd.DataFrame({"c": cells}))[:, 0].numpy()


def unix(dates):
    return ((pd.Series(dates) - pd.Timestamp(0)) / pd.Timedelta(1, "s")).to_numpy()
