"""A model as the methods see it: features of the samples, with no parameters in them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import TIMES, ContextArrays, Steps, split
from torch_enkbf.models.base import LinearModel, Model, drift_at, feature_matrix
from torch_enkbf.models.forcing import AddedTerms
from torch_enkbf.numerics.arrays import Array, are_plain, array, contiguous, tensor
from torch_enkbf.numerics.native import loops, over_streams


class NativeFeatures(NamedTuple):
    """The features of Φ, then those of b, on a run of n steps, as the native ladder takes them.

    Attributes:
        sources: For each feature, its column in ``given``, or −1 if it is ``matrix @ x + constant``.
        matrix: ``(features, d)``.
        constant: ``(batch or 1, features)``.
        given: Features at all n + 1 samples, ``(batch or 1, n + 1, columns)``, with any strides.
        given_at_ends: The same just before each step's end, if the inputs jump there; else empty.
    """

    sources: np.ndarray
    matrix: np.ndarray = np.empty((1, 0))
    constant: np.ndarray = np.empty((1, 0))
    given: np.ndarray = np.empty((1, 0, 0))
    given_at_ends: np.ndarray = np.empty((1, 0, 0))


def native_features(
    model: Model, anchor: Array | None, context: ContextArrays | None, ends: Tensor | None
) -> NativeFeatures | None:
    """Return an affine model's features on a run, without evaluating it; None for others, or under a gradient.

    It reads the model's buffers anew, and is cheap enough to call for every chunk. ``ends`` are the inputs at
    the steps' ends, if they jump there.
    """
    affine, terms = model._structure.affine, model._structure.terms
    if affine is None or (terms and anchor is None):
        return None
    matrix, constant = affine()
    if isinstance(matrix, Tensor) and not are_plain(matrix, constant):
        return None
    matrix, constant = array(matrix), array(constant)
    if anchor is not None:
        centre, origins = terms.split_anchor(array(anchor)) if terms else (array(anchor), None)
        if centre.size:
            constant = constant - centre @ matrix.T
    if terms is None or context is None:
        return NativeFeatures(np.full(len(matrix), -1), matrix, constant)
    sources, rows, ones = _places(terms, model._structure.own, len(matrix))
    own = rows >= 0
    matrix, constant = matrix[rows] * own[:, None], constant.take(rows, 1) * own + ones
    return NativeFeatures(sources, matrix, constant, *_given(terms, origins, context, ends))


@lru_cache
def _places(terms: AddedTerms, width: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay out the added terms beside a model of that ``width``, whose Φ and b have ``count`` rows.

    Return for each row its column among the given terms or −1, its row in the model or −1, and whether it is 1.
    """
    own = width * terms.each
    # Join numbers in place of values: −1 − i for the model's row i, and 1 + j for term j. Zeros stay 0.
    labels = -1.0 - np.arange(count)
    joined = terms.joined(tensor(labels[:own]), tensor(1.0 + np.arange(terms.count)))
    labels = np.append(joined.numpy(), labels[own:]).astype(np.int64)
    ones = terms.constant & (labels == terms.inputs + 1)  # the added constant needs no column
    columns = labels - 1 - (terms.constant & (labels > terms.inputs))
    return np.where((labels > 0) & ~ones, columns, -1), np.maximum(-1 - labels, -1), ones


def _given(
    terms: AddedTerms, origins: Array, context: ContextArrays, ends: Tensor | None
) -> list[np.ndarray]:
    """Return the added terms but for the constant, at the samples and, if inputs jump, at the steps' ``ends``."""
    inputs, trend, count, origins = terms.inputs, terms.forcing.trend, len(context.t), contiguous(origins)
    # Without inputs, streams that share the trend's origin share all terms.
    streams = len(origins) if inputs or (origins != origins[0]).any() else 1
    values = np.empty((streams, terms.count - terms.constant, count))
    over_streams(loops.fill_terms, streams, count, context, origins, trend, terms.periods, values)
    if not inputs or ends is None:
        return [values.mT]
    at_ends = np.empty((*values.shape[:2], count - 1))
    np.subtract(array(ends).mT[:, :inputs], origins[:, :inputs, None], out=at_ends[:, :inputs])
    at_ends[:, inputs:] = values[:, inputs:, 1:]
    return [values.mT, at_ends.mT]


def affine_parts(model: Model) -> tuple[Tensor, Tensor] | None:
    """Where all the plain features, then b, are ``matrix @ x + constant``, return the two."""
    if model._structure.affine is None or model._structure.terms:
        return None
    matrix, constant = model._structure.affine()
    return tensor(matrix), tensor(constant)


