"""The record of a model's structure: all that the library knows of a drift, apart from its values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import Context
from torch_enkbf.models.forcing import AddedTerms, Forcing
from torch_enkbf.numerics.arrays import Array


class Centring:
    """Recombines features about an *anchor*, taken from the first sample, so that they keep their digits.

    This one has no anchor, and leaves them as they are.
    """

    def anchor(self, first: Tensor, context: Context | None) -> Tensor | None:
        """Return the anchor for streams that start at ``first (batch, d)``."""
        return None

    def features(self, x: Tensor, context: Context | None, anchor: Tensor) -> Tensor:
        """Return the features about ``anchor``, at ``x (batch, n, d)``."""
        raise NotImplementedError

    def frame(self, anchor: Tensor) -> Tensor:
        """Return L ``(batch, k, k)``: anchored features are the plain ones times L.

        Anchors add: the frame of a − b turns features anchored at b into those anchored at a.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class AboutFirstState(Centring):
    """Takes the ``plain`` features at x − anchor. A subclass gives the frame."""

    plain: Callable[[Tensor, Context | None], Tensor]

    def anchor(self, first: Tensor, context: Context | None) -> Tensor:
        return first

    def features(self, x: Tensor, context: Context | None, anchor: Tensor) -> Tensor:
        return self.plain(x - anchor[:, None], context)


class Blur(NamedTuple):
    """What sensor noise does to a model's own shared features, if their span is closed under it.

    Attributes:
        states: The features that are the coordinates themselves.
        matrix: Given the variances ``(batch, d)`` of Gaussian noise η, returns M ``(batch, k, k)``: the mean of
            φ(x + η) is φ(x) times M, about any anchor. Negative variances give the inverse.
    """

    states: slice
    matrix: Callable[[Tensor], Tensor]


def _no_form() -> None:
    return None


def _unchanged(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    return coefficients, torch.diag_embed(torch.ones_like(coefficients))


class LinearForm(NamedTuple):
    """The same drift in other parameters, in which it is linear.

    Attributes:
        find: Returns that ``LinearModel``, or None. It may try out a user's function, so it waits to be asked.
        parameters: Maps that model's parameters to θ ``(..., p)`` and the Jacobian ``(..., p, p)``.
    """

    find: Callable[[], Any] = _no_form
    parameters: Callable[[Tensor], tuple[Tensor, Tensor]] = _unchanged


@dataclass(frozen=True, eq=False)
class Structure:
    """A model's ``_describe`` makes it once, and other code reads it as ``model._structure``.

    It holds no value of a buffer or a weight, since those may change between chunks. Nor does it hold a lambda, since a
    subclass's own ``__getstate__`` may pickle it.

    Attributes:
        width: The number of features: k if they are shared, and else one for each parameter.
        order: θ = C.flatten()[order], for the features' coefficients C.
        linear: Whether the drift is linear in θ, and so has ``features`` and ``known``.
        linear_form: For a drift that is not.
        linear_in_x: If so, the drift has a matrix, from which its modes and its steady state follow.
        probe_power: The residual check probes with this power of the state and the next: the lowest it lacks.
        redundant: Whether there are many overlapping features, whose weights mean nothing one by one.
        constant: The first feature that is 1 everywhere, for its coordinate.
        finds_constant: For a user's own features: tries them out, and returns whether one is constant.
        centring: How the features keep their digits far from the origin.
        affine: Where the model's own features, then b, are ``matrix @ x + constant``: returns the two as they are
            now, ``(rows, d)`` and ``(1, rows)``. The anchor of such features, if they have one, is a state.
        blur: For curved features whose bias under sensor noise can be undone.
        terms: What ``Forced`` has added. Their features and parameters follow the model's own.
    """

    width: int
    order: np.ndarray
    linear: bool = False
    linear_form: LinearForm = field(default_factory=LinearForm)
    linear_in_x: bool = False
    probe_power: int = 2
    redundant: bool = False
    constant: int | None = None
    finds_constant: Callable[[], bool] | None = None
    centring: Centring = field(default_factory=Centring)
    affine: Callable[[], tuple[Array, Array]] | None = None
    blur: Blur | None = None
    terms: AddedTerms | None = None

    @property
    def forcing(self) -> Forcing:
        """The added trend and cycles."""
        return self.terms.forcing if self.terms else Forcing()

    @property
    def added(self) -> int:
        """How many of the last parameters are those of added terms. A prior need not cover them."""
        return self.terms.count * self.terms.dim if self.terms else 0

    @property
    def own(self) -> int:
        """How many of the first features are the model's own."""
        return self.width - (self.terms.count * self.terms.each if self.terms else 0)

    @property
    def delayed(self) -> int:
        """How many of the first features depend on the noise, so that their instruments are delayed."""
        return self.own + (self.terms.inputs * self.terms.each if self.terms and self.terms.feedback else 0)

    @property
    def waves(self) -> int:
        """How many of the last features are waves."""
        return 2 * len(self.terms.periods) * self.terms.each if self.terms else 0

    def has_offset(self) -> bool:
        """Whether the drift has a constant term."""
        return self.finds_constant() if self.finds_constant else self.constant is not None

    def turning(self) -> np.ndarray:
        """Return D ``(k, k)``: at a fixed state and fixed inputs, shared features change as φ′ = Dφ."""
        turning, trend, waves = (
            np.zeros((self.width, self.width)),
            self.forcing.trend,
            self.width - self.waves,
        )
        powers = [self.constant, *range(waves - trend, waves)]
        for power in range(1, trend + 1):
            turning[powers[power], powers[power - 1]] = power
        for cosine, frequency in zip(range(waves, self.width, 2), self.forcing.frequencies, strict=True):
            turning[cosine, cosine + 1], turning[cosine + 1, cosine] = -frequency, frequency
        return turning

    def moved(self, anchor: Tensor | None, later: Tensor) -> Tensor | None:
        """Return a stream's anchor as seen from one that began ``later (batch, 1)`` before it."""
        if not (self.forcing.trend and later.any()):
            return anchor
        if anchor is None or self.constant is None:
            raise ValueError(
                "this model's trend counts from each track's first row, so all must start at one time"
            )
        return torch.cat([anchor[:, :-1], anchor[:, -1:] + later], 1)
