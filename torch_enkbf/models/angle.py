"""Relaxation on a circle."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_enkbf.data import validate
from torch_enkbf.data.steps import Context, Needs
from torch_enkbf.models.base import LinearModel, Model
from torch_enkbf.models.structure import LinearForm, Structure


class Angle(Model):
    """The drift −rate·sin(x − level) of an angle, which may be wrapped. The parameters are ``rate`` and ``level``.

    In another unit than radians it is scaled so that ``rate`` is still the rate of return near ``level``.
    No prior is needed. Successive samples must be less than half a turn apart.

    Args:
        period: One turn, in the data's unit: 360 for degrees.
    """

    def __init__(self, period: float = 2 * math.pi) -> None:
        super().__init__(1, ["rate", "level"])
        self.period = validate.positive("period", period)
        self.needs, self._radian = Needs(circle=self.period), self.period / (2 * math.pi)

    def drift(self, x: Tensor, theta: Tensor, context: Context | None) -> Tensor:
        return -theta[..., :1] * self._radian * torch.sin((x - theta[..., 1:]) / self._radian)

    def _describe(self) -> Structure:
        form = LinearForm(partial(_SineAndCosine, self), self._rate_and_level)
        return replace(super()._describe(), linear_form=form)

    def _rate_and_level(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        # Without data the coefficients are 0, where neither the angle nor the Jacobian is defined.
        a, b = coefficients.unbind(-1)
        a = torch.where((a == 0) & (b == 0), 1e-100, a)
        rate, turn = torch.hypot(a, b), self._radian / (a * a + b * b)
        jacobian = torch.stack([a / rate, b / rate, -b * turn, a * turn], -1).unflatten(-1, (2, 2))
        return torch.stack([rate, self._radian * torch.atan2(b, a)], -1), jacobian

    def extra_repr(self) -> str:
        return f"period={self.period:g}"


class _SineAndCosine(LinearModel):
    """The same drift with the coefficients rate·cos(level) and rate·sin(level)."""

    shared = True

    def __init__(self, angle: Angle) -> None:
        super().__init__(1, angle.names)
        self.needs, self._radian = angle.needs, angle._radian

    def features(self, x: Tensor, context: Context | None) -> Tensor:
        angle = x / self._radian
        return self._radian * torch.cat([-angle.sin(), angle.cos()], -1)
