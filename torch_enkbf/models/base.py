"""What a model owes the filter."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_enkbf.data import validate
from torch_enkbf.data.steps import Context, ContextArrays, Needs, split
from torch_enkbf.numerics.arrays import are_plain, array

MAX_PARAMETERS = 5000  # an estimate holds a dense p×p covariance


def check_size(count: int) -> None:
    """Refuse a model that is too large, before anything of its size is built."""
    if count > MAX_PARAMETERS:
        raise ValueError(
            f"the model has {count:,} parameters and the limit is {MAX_PARAMETERS:,}; "
            "use fewer columns or a smaller model"
        )


class NativeFeatures(NamedTuple):
    """The features of Φ, then those of b, on a run of n steps, as the native ladder takes them.

    Attributes:
        sources: For each feature, its column in ``given``, or −1 if it is ``matrix @ x + constant``.
        matrix: ``(features, d)``.
        constant: ``(batch or 1, features)``.
        given: Features at all n + 1 samples, ``(batch or 1, n + 1, columns)``, with any strides.
        given_at_ends: The same just before each step's end, if held inputs make them jump there; else empty.
    """

    sources: np.ndarray
    matrix: np.ndarray = np.empty((1, 0))
    constant: np.ndarray = np.empty((1, 0))
    given: np.ndarray = np.empty((1, 0, 0))
    given_at_ends: np.ndarray = np.empty((1, 0, 0))


# From the context of a run to its features.
FeatureMaker = Callable[[ContextArrays | None], NativeFeatures]


@cache
def _no_sources(count: int) -> np.ndarray:
    return np.full(count, -1)


class Model(nn.Module):
    """A drift with named parameters. Calling it gives f(x, θ), broadcasting over leading axes.

    To add a drift of any form, subclass this and write ``drift``. It then needs a prior.

    Attributes:
        dim: The number of state dimensions, d.
        names: The names of the p parameters.
        needs: What the drift reads beside the state. With ``Needs(time=True)`` its hooks are given a ``Context``.
    """

    needs = Needs()
    _linear_in_x = False  # if so, the drift has a matrix, from which its modes and its steady state follow
    _probe_power = (
        2  # the residual check probes with this power of the state and the next: the lowest it lacks
    )
    _added = 0  # the last parameters, if they were added to another model, whose prior need not cover them

    def __init__(self, dim: int, names: Iterable[str]) -> None:
        super().__init__()
        self.dim = validate.whole("dim", dim)
        if not isinstance(names, Iterable):
            raise TypeError(f"names must be the parameters' names, as in ['a', 'b'], not {names!r}")
        self.names = (names,) if isinstance(names, str) else tuple(names)
        if not self.names or not all(isinstance(name, str) and name for name in self.names):
            raise ValueError(f"names must be one or more non-empty strings, not {self.names!r}")
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"names must differ from each other: {self.names!r}")
        check_size(len(self.names))

    def forward(self, x: Any, theta: Any, t: Any = None, u: Any = None) -> Tensor:
        """Return the drift ``(..., d)`` at states ``x (..., d)`` and parameters ``theta (..., p)``.

        A drift that depends on them also takes times ``t (...)``, counted from the stream's first row where there
        is a trend, and inputs ``u (..., inputs)``.
        """
        x, theta = validate.real("x", x), validate.real("theta", theta)
        if x.shape[-1:] != (self.dim,) or theta.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"expected x of shape (..., {self.dim}) and theta of shape (..., {len(self.names)}), "
                f"got {tuple(x.shape)} and {tuple(theta.shape)}"
            )
        if not self.needs.time:
            return self.drift(x, theta, None)
        if (t is None and u is None) or (u is None and self.needs.inputs):
            raise ValueError("this drift depends on the time or on inputs; pass t=, and u= if it has inputs")
        time = validate.real("t", 0.0 if t is None else t)[..., None]
        inputs = time[..., :0] if u is None else torch.atleast_1d(validate.real("u", u))
        if self.needs.inputs and inputs.shape[-1] != len(self.needs.inputs):
            raise ValueError(
                f"expected u of shape (..., {len(self.needs.inputs)}), got {tuple(inputs.shape)}"
            )
        leading = np.broadcast_shapes(x.shape[:-1], time.shape[:-1], inputs.shape[:-1])
        x, time, inputs = (part.expand(*leading, -1) for part in (x, time, inputs))
        return self.drift(x, theta, Context(time, time, inputs))

    def drift(self, x: Tensor, theta: Tensor, context: Context | None) -> Tensor:
        """Return f ``(..., d)``. The leading axes of ``x`` and the context broadcast with those of ``theta``."""
        raise NotImplementedError(f"{type(self).__name__} must define drift(x, theta, context)")

    def _as_linear(self) -> "LinearModel | None":
        """Return this model if it is linear in θ."""
        return None

    def _linear_form(self) -> "LinearModel | None":
        """Return the same drift in other parameters, in which it is linear, if there are such."""
        return None

    def _from_linear_form(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Return θ ``(..., p)`` for the parameters of ``_linear_form``, and the Jacobian ``(..., p, p)``."""
        raise NotImplementedError

    def _split(self) -> tuple[int, int, int]:
        """Return how many features are the drift's own, how many are delayed, and how many of the last are waves."""
        return len(self.names), len(self.names), 0

    def extra_repr(self) -> str:
        return f"dim={self.dim}, parameters={len(self.names)}"


