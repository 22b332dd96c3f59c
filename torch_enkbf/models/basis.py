"""A weighted sum of the user's own vector fields."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_enkbf.data.steps import Context
from torch_enkbf.models.base import LinearModel, feature_matrix
from torch_enkbf.models.formula import Formula
from torch_enkbf.models.structure import Centring, Structure
from torch_enkbf.models.user_function import call_user, context_arguments, context_parameters, needs_of

_LISTS = (list, tuple, Mapping)


def _names_of(terms: list[Callable[..., Any]]) -> list[str]:
    """Return the functions' own names if those tell them apart, and else ``theta_0``, ..."""
    names = [getattr(term, "__name__", "") for term in terms]
    named = all(name.isidentifier() for name in names) and len(set(names)) == len(names)
    return names if named else [f"theta_{k}" for k in range(len(terms))]


class Basis(LinearModel):
    """The drift Φ(x)θ.

    Args:
        fn: Maps states ``(..., d)`` to Φ ``(..., d, p)``. It may be an ``nn.Module``. If it has parameters
            named ``t`` or ``u``, it is also given the time ``(..., 1)`` or the inputs ``(..., inputs)``.
            Or a list of p functions, each giving one term of the drift, or a dict of them by name.
        dim: The number of state dimensions.
        names: The names of the p parameters; by default, those of the functions in the list.
    """

    def __init__(self, fn: Any, dim: int = 1, names: Iterable[str] | None = None) -> None:
        terms = list(fn.values() if isinstance(fn, Mapping) else fn) if isinstance(fn, _LISTS) else []
        if not all(map(callable, terms or [fn])):
            raise TypeError(f"fn must be callable, or a list or a dict of functions, not {fn!r}")
        if names is None and terms:
            names = list(fn) if isinstance(fn, Mapping) else _names_of(terms)
        super().__init__(dim, names)  # type: ignore[arg-type]
        if terms and len(terms) != len(self.names):
            raise ValueError(f"there are {len(terms)} functions, but {len(self.names)} names")
        self._terms = [Formula(term, []) for term in terms]
        self._context = {k: v for term in self._terms for k, v in term.context.items()}
        self.fn = nn.ModuleList(term for term in terms if isinstance(term, nn.Module)) if terms else fn
        self._context = self._context if terms else context_parameters(fn, 1)
        self.needs = needs_of(self._context)

    def __repr__(self) -> str:
        return "\n  ".join([super().__repr__(), *map(repr, self._terms)])

    def features(self, x: Tensor, context: Context | None) -> Tensor:
        if self._terms:
            return torch.stack([term(x, x.new_empty(0), context) for term in self._terms], -1).flatten(-2)
        matrix = call_user(self.fn, x, leading=None, **context_arguments(self._context, context))
        if matrix.shape != (*x.shape, len(self.names)):
            raise ValueError(
                f"fn must map states of shape {tuple(x.shape)} to {(*x.shape, len(self.names))}, "
                f"which is (..., d, p), but it gave {tuple(matrix.shape)}"
            )
        return matrix.flatten(-2)

    def _describe(self) -> Structure:
        fields = _ConstantFields(self)
        return replace(super()._describe(), centring=fields, finds_constant=fields.exist)


@dataclass(frozen=True)
class _ConstantFields(Centring):
    """Where some fields are constant, takes from the others what those explain at the first sample.

    Any such recombination leaves the estimate as it is, so a field mistaken for constant is harmless.
    """

    model: Basis

    def _find(self, x: Tensor, context: Context | None) -> tuple[Tensor, Tensor]:
        """Return Φ at ``x``, and which fields do not change when the state and its context do a little."""
        moved = context and Context(*(torch.stack([part, part * 1.001 + 1e-3]) for part in context))
        here, nearby = feature_matrix(self.model, torch.stack([x, x * 1.001]), moved)
        return here.nan_to_num(0.0, 0.0, 0.0), (here == nearby).all(-2, keepdim=True)

    @torch.no_grad()
    def exist(self) -> bool:
        try:
            here, constant = self._find(torch.full((1, self.model.dim), 0.7, dtype=torch.float64), None)
        except Exception:  # fn need not take that state, and may need a context
            return True
        return bool((here * constant).any())

    def anchor(self, first: Tensor, context: Context | None) -> Tensor:
        here, constant = self._find(first, context)
        return torch.linalg.pinv(here * constant, rtol=1e-6) @ (here * ~constant)

    def features(self, x: Tensor, context: Context | None, anchor: Tensor) -> Tensor:
        matrix = feature_matrix(self.model, x, context)
        return (matrix - (matrix.flatten(1, 2) @ anchor).view(matrix.shape)).flatten(-2)

    def frame(self, anchor: Tensor) -> Tensor:
        return torch.eye(anchor.shape[-1], dtype=anchor.dtype, device=anchor.device) - anchor
