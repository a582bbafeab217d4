"""The encoder that `tune` gives."""

import contextlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hdtorch._core.defaults import torch_defaults
from hdtorch._core.inputs import zeroed
from hdtorch._core.state.constants import HEADER
from hdtorch._core.state.header import read_header
from hdtorch._core.state.roles import Roles, StateError
from hdtorch.auto.tuning import curves
from hdtorch.auto.tuning.kernels import FourierSigns, Gaussian, Kernel, Triangles
from hdtorch.encoders.shared.surrogate import carrier
from hdtorch.encoders.stack import StackEncoder

_KINDS = {"gaussian": Gaussian, "signs": FourierSigns, "triangles": Triangles}  # As headers say.


class TunedEncoder(StackEncoder):
    """Standardises each column along a curve, and then encodes the terms of a kernel.

    Its header lists the terms. So it can load the state of any other that has as many columns.

    Args:
        kernel: On the standardised columns.
        curves: Their knots and scores, [2, columns, knots].
        seed: Of the terms' bits.
    """

    _roles = Roles(constant=("_curves",))
    _curves: Tensor

    def __init__(self, kernel: Kernel, curves: Tensor, seed: int) -> None:
        names = {kind: name for name, kind in _KINDS.items()}
        terms = [
            [names[type(c)], len(c.columns), c.dim, float(c.logs[0])] for c in kernel.components
        ]
        super().__init__(kernel.members(seed), curves.shape[1], terms=terms, knots=curves.shape[2])
        self._set_constants(_curves=curves)

    def derive_rows(self, rows: Tensor, orders: list[int], normalized: bool) -> Tensor:
        knots, scores = self._curves.unbind()
        scaled, slopes = curves.interpolate(rows.double(), knots, scores, self._portable)
        derivative = self._derivative(scaled, orders)
        return derivative * (slopes ** torch.tensor(orders).to(slopes)).prod(1, keepdim=True)

    def _scaled(self, x: Tensor) -> Tensor:
        x, (knots, scores) = x.to(torch.float64), self._curves.unbind()
        scaled, _ = curves.interpolate(zeroed(x), knots, scores, self._portable)
        return scaled + carrier(x.detach())

    def _prepare_to_load(self, state: Mapping[str, Any], prefix: str) -> None:
        """Takes on the terms of a saved state, with values that loading will replace."""
        with contextlib.suppress(KeyError, StateError):  # Loading says what is wrong with it.
            saved, own = (
                read_header(state[prefix + HEADER]).settings,
                self._guarded_constants.settings,
            )
            if saved == own or saved["class"] != self._kind() or saved["width"] != self._width:
                return
            with torch_defaults():
                terms = []
                for name, count, dim, log_variance in saved["terms"]:
                    logs = torch.tensor([log_variance] + [0.0] * count, dtype=torch.float64)
                    terms.append(_KINDS[name](torch.arange(count), logs, dim))
                blank = torch.zeros(2, self._width, saved["knots"], dtype=torch.float64)
                fresh = TunedEncoder(Kernel(terms, torch.zeros(())), blank, 0)
            fresh.to(self._like).train(self.training)
            for name in ("dim", "_buffers", "_modules", "_guarded_constants"):
                vars(self)[name] = vars(fresh)[name]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:  # type: ignore[override]
        self._prepare_to_load(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
