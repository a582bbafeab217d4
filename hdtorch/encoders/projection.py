from torch import Tensor

from hdtorch.encoders.projected import Projected


class ProjectionEncoder(Projected):
    """The signs of a random projection, φ(x) = sign(W x). Its kernel is 1 − 2 θ / π at angle θ.

    The gradient is that of a ramp across ± 0.2 ‖x‖, so it follows the kernel's at every scale.

    Args:
        in_features: The columns of x.
        dim: D.
        learnable: Whether W, which is `weight`, is trained.
        seed: By default drawn from torch's generator.

    Shapes: [..., in_features] -> [..., dim].

    >>> ProjectionEncoder(3, 128, seed=0).packed([[1.0, 2.0, 3.0]]).shape
    torch.Size([1, 2])
    """

    def __init__(
        self, in_features: int, dim: int, *, learnable: bool = False, seed: int | None = None
    ) -> None:
        super().__init__(in_features, dim, True, seed, learnable=bool(learnable))

    def _learns_projection(self) -> bool:
        return True

    def _level(self, x: Tensor) -> Tensor:
        return self._project(x)

    def _dense(self, x: Tensor) -> Tensor:
        level = self._project(x)
        squared = x.to(level.dtype).square().sum(1, keepdim=True)
        # A zero row has no direction, and gets no gradient.
        reach = 0.2 * squared.masked_fill(squared == 0, 1.0).sqrt()
        return self._threshold(level, level * ((squared != 0) / reach))