class Design:
    """Maps points ``(batch, n, ...)`` to features ``(batch, n, rows)`` and the known drift b, or None.

    A point is a state, followed by its time and inputs if the model needs those: see ``Steps.points``.
    """

    model: Model

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        features, known = self._evaluate(points)
        # Squares are summed later, so those must be finite too.
        if not all(part is None or torch.linalg.vector_norm(part).isfinite() for part in (features, known)):
            raise ValueError(
                "the model's drift is not finite on this chunk, which was refused; check the range of the "
                "data, and give a prior whose support keeps the parameters valid, such as LogNormal"
            )
        return features, known

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        raise NotImplementedError

    def slopes(self) -> Tensor | None:
        """Return the derivative in x of the features, then b, ``(rows, d)``, if it is constant."""
        return None

    def for_native(self, steps: Steps) -> NativeFeatures | None:
        """Return the features on ``steps`` as the native ladder takes them, or None if they carry a gradient."""
        points, parts = steps.points(), []
        for at in (points, self.step_ends(steps, points)):
            if at is not None:
                features, known = self(at)
                parts.append(features if known is None else torch.cat([features, known], -1))
        if not are_plain(*parts):
            return None
        given = dict(zip(("given", "given_at_ends"), map(array, parts), strict=False))
        return NativeFeatures(np.arange(parts[0].shape[-1]), **given)

    def step_ends(self, steps: Steps, points: Tensor) -> Tensor | None:
        """Return the point just before the end of each step, if its inputs differ from the next of the ``points``."""
        inputs = steps.inputs_before_jumps(self.model.needs.hold)
        return None if inputs is None else torch.cat([points[:, 1:, : self.model.dim + TIMES], inputs], -1)

    def exogenous(self, rows: int) -> Tensor | None:
        """Return which features ``(rows,)`` do not depend on the noise, or None if there are none."""
        return None

    def _after_delayed(self, rows: int, width: int) -> Tensor | None:
        delayed = self.model._structure.delayed
        return None if delayed == width else torch.arange(rows) % width >= delayed


@dataclass
class Anchored(Design):
    """A linear model's own features."""

    model: LinearModel
    anchor: Tensor | None

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        model, (x, context) = self.model, split(points, self.model.dim)
        if self.anchor is None:
            features = model.features(x, context)
        else:
            features = model._structure.centring.features(x, context, self.anchor)
        rows = model._structure.width * (1 if model.shared else model.dim)
        if features.shape != (*x.shape[:-1], rows):
            raise ValueError(f"features must have shape {(*x.shape[:-1], rows)}, not {tuple(features.shape)}")
        return features, model.known(x, context)

    def slopes(self) -> Tensor | None:
        parts = affine_parts(self.model)
        return None if parts is None else parts[0]

    def for_native(self, steps: Steps) -> NativeFeatures | None:
        context = steps.driving_context()
        if self.model._structure.affine and (context is None or are_plain(context)):
            arrays = None if context is None else ContextArrays.of(context.numpy(force=True))
            ends = steps.inputs_before_jumps(self.model.needs.hold)
            if features := native_features(self.model, self.anchor, arrays, ends):
                return features
        return super().for_native(steps)

    def exogenous(self, rows: int) -> Tensor | None:
        return self._after_delayed(rows, self.model._structure.width)


@dataclass
class Explicit(Design):
    """Φ(x) of a linear model, with one column for each of the user's parameters."""

    model: LinearModel

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        x, context = split(points, self.model.dim)
        return feature_matrix(self.model, x, context).flatten(-2), self.model.known(x, context)

    def slopes(self) -> Tensor | None:
        return None if self.model.shared else Anchored(self.model, None).slopes()

    def exogenous(self, rows: int) -> Tensor | None:
        width, order = self.model._structure.width, self.model._structure.order
        features = self._after_delayed(width, width)
        if features is None:
            return None
        return features.repeat_interleave(len(order) // width)[order].repeat(self.model.dim)


@dataclass
class MemberDrifts(Design):
    """One column for the drift of each member of ``ensemble (batch, members, p)``."""

    model: Model
    ensemble: Tensor

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        return drift_at(self.model, points[:, :, None], self.ensemble[:, None]).mT.flatten(-2), None


@dataclass
class Linearised(Design):
    """The regression of the drift on θ over an ensemble: Φ = Cov(f, θ) Cov(θ)⁻¹ and b = f̄ − Φθ̄."""

    model: Model
    ensemble: Tensor  # (batch, members, p)
    regression: Tensor  # (batch, members, p + 1): maps the members' drifts to (Φ, b)

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        drifts = drift_at(self.model, points[:, :, None], self.ensemble[:, None])
        fitted = (drifts.mT.flatten(1, 2) @ self.regression).unflatten(1, drifts.shape[1::2])
        return fitted[..., :-1].flatten(-2), fitted[..., -1]

    def exogenous(self, rows: int) -> Tensor | None:
        return self._after_delayed(rows, len(self.model.names))
