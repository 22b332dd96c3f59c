"""What follows from a drift that is linear in x: its modes, and the level, slope and cycles of x itself."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import TIMES, split
from torch_enkbf.models.base import LinearModel, Model, drift_at, feature_matrix
from torch_enkbf.models.forced import Forced
from torch_enkbf.results.skew import Skew
from torch_enkbf.sums.diagnosis import Mode, Quantity, half_life_of

_MOST_COORDINATES = 8  # for which a level is worked out
_FAR = 2.0**100  # a state at which any constant term of the drift is lost in rounding


class Parameters(NamedTuple):
    """One stream's θ in float64, without gradients: its moments, its 95% intervals, and their Student's t."""

    mean: Tensor
    cov: Tensor
    lower: Tensor
    upper: Tensor
    quantile: float
    skew: Skew | None = None

    def quantity(self, value: float, gradient: Tensor) -> Quantity:
        """Return a function of θ with its interval, to first order."""
        used = gradient.nonzero()[:, 0]
        # Picking the entries out is slow for a large model, but keeps out infinite ones that play no part.
        if not math.isfinite(variance := float(gradient @ self.cov @ gradient)):
            variance = float(gradient[used] @ self.cov[used[:, None], used] @ gradient[used])
        std = math.sqrt(max(variance, 0.0)) if math.isfinite(variance) else math.inf
        if len(used) == 1:  # a multiple of one parameter keeps that one's interval, which may be lopsided
            ends = [
                value + float(gradient[used] * (end - self.mean)[used]) for end in (self.lower, self.upper)
            ]
            return Quantity(value, std, min(ends), max(ends))
        if self.skew is not None:
            centre, error = gradient.new_tensor([value, std])
            lower, upper = self.skew.of(gradient).ends(centre, error, self.quantile)
            return Quantity(value, std, float(lower), float(upper))
        return Quantity(value, std, value - self.quantile * std, value + self.quantile * std)


def _points(model: Model, x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (0, model.needs.time * TIMES + len(model.needs.inputs)))


def drift_matrix(model: Model, theta: Tensor) -> Tensor:
    """Return A ``(d, d)``, the derivative of the drift in x."""
    far = _FAR * torch.eye(model.dim, dtype=theta.dtype, device=theta.device)
    return (
        drift_at(model, _points(model, far), theta) - drift_at(model, _points(model, 0 * far), theta)
    ).T / _FAR


@torch.no_grad()
def modes_of(model: Model, theta: Parameters) -> tuple[Mode, ...]:
    """Return one mode for each real eigenvalue of A and for each complex pair, slowest first."""
    assert isinstance(model, LinearModel)
    matrix = drift_matrix(model, theta.mean)
    if not matrix.isfinite().all():
        return ()
    values, right = np.linalg.eig(matrix.cpu().numpy())
    # An eigenvalue moves by uᵀ dA v, for its left and right eigenvectors.
    left, modes = np.linalg.pinv(right, rcond=0.0), []

    def slopes(x: np.ndarray) -> np.ndarray:
        at = _points(model, theta.mean.new_tensor(np.stack([_FAR * x, 0 * x])))
        there, here = feature_matrix(model, *split(at, model.dim)).cpu().numpy()
        return (there - here) / _FAR

    for value, u, v in zip(values.astype(complex), left, right.T, strict=True):
        if value.imag >= 0:
            gradient = u @ (slopes(v.real) + 1j * slopes(v.imag))
            rate, period = theta.quantity(-value.real, theta.mean.new_tensor(-gradient.real)), None
            if value.imag > 0:
                turning = theta.quantity(value.imag, theta.mean.new_tensor(gradient.imag))
                mean, longest = (
                    2 * math.pi / turning.mean,
                    2 * math.pi / turning.lower if turning.lower > 0 else math.inf,
                )
                period = Quantity(
                    mean, mean * turning.std / turning.mean, 2 * math.pi / turning.upper, longest
                )
                period = Quantity(*map(float, period))
            rate = Quantity(*map(float, rate))
            modes.append(Mode(rate, half_life_of(rate), period))
    return _allowing_ties(sorted(modes, key=lambda mode: mode.rate.mean))


def _allowing_ties(modes: list[Mode]) -> tuple[Mode, ...]:
    """Raise each upper end to the mean of the faster rates that may equal it: chance drives equal rates apart."""
    for index, mode in enumerate(modes):
        tied = [other.rate.mean for other in modes[index:] if other.rate.lower <= mode.rate.upper]
        if tied and (mean := sum(tied) / len(tied)) > mode.rate.upper:
            rate = mode.rate._replace(upper=mean)
            modes[index] = mode._replace(rate=rate, half_life=half_life_of(rate))
    return tuple(modes)


def steady_state(
    model: Model, theta: Parameters, modes: tuple[Mode, ...], time: float
) -> dict[str, Quantity]:
    """Return what x settles to, by name: its ``level``, its mean ``slope`` over the ``time`` so far, and its cycles.

    A level or a slope is claimed only if every mode clearly decays. With inputs there is no one level.
    """
    forcing = model._structure.forcing
    decays = bool(modes) and all(mode.half_life for mode in modes)
    prefixes = [f"x{a}:" for a in range(model.dim)] if model.dim > 1 else [""]
    found: dict[str, Quantity] = {}

    def gains(values: Tensor, name: str) -> Tensor:
        first = model.names.index(name if model.dim == 1 else f"f0:{name}")
        return values[first : first + model.dim]

    def polynomial(values: Tensor) -> list[Tensor]:
        """Return the coefficients c of x(s) = Σ cₖsᵏ, which solves x′ = Ax + Σ bₖsᵏ."""
        inner = model.model if isinstance(model, Forced) else model
        constant = drift_at(inner, values.new_zeros(model.dim), values[: len(inner.names)])
        constant = (
            constant + gains(values, "trend:0")
            if any(n.endswith("trend:0") for n in model.names)
            else constant
        )
        matrix, coefficients = drift_matrix(model, values), [torch.zeros_like(constant)]
        for power in range(forcing.trend, -1, -1):
            forced = gains(values, f"trend:{power}") if power else constant
            coefficients.insert(0, torch.linalg.solve(matrix, (power + 1) * coefficients[0] - forced))
        return coefficients

    def mean_slope(values: Tensor) -> Tensor:
        return torch.stack([c * time**k for k, c in enumerate(polynomial(values)[1:])]).sum(0)

    def amplitude(name: str, period: float, values: Tensor) -> Tensor:
        return wave(name, period, values).abs()

    def time_of_peak(name: str, period: float, values: Tensor) -> Tensor:
        return -wave(name, period, values).angle() / (2 * math.pi) % 1 * period

    def wave(name: str, period: float, values: Tensor) -> Tensor:
        """Return X, for which x = Re X e^(iωt) solves x′ = Ax + a cos ωt + b sin ωt."""
        matrix, pull = (
            drift_matrix(model, values),
            gains(values, f"{name}:cos") - 1j * gains(values, f"{name}:sin"),
        )
        return torch.linalg.solve(2j * math.pi / period * torch.eye(model.dim).to(pull) - matrix, pull)

    def add(name: str, function: Callable[[Tensor], Tensor], over_rate: bool = False) -> list[str]:
        with torch.inference_mode(False), torch.enable_grad():
            values = theta.mean.clone().requires_grad_()
            outputs = function(values)
            for prefix, output in zip(prefixes, outputs, strict=True):
                (gradient,) = torch.autograd.grad(output, values, retain_graph=True)
                quantity = theta.quantity(float(output.detach()), gradient.nan_to_num(0.0))
                if over_rate and model.dim > 1:  # the slowest mode is the worst case
                    quantity = _ratio(quantity, modes[0].rate, 0.0, theta.quantile)
                elif over_rate:
                    (slope,) = torch.autograd.grad(-drift_matrix(model, values)[0, 0], values)
                    quantity = _ratio(
                        quantity, modes[0].rate, float(gradient @ theta.cov @ slope), theta.quantile
                    )
                found[prefix + name] = quantity
        return [prefix + name for prefix in prefixes]

    if decays and model.dim <= _MOST_COORDINATES and isinstance(model, LinearModel):
        offset = forcing.trend or model._structure.has_offset()
        if offset and not model.needs.inputs:
            add("level", lambda values: polynomial(values)[0], over_rate=True)
        if forcing.trend:
            add("slope", mean_slope, over_rate=True)
    if decays and model.dim == 1 and modes[0].half_life:
        found["half_life"] = modes[0].half_life
    for name, period in forcing.waves.items() if theta.cov.isfinite().all() else ():
        sizes = add(f"{name}:amplitude", partial(amplitude, name, period))
        peaks = add(f"{name}:peak", partial(time_of_peak, name, period))
        for size, peak in zip(sizes, peaks, strict=True):
            if not found[size].lower > 0:  # a wave that may be absent has no time of peak
                found[size] = found[size]._replace(lower=0.0)
                del found[peak]
    return found


def _ratio(first_order: Quantity, rate: Quantity, covariance: float, quantile: float) -> Quantity:
    """Return Fieller's interval for some n / rate: every value L for which n − L·rate is within its error of 0."""
    # With L = mean + u, the ends solve (rate·u)² = q²·(var − 2·tilt·u + Var(rate)·u²).
    var, tilt = (rate.mean * first_order.std) ** 2, rate.mean * covariance
    # The rate's error is taken from the lower end of its interval, which allows for its bias on a short record.
    a = (rate.mean**2 - (rate.mean - rate.lower) ** 2) / quantile**2
    if not a > 0:
        return first_order._replace(lower=-math.inf, upper=math.inf)
    root = math.sqrt(tilt * tilt + a * var)
    return first_order._replace(
        lower=first_order.mean - (tilt + root) / a, upper=first_order.mean - (tilt - root) / a
    )