class LinearModel(Model):
    """A drift that is linear in θ. To add one, subclass this and write ``features``.

    Attributes:
        shared: If false, f = Φ(x)θ + b(x), and the features are Φ ``(d, p)`` flattened. If true, f = φ(x)ᵀC: all
            coordinates share k features, θ lists k coefficients for each in turn, and the sums are smaller.
    """

    shared = False
    _redundant = False  # many overlapping features: the weights mean nothing one by one
    _constant: int | None = None  # the feature that is 1 everywhere, if they are shared

    def __init__(self, dim: int, names: Iterable[str]) -> None:
        super().__init__(dim, names)
        if self.shared and len(self.names) % dim:
            raise ValueError(f"shared features need as many names for each of the {dim} coordinates")
        self._width = len(self.names) // (dim if self.shared else 1)
        # θ = C.flatten()[_order]: by default, output by output.
        self._order = np.arange(len(self.names)).reshape(self._width, -1).T.flatten()

    def features(self, x: Tensor, context: Context | None) -> Tensor:
        """Return Φ ``(..., d·p)``, or if they are shared φ ``(..., k)``, at states ``x (..., d)``."""
        raise NotImplementedError(f"{type(self).__name__} must define features(x, context)")

    def known(self, x: Tensor, context: Context | None) -> Tensor | None:
        """Return b ``(..., d)``, the part of the drift without parameters. Shared features have none."""
        return None

    def drift(self, x: Tensor, theta: Tensor, context: Context | None) -> Tensor:
        if self.shared:
            coefficients = theta[..., np.argsort(self._order)].unflatten(-1, (self._width, self.dim))
            return torch.einsum("...k,...kd->...d", self.features(x, context), coefficients)
        drift = torch.einsum("...dp,...p->...d", self._matrix(x, context), theta)
        known = self.known(x, context)
        return drift if known is None else drift + known

    def _matrix(self, x: Tensor, context: Context | None) -> Tensor:
        """Return Φ ``(..., d, p)`` in the user's parameters."""
        features = self.features(x, context)
        if not self.shared:
            return features.unflatten(-1, (self.dim, -1))
        return per_coordinate(features, self.dim)[..., self._order]

    def _as_linear(self) -> "LinearModel | None":
        return self

    def _split(self) -> tuple[int, int, int]:
        return self._width, self._width, 0

    def _has_offset(self) -> bool:
        """Whether the drift has a constant term of its own."""
        return self._constant is not None

    def _time_terms(self) -> tuple[int, list[float]]:
        """Return how many powers of time the drift has, its constant included, and its waves' angular frequencies."""
        return int(self._has_offset()), []

    def _turning(self) -> np.ndarray:
        """Return D ``(k, k)``: at a fixed state and fixed inputs, shared features change as φ′ = Dφ."""
        return np.zeros((self._width, self._width))

    def _affine(self, anchor: Tensor | None) -> tuple[Tensor, Tensor] | None:
        """Where the features, then b, are ``matrix @ x + constant``, return the two."""
        return None

    def _is_affine(self) -> bool:
        """Whether the features are affine in x, apart from terms that are known to be finite: see ``_native``."""
        return self._affine(None) is not None

    def _native(self, anchor: Tensor | None) -> FeatureMaker | None:
        """Return what gives the native ladder the features, unless they are not affine or carry a gradient."""
        affine = self._affine(anchor)
        if affine is None or not are_plain(*affine):
            return None
        features = NativeFeatures(_no_sources(len(affine[0])), array(affine[0]), array(affine[1]))
        return lambda _: features

    # To keep their digits, features may be recombined about an *anchor*, taken from the first sample.

    def _anchor(self, first: Tensor, context: Context | None) -> Tensor | None:
        """Return the anchor for streams that start at ``first (batch, d)``."""
        return None

    def _anchored(self, x: Tensor, context: Context | None, anchor: Tensor) -> Tensor:
        """Return the features about ``anchor``, at ``x (batch, n, d)``. By default the anchor is a state."""
        return self.features(x - anchor[:, None], context)

    def _frame(self, anchor: Tensor) -> Tensor:
        """Return L ``(batch, k, k)``: anchored features are the plain ones times L.

        Anchors add: the frame of a − b turns features anchored at b into those anchored at a.
        """
        raise NotImplementedError

    def _moved(self, anchor: Tensor, later: Tensor) -> Tensor:
        """Return a stream's anchor as seen from one that began ``later (batch, 1)`` before it."""
        return anchor


def per_coordinate(features: Tensor, dim: int) -> Tensor:
    """Return Φ ``(..., d, k·d)`` in which each of k features has a coefficient for each coordinate."""
    eye = torch.eye(dim, dtype=features.dtype, device=features.device)
    return (features[..., None, :, None] * eye[:, None, :]).flatten(-2)


def drift_at(model: Model, points: Tensor, theta: Tensor) -> Tensor:
    """Return the drift at states that are followed by their context."""
    x, context = split(points, model.dim)
    return model.drift(x, theta, context)
