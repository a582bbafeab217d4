from torch import Tensor

from hdtorch.encoders.shared.projected import Projected


class SinusoidEncoder(Projected):
    """RegHD's real-valued encoding, φ(x) = cos(N x + U) sin(N x), with normal N and uniform U.

    Shapes: [..., in_features] -> [..., dim].

    >>> SinusoidEncoder(2, 100, seed=0)([[0.5, 1.0]]).shape
    torch.Size([1, 100])
    """

    phases: Tensor

    def __init__(self, in_features: int, dim: int, *, seed: int | None = None) -> None:
        super().__init__(in_features, dim, False, seed)
        self.register_buffer("phases", self._drawn("phases"))

    def _unfused(self, x: Tensor) -> Tensor:
        angles = self._project(x, self._source())
        return (angles + self.phases).cos() * angles.sin()
