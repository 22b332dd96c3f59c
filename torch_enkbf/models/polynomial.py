"""Polynomial drifts."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data import validate
from torch_enkbf.data.steps import Context
from torch_enkbf.models.base import LinearModel, check_size
from torch_enkbf.models.structure import AboutFirstState, Structure


def _name(factors: tuple[int, ...], dim: int) -> str:
    powers = [(f"x{a}" if dim > 1 else "x", power) for a, power in Counter(factors).items()]
    return "*".join(x if power == 1 else f"{x}^{power}" for x, power in powers) or "const"


class Polynomial(LinearModel):
    """Each component of the drift is a polynomial in the state.

    The parameters rise in degree: ``const``, ``x``, ``x^2``, ... in one dimension, and ``f0:const``,
    ``f0:x0``, ``f0:x1``, ``f0:x0^2``, ``f0:x0*x1``, ... component by component in more.

    Args:
        dim: The number of state dimensions.
        degree: The highest total degree.
        offset: Whether there is a constant term.
    """

    shared = True

    def __init__(self, dim: int, degree: int, offset: bool = True) -> None:
        dim, lowest = validate.whole("dim", dim), 0 if offset else 1
        degree = validate.whole("degree", degree, least=lowest)
        check_size(dim * (math.comb(dim + degree, degree) - lowest))
        monomials = [
            factors
            for n in range(lowest, degree + 1)
            for factors in combinations_with_replacement(range(dim), n)
        ]
        prefixes = [f"f{a}:" for a in range(dim)] if dim > 1 else [""]
        super().__init__(dim, [prefix + _name(factors, dim) for prefix in prefixes for factors in monomials])
        self.degree, self.offset = degree, bool(offset)
        self._monomials = monomials

    def features(self, x: Tensor, context: Context | None) -> Tensor:
        columns = x.unbind(-1)
        values: dict[tuple[int, ...], Tensor] = {(): torch.ones_like(columns[0])}
        for factors in filter(None, self._monomials):
            values[factors] = values[factors[:-1]] * columns[factors[-1]]
        return torch.stack([values[factors] for factors in self._monomials], -1)

    def _describe(self) -> Structure:
        structure = replace(super()._describe(), linear_in_x=self.degree == 1, probe_power=self.degree + 1)
        if not self.offset:
            return structure
        return replace(structure, constant=0, centring=_Expanded(self.features, self._monomials))

    def extra_repr(self) -> str:
        return f"dim={self.dim}, degree={self.degree}, offset={self.offset}"


@dataclass(frozen=True)
class _Expanded(AboutFirstState):
    """For ``monomials``, by the binomial theorem in each coordinate: (x − a)ⁿ = Σⱼ C(n, j) xʲ (−a)ⁿ⁻ʲ."""

    monomials: list[tuple[int, ...]]

    def frame(self, anchor: Tensor) -> Tensor:
        from scipy.special import comb

        frame = anchor.new_ones(len(anchor), len(self.monomials), len(self.monomials))
        for a in range(anchor.shape[1]):
            power = np.array([factors.count(a) for factors in self.monomials])
            binomial = anchor.new_tensor(comb(power, power[:, None]))
            excess = anchor.new_tensor(np.maximum(power - power[:, None], 0))
            frame = frame * binomial * (-anchor[:, a, None, None]) ** excess
        return frame
