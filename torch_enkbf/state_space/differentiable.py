"""The Kalman filter's innovations, with a gradient for the modules among the formulas.

The native filter gives the states at every stop. From those, torch takes the one step to the next stop, for all stops
at once and by the rules of native/cubature.hpp. The gradient then goes back from stop to stop by the adjoint recursion.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_enkbf.state_space.kalman import _TOLERANCE, Gaussians, Kalman
from torch_enkbf.state_space.program import Program
from torch_enkbf.state_space.rows import Stops
from torch_enkbf.state_space.system import System

_LEAST_REACH, _MOST_PAIRS, _ROUNDING = 1e-3, 1e5, 1e-13  # as in native/


def innovations(
    system: System, kalman: Kalman, theta: np.ndarray, stops: Stops, first: Gaussians
) -> tuple[Tensor, Tensor]:
    """Return each value less its prediction, and the variance of that, each ``(stops, d)``.

    They are 0 and 1 where a value is missing, and NaN once the filter has blown up. The gradient holds ``theta (p,)``
    and the one member of ``first`` fixed.
    """
    states = kalman.run(theta[None], stops, first, states=True).states[0]
    n = int(np.isfinite(states).all((1, 2)).cumprod().sum())
    unknown = torch.tensor(np.where(np.isnan(stops.y[n:]), [[[0.0]], [[1.0]]], np.nan))
    if not n:
        return unknown[0], unknown[1]
    states = torch.tensor(np.concatenate([np.vstack([first.mean, first.cov[0]])[None], states[: n - 1]]))
    before = _Belief(states[:, 0], states[:, 1:]).packed().requires_grad_()
    step = _Step(system, kalman, torch.tensor(theta), stops.at(slice(0, n)))
    after, found = step.measured(step.forgotten(step.moved(_Belief.unpacked(before, system.size))))
    misses, variances = torch.cat([ThroughEarlierStops.apply(found, after.packed(), before), unknown], 1)
    return misses, variances


class ThroughEarlierStops(torch.autograd.Function):
    """Passes on what was ``found`` at each stop, and tells the gradient that the states ``before`` a stop are those
    ``after`` the last."""

    @staticmethod
    def forward(ctx: Any, found: Tensor, after: Tensor, before: Tensor) -> Tensor:
        ctx.save_for_backward(found, after, before)
        return found.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        found, after, before = ctx.saved_tensors

        def pulled(output: Tensor, weights: Tensor) -> np.ndarray:
            return torch.autograd.grad(output, before, weights.expand_as(output), retain_graph=True)[
                0
            ].numpy()

        direct, (n, size) = pulled(found, gradient), after.shape
        # The stops do not depend on each other here, so one pass gives a row of all their Jacobians.
        jacobians, adjoint = np.empty((n, size, size)), np.zeros((n, size))
        for i, unit in enumerate(torch.eye(size, dtype=after.dtype)):
            jacobians[:, i] = pulled(after, unit)
        for k in range(n - 1, 0, -1):
            adjoint[k - 1] = direct[k] + adjoint[k] @ jacobians[k]
        return gradient, torch.from_numpy(adjoint), None


class _Belief(NamedTuple):
    """The ``mean (n, s)`` and ``cov (n, s, s)`` of the states at each of some stops."""

    mean: Tensor
    cov: Tensor

    def packed(self) -> Tensor:
        """Return the mean, followed by the covariance's lower triangle."""
        return torch.cat([self.mean, self.cov[:, *torch.tril_indices(*self.cov.shape[1:])]], 1)

    @classmethod
    def unpacked(cls, values: Tensor, s: int) -> "_Belief":
        rows, columns = np.indices((s, s))
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        return cls(values[:, :s], values[:, s + high * (high + 1) // 2 + low])

    def at(self, chosen: Tensor) -> "_Belief":
        return _Belief(self.mean[chosen], self.cov[chosen])

    def put(self, chosen: Tensor, new: "_Belief") -> "_Belief":
        return _Belief(self.mean.index_put((chosen,), new.mean), self.cov.index_put((chosen,), new.cov))

    def is_finite(self) -> Tensor:
        return (self.mean.sum(1) + self.cov.sum((1, 2))).isfinite()

    def points(self, reach: Tensor) -> Tensor:
        """Return the cubature points ``(n, s, 2s)``."""
        s, left, columns = self.mean.shape[1], self.cov, list[Tensor]()
        for j in range(s):  # Cholesky's root, with zeros for a state that the earlier ones fix
            free = left[:, j, j, None] > _ROUNDING * self.cov[:, j, j, None].clamp(min=0)
            column = left[:, j] * left[:, j, j, None].where(free, math.inf).rsqrt() * (torch.arange(s) >= j)
            left, columns = left - column[:, :, None] * column[:, None], [*columns, column]
        offsets = math.sqrt(s) * reach[:, None, None] * torch.stack(columns, 2)
        return self.mean[..., None] + torch.cat([offsets, -offsets], 2)


def _covariance(a: Tensor, b: Tensor, reach: Tensor) -> Tensor:
    """Return ``(n, i, j)`` for the values ``(n, i, 2s)`` and ``(n, j, 2s)`` at the points."""
    return (a - a.mean(2, True)) @ (b - b.mean(2, True)).mT / (a.shape[2] * reach[:, None, None] ** 2)


class _Step:
    """The parts of the filter's step to each of the ``stops``."""

    def __init__(self, system: System, kalman: Kalman, theta: Tensor, stops: Stops) -> None:
        self._system, self._kalman, self._theta, self._stops = system, kalman, theta, stops
        self._dt, self._course, self._reach = map(torch.tensor, (stops.dt, stops.course, stops.reaches()))

    def _values(self, program: Program, points: Tensor, inputs: Tensor) -> Tensor:
        """Return the formulas' values ``(n, results, 2s)`` at the points, under the ``inputs (n, inputs)``."""
        variables = [*points.unbind(1), *inputs.T[..., None], *self._theta]
        return torch.stack(program.in_torch(variables, points[:, 0].shape), 1)

    def moved(self, x: _Belief) -> _Belief:
        """Move each stop's states over its step, which is cut as finely as that stop needs."""
        if self._system.dynamics is not None:
            return self._moved_exactly(x, self._system.dynamics)
        left, h, reach = self._dt.clone(), self._dt.clone(), self._reach.clone()
        least = (self._dt / _MOST_PAIRS).clamp(min=self._kalman.shortest)
        while len(own := left.nonzero()[:, 0]):
            h[own] = left[own] / (left / h.maximum(least) - 1e-9)[own].ceil().clamp(min=1)
            with torch.no_grad():  # a trial that overflows would spoil the gradient, even if it were dropped
                trial, error = self._pair(x.at(own), own, left[own], h[own], reach[own])
            lost = x.at(own).is_finite() & ~trial.is_finite()
            again = (lost & (reach[own] > _LEAST_REACH)) | ((error > 1) & (h > 1.001 * least)[own])
            if len(good := own[~again]):
                x = x.put(good, self._pair(x.at(good), good, left[good], h[good], reach[good])[0])
            left[good] -= h[good]
            reach[own[again & lost]] /= 2
            h[own] *= torch.where(lost, 0.25, (0.85 / error.sqrt()).clamp(0.1, 4.0))
        return x

    def _pair(
        self, x: _Belief, own: Tensor, left: Tensor, h: Tensor, reach: Tensor
    ) -> tuple[_Belief, Tensor]:
        """Take two Runge-Kutta steps of ``h / 2``. Also return their error, as a share of what is allowed."""
        course, start, half = self._course[own], self._dt[own] - left, h[:, None, None] / 2
        powers = torch.arange(course.shape[2])

        def at(program: Program, points: Tensor, share: float) -> Tensor:
            return self._values(
                program, points, (course * (start + share * h)[:, None, None] ** powers).sum(2)
            )

        def noise(points: Tensor, share: float) -> Tensor:
            return torch.diag_embed(at(self._system.noise, points, share).square().mean(2)) * half / 3

        drift, worst = self._system.drift, torch.zeros_like(h)
        x = x._replace(cov=x.cov + noise(x.points(reach), 0.0))
        for share, weight in ((0.0, 4), (0.5, 1)):
            points = x.points(reach)
            a = half * at(drift, points, share)
            b = half * at(drift, points + a / 2, share + 0.25)
            c = half * at(drift, points + b / 2, share + 0.25)
            d = half * at(drift, points + c, share + 0.5)
            points = points + (move := (a + 2 * (b + c) + d) / 6)
            with torch.no_grad():
                bend = torch.fmax((a - b - c + d) ** 2, (c - b) ** 2).mean(2)
                size = (move**2 + d**2).mean(2) + x.cov.diagonal(0, 1, 2) + 1e-16 * x.mean**2
                worst = worst.maximum((bend / size).where(size != 0, 0.0).nan_to_num().amax(1))
            x = _Belief(
                points.mean(2), _covariance(points, points, reach) + weight * noise(points, share + 0.5)
            )
        return x, worst.sqrt() / _TOLERANCE

    def _moved_exactly(self, x: _Belief, dynamics: Program) -> _Belief:
        """Move them under dx = (Ax + Bu + c) dt + g dW, which may be too stiff for Runge-Kutta steps."""
        (n, s), order, dt = x.mean.shape, self._course.shape[2], self._dt[:, None, None]
        table = torch.stack(dynamics.in_torch([*self._theta], torch.Size([1]))).reshape(s, -1)
        a, b, c, g = table[:, :s], table[:, s:-2], table[:, -2], table[:, -1]
        # The powers of the time since the last stop are further states, which begin at 1, 0, 0, ...
        whole = table.new_zeros(n, s + order, s + order)
        whole[:, :s, :s], whole[:, :s, s:] = a, b @ self._course + c[:, None] * (torch.arange(order) == 0)
        whole[:, s:, s:] = torch.arange(1, order).diag(-1)
        flow = torch.matrix_exp(whole * dt)[:, :s]
        # Van Loan's (1978) integral of the noise, over a step so short that exp(−A dt) is moderate, and then doubled.
        doublings = int((torch.linalg.matrix_norm(a.detach(), 1) * dt.max()).clamp(min=1).log2().ceil())
        blocks = torch.cat([torch.cat([-a, g.square().diag()], 1), torch.cat([0 * a, a.T], 1)])
        short = torch.matrix_exp(blocks * dt / 2.0**doublings)
        phi = short[:, s:, s:].mT
        noise = phi @ short[:, :s, s:]
        for _ in range(doublings):
            phi, noise = phi @ phi, phi @ noise @ phi.mT + noise
        return _Belief((phi @ x.mean[..., None])[..., 0] + flow[..., s], phi @ x.cov @ phi.mT + noise)

    def forgotten(self, x: _Belief) -> _Belief:
        """Start some states afresh: the equations' own are vague about their mean, and an exposure's sums are 0."""
        s, vague = self._system.size, self._kalman.vague
        marked = torch.tensor(self._stops.forgets[:, None] >> np.arange(s) & 1 > 0)
        fresh = torch.diag_embed(marked * torch.tensor(np.pad(vague, (0, s - len(vague)))))
        return _Belief(
            x.mean.masked_fill(marked & (torch.arange(s) >= len(vague)), 0.0),
            fresh.where(marked[:, None] | marked[..., None], x.cov),
        )

    def measured(self, x: _Belief) -> tuple[_Belief, Tensor]:
        """Take each stop's values in turn. Also return their misses and variances, ``(2, n, d)``."""
        stops, d = self._stops, self._stops.y.shape[1]
        y, u, added = map(torch.tensor, (stops.y, stops.u, stops.variances + self._kalman.floor))
        # Both are part of the graph even if no stop has a value.
        found = torch.stack([torch.zeros_like(y), torch.ones_like(y)]) + 0 * x.mean[:, :1]
        for column in range(d):
            if not len(own := (~y[:, column].isnan()).nonzero()[:, 0]):
                continue
            known, reach = x.at(own), self._reach[own]
            sensor = self._system.sensors._replace(results=self._system.sensors.results[column::d])
            while True:  # points outside a formula's domain are drawn in
                points = known.points(reach)
                values = self._values(sensor, points, u[own])
                lost = ~values.sum((1, 2)).isfinite() & (reach > _LEAST_REACH)
                if not lost.any():
                    break
                reach = reach.where(~lost, reach / 2)
            read, errors = values[:, :1], values[:, 1]
            miss = y[own, column] - read.mean((1, 2))
            variance = _covariance(read, read, reach)[:, 0, 0] + errors.square().mean(1) + added[own, column]
            cross = _covariance(points, read, reach)
            gain = cross / variance.where(variance != 0, math.inf)[:, None, None]
            x = x.put(own, _Belief(known.mean + gain[..., 0] * miss[:, None], known.cov - gain * cross.mT))
            found[:, own, column] = torch.stack([miss, variance])
        return x, found
