"""Any drift, plus a trend, cycles and inputs."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Context, ContextArrays
from torch_enkbf.models.base import FeatureMaker, LinearModel, NativeFeatures, per_coordinate
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.models.written import as_model
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.native import loops, over_streams


class Forced(LinearModel):
    """The drift of ``model``, plus a gain for each input, a polynomial in time, and waves.

    The parameters are the model's own, then ``input:NAME``, ``trend:1``, ..., ``cycle:PERIOD:cos`` and
    ``cycle:PERIOD:sin``. In several dimensions each is there for every coordinate: ``f0:input:NAME``, ...
    A trend on a model without a constant term brings one, ``trend:0``.

    Args:
        trend: The polynomial's degree. Its time counts from the stream's first row.
        cycles: The periods, in the stream's time unit. Their phase counts from t = 0.
        harmonics: The number of waves for each period P: those of period P, P/2, ...
        inputs: The names of the columns of ``u``.
        hold: Whether an input keeps its value until the next sample. Otherwise it is interpolated.
        feedback: Whether the inputs react to the measured state, as a controller's output does.
    """

    def __init__(
        self,
        model: Any,
        *,
        trend: int = 0,
        cycles: Any = (),
        harmonics: int = 1,
        inputs: Iterable[str] = (),
        hold: bool = True,
        feedback: bool = False,
    ) -> None:
        model = as_model(model)
        if isinstance(model, Forced):
            raise ValueError("the model is Forced already; give all trends, cycles and inputs to one Forced")
        forcing = Forcing.checked(trend, cycles, harmonics)
        inputs = (
            (inputs,)
            if isinstance(inputs, str)
            else tuple(inputs)
            if isinstance(inputs, Iterable)
            else (inputs,)
        )
        if not all(isinstance(name, str) and name for name in inputs):
            raise TypeError(f"inputs must be the inputs' names, as in ['heater'], not {inputs!r}")
        if feedback and not (inputs or model.needs.any_inputs):
            raise ValueError(
                "feedback says that the inputs react to the state; name them in inputs (--inputs)"
            )
        linear, form = model._as_linear(), model._as_linear() or model._linear_form()
        constant = ["trend:0"] if forcing.trend and form is not None and not form._has_offset() else []
        added = [f"input:{name}" for name in inputs] + constant + forcing.names
        prefixes = [f"f{a}:" for a in range(model.dim)] if model.dim > 1 else [""]
        self.shared = linear is not None and linear.shared
        super().__init__(model.dim, [*model.names, *(prefix + name for name in added for prefix in prefixes)])
        self.model, self._forcing = model, forcing
        self.needs = model.needs._replace(
            time=model.needs.time or bool(added),
            inputs=inputs or model.needs.inputs,
            hold=bool(hold),
            feedback=bool(feedback) or (model.needs.any_inputs and not inputs),
            shortest_cycle=min(forcing.waves.values(), default=None),
        )
        self._inputs, self._own_constant, self._added = len(inputs), bool(constant), len(added) * model.dim
        self._linear_in_x, self._probe_power = model._linear_in_x, model._probe_power
        self._each = 1 if self.shared else model.dim  # the features that one added term makes
        self._own = self._width - len(added) * self._each
        if linear is not None:
            self._redundant = linear._redundant
            self._order = np.concatenate([linear._order, np.arange(len(model.names), len(self.names))])

    @property
    def _inner(self) -> LinearModel:
        assert isinstance(self.model, LinearModel)
        return self.model

    def _as_linear(self) -> LinearModel | None:
        return self if self.model._as_linear() else None

    def _linear_form(self) -> LinearModel | None:
        form, needs = self.model._linear_form(), self.needs
        inputs = needs.inputs[: self._inputs]
        return form and Forced(
            form, **vars(self._forcing), inputs=inputs, hold=needs.hold, feedback=needs.feedback
        )

    def _from_linear_form(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        count = len(self.model.names)
        theta, slope = self.model._from_linear_form(coefficients[..., :count])
        jacobian = torch.diag_embed(torch.ones_like(coefficients))
        jacobian[..., :count, :count] = slope
        return torch.cat([theta, coefficients[..., count:]], -1), jacobian

    def _split(self) -> tuple[int, int, int]:
        delayed = self._own + self._inputs * self._each * self.needs.feedback
        return self._own, delayed, 2 * len(self._forcing.waves) * self._each

    def _time_terms(self) -> tuple[int, list[float]]:
        powers = self._forcing.trend + (self._constants() is not None)
        return powers, [2 * np.pi / period for period in self._forcing.waves.values()]

    def _turning(self) -> np.ndarray:
        turning, first = super()._turning(), self._own + self._inputs + self._own_constant
        for power in range(1, self._forcing.trend + 1):
            turning[first + power - 1, first + power - 2 if power > 1 else self._constants()] = power
        for wave, frequency in enumerate(self._time_terms()[1]):
            cosine = first + self._forcing.trend + 2 * wave
            turning[cosine, cosine + 1], turning[cosine + 1, cosine] = -frequency, frequency
        return turning

    def _terms(self, x: Tensor, context: Context | None) -> Tensor:
        """Return the added terms ``(..., q)``."""
        if context is None:
            return x[..., :0]
        constant = [torch.ones_like(context.t)] if self._own_constant else []
        columns = self._forcing.columns(context.t, context.elapsed)
        return torch.cat([context.u[..., : self._inputs], *constant, *columns], -1)

    def drift(self, x: Tensor, theta: Tensor, context: Context | None) -> Tensor:
        count, terms = len(self.model.names), self._terms(x, context)
        gains = theta[..., count:].unflatten(-1, (terms.shape[-1], self.dim))
        return self.model.drift(x, theta[..., :count], context) + torch.einsum(
            "...q,...qd->...d", terms, gains
        )

    def _joined(self, own: Tensor, terms: Tensor) -> Tensor:
        if self.shared:
            return torch.cat([own, terms], -1)
        return torch.cat([own.unflatten(-1, (self.dim, -1)), per_coordinate(terms, self.dim)], -1).flatten(-2)

    def features(self, x: Tensor, context: Context | None) -> Tensor:
        return self._joined(self._inner.features(x, context), self._terms(x, context))

    def known(self, x: Tensor, context: Context | None) -> Tensor | None:
        return self._inner.known(x, context)

    # The anchor is the model's own, flattened, then a value for each input and an origin for the trend.

    def _constants(self) -> int | None:
        """Return the first feature that is constant for its coordinate, which absorbs those shifts."""
        return self._own + self._inputs * self._each if self._own_constant else self._inner._constant

    def _anchor(self, first: Tensor, context: Context | None) -> Tensor:
        own = self._inner._anchor(first, context)
        inputs = first[:, :0] if context is None else context.u[:, : self._inputs]
        origin = 0 * first[:, :1] if context is None else context.elapsed
        centred = self._constants() is not None
        parts = [first[:, :0] if own is None else own.flatten(1), inputs * centred, origin * centred]
        return torch.cat(parts, 1)

    def _parts(self, anchor: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        own, inputs, origin = anchor.split([anchor.shape[1] - self._inputs - 1, self._inputs, 1], 1)
        if not self.shared and own.shape[1] == self._own**2:
            own = own.unflatten(1, (self._own, self._own))
        return own if own.shape[1] else None, inputs, origin

    def _anchored(self, x: Tensor, context: Context | None, anchor: Tensor) -> Tensor:
        own, inputs, origin = self._parts(anchor)
        features = self._inner.features(x, context) if own is None else self._inner._anchored(x, context, own)
        if context is not None:
            u = context.u[..., : self._inputs] - inputs[:, None]
            context = Context(context.t, context.elapsed - origin[:, None], u)
        return self._joined(features, self._terms(x, context))

    def _is_affine(self) -> bool:
        return self._as_linear() is not None and self._inner._is_affine()

    @cached_property
    def _places(self) -> np.ndarray:
        """Return for each row of the features −1 − i if it is the model's row i, 1 + j for added term j, or 0."""
        own = self._own * (1 if self.shared else self.dim)
        with torch.device("cpu"):
            return (
                self._joined(-1.0 - torch.arange(own), 1.0 + torch.arange(self._added // self.dim))
                .long()
                .numpy()
            )

    def _native(self, anchor: Tensor | None) -> FeatureMaker | None:
        inner = None if anchor is None else self._inner._native(self._parts(anchor)[0])
        if anchor is None or inner is None or not self.needs.time:
            return inner
        own = inner(None)
        inputs, trend, periods = self._inputs, self._forcing.trend, np.array([*self._forcing.waves.values()])
        origins, held = np.ascontiguousarray(array(anchor)[:, -inputs - 1 :]), inputs and self.needs.hold
        streams = len(origins) if inputs or np.ptp(origins) else 1  # a group's streams share their times
        # The rows of b follow those of Φ. An added constant needs no column.
        places = np.append(self._places, np.arange(self._places.min() - 1, -len(own.sources) - 1, -1))
        one, rows = self._own_constant * (places == inputs + 1), np.maximum(-1 - places, 0)
        sources = np.where((places > 0) & ~one, places - 1 - self._own_constant * (places > inputs), -1)
        matrix, constant = (
            own.matrix[rows] * (places < 0)[:, None],
            own.constant.take(rows, 1) * (places < 0) + one,
        )

        def features(context: ContextArrays | None) -> NativeFeatures:
            assert context is not None
            terms = np.empty((streams, inputs + trend + 2 * len(periods), len(context.t)))
            over_streams(loops.fill_terms, streams, len(context.t), context, origins, trend, periods, terms)
            found = NativeFeatures(sources, matrix, constant, terms.mT)
            if not held:
                return found
            return found._replace(given_at_ends=np.hstack([terms[:, :inputs, :-1], terms[:, inputs:, 1:]]).mT)

        return features

    def _frame(self, anchor: Tensor) -> Tensor:
        own, inputs, origin = self._parts(anchor)
        frame, constant = torch.diag_embed(anchor.new_ones(len(anchor), self._width)), self._constants()
        if own is not None:
            frame[:, : self._own, : self._own] = self._inner._frame(own)
        if constant is not None:
            each, eye = self._each, linalg.identity(anchor.new_empty(self._each))
            first = self._own + (self._inputs + self._own_constant) * each
            powers = np.r_[constant : constant + each, first : first + self._forcing.trend * each]
            frame[:, powers[:, None], powers] = linalg.kron(self._forcing.shift(origin[:, 0]), eye)
            gains = slice(self._own, self._own + self._inputs * each)
            frame[:, constant : constant + each, gains] = linalg.kron(-inputs[:, None], eye)
        return frame

    def _moved(self, anchor: Tensor, later: Tensor) -> Tensor:
        if not (self._forcing.trend and later.any()):
            return anchor
        if self._as_linear() is None or self._constants() is None:
            raise ValueError(
                "this model's trend counts from each track's first row, so all must start at one time"
            )
        return torch.cat([anchor[:, :-1], anchor[:, -1:] + later], 1)

    def extra_repr(self) -> str:
        forcing, needs = self._forcing, self.needs
        shown = {
            "trend": forcing.trend,
            "cycles": forcing.cycles,
            "harmonics": forcing.harmonics > 1 and forcing.harmonics,
            "inputs": needs.inputs,
            "feedback": bool(self._inputs) and needs.feedback,
        }
        settings = [f"{key}={value!r}" for key, value in shown.items() if value] + ["hold=False"] * (
            not needs.hold
        )
        return ", ".join([f"{type(self.model).__name__}({self.model.extra_repr()})", *settings])
