"""A drift that is any function of its parameters."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Context
from torch_enkbf.models.base import LinearModel, Model
from torch_enkbf.models.basis import Basis
from torch_enkbf.models.formula import Formula, parameter_names, takes_a_vector
from torch_enkbf.models.structure import LinearForm, Structure
from torch_enkbf.models.user_function import call_user, context_arguments, context_parameters, needs_of


class Nonlinear(Model):
    """The drift ``fn(x, a, b, ...)`` or ``fn(x, theta)``. The filter takes no derivative of it.

    It needs a prior, unless it has the first form and is linear in its parameters.

    Args:
        fn: In the first form, a formula in NumPy or torch, as for SciPy's ``curve_fit``. In the second, it maps
            states ``(..., d)`` and parameters ``(..., p)``, with the same leading axes, to the drift ``(..., d)``.
            It may be an ``nn.Module``. If it has parameters named ``t`` or ``u``, it is also given the time
            ``(..., 1)`` or the inputs ``(..., inputs)``.
        dim: The number of state dimensions.
        names: The names of the p parameters. The first form has them in its signature.
    """

    def __init__(self, fn: Callable[..., Any], dim: int = 1, names: Iterable[str] | None = None) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be callable, not {fn!r}")
        own = parameter_names(fn)
        if names is None and not own:
            raise TypeError(
                "fn must name its parameters after the state, as f(x, a, b) does; or else give names"
            )
        super().__init__(dim, own if names is None else names)
        self.fn, self._context = fn, context_parameters(fn, 2)
        self._formula = None
        if names is None or not takes_a_vector(fn):
            if len(own) != len(self.names):
                raise ValueError(f"fn takes the parameters {tuple(own)}, but names has {len(self.names)}")
            self._formula = Formula(fn, own)
            self._context = self._formula.context
        self.needs = needs_of(self._context)

    def __repr__(self) -> str:
        return super().__repr__() + (f"\n  {self._formula!r}" if self._formula else "")

    def _describe(self) -> Structure:
        return replace(super()._describe(), linear_form=LinearForm(self._as_basis))

    def _as_basis(self) -> LinearModel | None:
        form = None if self._formula is None else _LinearFormula(self._formula, self.dim, self.names)
        return form if form is not None and form.passes_trial() else None

    def drift(self, x: Tensor, theta: Tensor, context: Context | None) -> Tensor:
        if self._formula is not None:
            return self._formula(x, theta, context)
        # With a first axis of 1, a drift written as theta[0] * x cannot take one stream's θ for all of them.
        leading = (1, *np.broadcast_shapes(x.shape[:-1], theta.shape[:-1]))
        # With the members next to each other in memory, torch vectorises along them.
        theta = theta.movedim(-1, 0).contiguous().movedim(0, -1)
        named = context_arguments(self._context, context)
        try:
            drift = call_user(self.fn, x, theta, leading=leading, **named)
        except (IndexError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and not self._fails_by_shape(x, theta, named, leading):
                raise
            raise ValueError(
                f"fn failed on x of shape {(*leading, self.dim)} and theta of shape {(*leading, len(self.names))} "
                f"({error}); it must leave them unchanged, and take parameters as theta[..., 0:1]"
            ) from error
        if drift.shape != (*leading, self.dim):
            raise ValueError(
                f"fn must return the drift in the shape of x, {(*leading, self.dim)}, but it gave "
                f"{tuple(drift.shape)}; take parameters as theta[..., 0:1] to keep the last axis"
            )
        return drift[0]

    def _fails_by_shape(
        self, x: Tensor, theta: Tensor, named: dict[str, Tensor], leading: tuple[int, ...]
    ) -> bool:
        """Whether ``fn`` takes the first row alone, but not the same values broadcast to the ``leading`` axes."""

        def first(values: Tensor) -> Tensor:
            return values[(0,) * (values.ndim - 1)]

        def takes(axes: tuple[int, ...]) -> bool:
            with suppress(Exception):  # the user's code can raise anything
                context = {name: first(values) for name, values in named.items()}
                call_user(self.fn, first(x), first(theta), leading=axes, **context)
                return True
            return False

        return takes(()) and not takes(leading)


class _LinearFormula(Basis):
    """A formula that is linear in its parameters: f(x, θ) = f(x, 0) + Σ θₖ(f(x, eₖ) − f(x, 0))."""

    def __init__(self, formula: Formula, dim: int, names: Iterable[str]) -> None:
        super().__init__(formula.fn, dim, names)
        self._formula, self.needs = formula, needs_of(formula.context)

    def _at(self, x: Tensor, thetas: Tensor, context: Context | None) -> Tensor:
        """Return the drift ``(..., d, m)`` for each of m values of θ."""
        around = context and Context(*(part[..., None, :] for part in context))
        return self._formula(x[..., None, :], thetas, around).mT

    def known(self, x: Tensor, context: Context | None) -> Tensor:
        return self._formula(x, x.new_zeros(len(self.names)), context)

    def features(self, x: Tensor, context: Context | None) -> Tensor:
        count = len(self.names)
        # Other values of θ, of both signs and very different sizes, check the linearity on the data themselves.
        trials = x.new_tensor([[-37.3], [0.61]]) * (1 + torch.arange(count).to(x) / 7)
        values = self._at(x, torch.cat([x.new_zeros(1, count), torch.eye(count).to(x), trials]), context)
        known, matrix = values[..., :1], values[..., 1 : count + 1] - values[..., :1]
        size = (matrix.abs() + known.abs()) @ trials.abs().T
        agree = (values[..., -2:] - known - matrix @ trials.T).abs() <= 1e-5 * size
        if not (agree | ~values.isfinite().any(-1, True)).all():
            raise ValueError("the function is not linear in its parameters at these states, so give a prior")
        return matrix.flatten(-2)

    @torch.no_grad()
    def passes_trial(self) -> bool:
        """Whether it is linear at some made-up states, times and inputs."""
        random = np.random.default_rng(0)

        def drawn(width: int) -> Tensor:
            return torch.from_numpy(random.uniform(0.1, 2, (8, width)))

        for inputs in range(1, 9) if self.needs.any_inputs else [0]:
            with suppress(ValueError):
                context = Context(drawn(1), drawn(1), drawn(inputs))
                return bool(self.features(drawn(self.dim), context).isfinite().all())
        return False
