"""The methods as plain loops over samples, written from their equations."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from tests.torch_enkbf.support import DT, A
from torch_enkbf import models


class Drift(NamedTuple):
    """A model, and beside it Φ(x) ``(d, p)``, ∂Φ/∂x ``(d, p, d)`` and b(x) for one state."""

    model: Callable
    phi: Callable
    jacobian: Callable
    known: Callable = np.zeros_like


class Term(NamedTuple):
    instrument: np.ndarray
    regressor: np.ndarray
    response: np.ndarray
    end: float
    slope: np.ndarray | None = None  # ∫ ∂W/∂x dt


def _curved(x):
    first, second = x.unbind(-1)
    rows = [-first, second.sin(), torch.ones_like(first)], [-second, first * second, 0 * first]
    return torch.stack([torch.stack(row, -1) for row in rows], -2)


_PAIR, _OFFSET = np.stack([A, np.array([[0.3, 1.0], [0.0, -0.5]])]), np.array([0.2, -0.1])
DRIFTS = {
    "scaled": Drift(
        lambda: models.ScaledLinear(_PAIR, 0.2 * A.T, _OFFSET),
        lambda x: (_PAIR @ x).T,
        lambda x: _PAIR.transpose(1, 0, 2),
        lambda x: 0.2 * A.T @ x + _OFFSET,
    ),
    "linear": Drift(
        lambda: models.Linear(2),
        lambda x: np.array([[*x, 0, 0, 1, 0], [0, 0, *x, 0, 1]]),
        lambda x: np.eye(4, 6).reshape(2, 2, 6).transpose(0, 2, 1),
    ),
    "curved": Drift(
        lambda: models.Basis(_curved, 2, ["a", "b", "c"]),
        lambda x: np.array([[-x[0], np.sin(x[1]), 1], [-x[1], x[0] * x[1], 0]]),
        lambda x: np.array([[[-1, 0], [0, np.cos(x[1])], [0, 0]], [[0, -1], [x[1], x[0]], [0, 0]]]),
    ),
}


def ticks(n):
    """Uneven times on a grid of DT, some of them repeated."""
    return DT * np.random.default_rng(1).choice([0, 1, 2, 3], n, p=[0.05, 0.55, 0.3, 0.1]).cumsum()


def windows(t, step):
    """Each window's first and last sample: it ends at the first sample that is ``step`` later."""
    borders = [0]
    for i in range(1, len(t)):
        if t[i] - t[borders[-1]] > step - 1e-9:
            borders.append(i)
    return list(pairwise(borders))


def euler(drift, x, t, spans, middle=False):
    terms = []
    for i, j in spans:
        at, dt = (x[i] + x[j]) / 2 if middle else x[i], t[j] - t[i]
        response = x[j] - x[i] - drift.known(at) * dt
        terms.append(Term(drift.phi(at), drift.phi(at) * dt, response, t[j], drift.jacobian(at) * dt))
    return terms


def ito(drift, x, t):
    return euler(drift, x, t, pairwise(range(len(x))))


def smoothed(x, t, delta):
    """Z at every sample: dZ = (X − Z)dt/δ, solved exactly while X keeps its left value."""
    z = [x[0]]
    for state, dt in zip(x, np.diff(t), strict=False):
        z.append(state + (z[-1] - state) * np.exp(-dt / delta))
    return z


def filtered(drift, x, t, delta):
    pairs = zip(ito(drift, x, t), smoothed(x, t, delta), strict=False)
    return [term._replace(instrument=drift.phi(z)) for term, z in pairs]


def delayed(drift, x, t, spans, back=2):
    """Trapezoid sums over each span, against the mean of Φ over the span ``back`` before; zero before the first."""
    phi, known, dt = np.array([*map(drift.phi, x)]), np.array([*map(drift.known, x)]), np.diff(t)
    regressors = (phi[:-1] + phi[1:]) / 2 * dt[:, None, None]
    responses = np.diff(x, axis=0) - (known[:-1] + known[1:]) / 2 * dt[:, None]
    return [
        Term(
            phi[slice(*spans[n - back])].mean(0) if n >= back else 0 * phi[0],
            regressors[i:j].sum(0),
            responses[i:j].sum(0),
            t[j],
        )
        for n, (i, j) in enumerate(spans)
    ]


def blocks(count, length):
    return list(pairwise(range(0, count, length)))


def rung(drift, x, t, index):
    """Rungs 0 and 1 take Φ now and one sample back; rung j + 2 takes blocks of 2ʲ samples."""
    return delayed(drift, x, t, blocks(len(x), 2 ** max(index - 2, 0)), min(index, 2))


def area_rate(x, t, spans):
    """Σ 𝕏 over the windows, for each unit of time."""
    total = sum(np.outer(x[n] - x[i], x[n + 1] - x[n]) for i, j in spans for n in range(i, j))
    return total / (t[spans[-1][1]] - t[0])


def normal_equations(terms, gamma, excess=None, half_life=np.inf):
    """G = Σ WᵀΓ⁻¹R and g = Σ WᵀΓ⁻¹y − ½ Σ tr(Γ⁻¹ ∂W/∂x Q)Δt, with Q the ``excess``."""
    weight, gram, score = np.linalg.inv(gamma), 0.0, 0.0
    for term in terms:
        share = 0.5 ** ((terms[-1].end - term.end) / half_life)
        gram += share * term.instrument.T @ weight @ term.regressor
        score += share * term.instrument.T @ weight @ term.response
        if excess is not None:
            score -= share * np.einsum("aic,cb,ba->i", term.slope, excess, weight) / 2
    return gram, score


def residual_diffusion(terms, theta, start, neighbours=True):
    """Γ = Σ (rₙrₙᵀ + rₙrₙ₋₁ᵀ + rₙ₋₁rₙᵀ) / T."""
    r = np.array([term.response - term.regressor @ theta for term in terms])
    lagged = r[1:].T @ r[:-1] * neighbours
    return (r.T @ r + lagged + lagged.T) / (terms[-1].end - start)
