"""A function of the parameters, with its interval.

The interval is the range of the function over the region whose shadow on each axis is that parameter's own
interval. So a monotone function of one parameter keeps that one's ends, and a ratio gets Fieller's interval.
"""

import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torch_enkbf.results.linear_drift import Parameters
from torch_enkbf.sums.diagnosis import Correlated, Quantity
from torch_enkbf.updates.peaks import MembersDetail

_ROUNDS, _POINTS, _HALVINGS = 30, 17, 60
_FAR = 1e30  # standard errors, which stand in for an open end
Function = Callable[[np.ndarray], float]


class _Argument(torch.Tensor):
    """A tensor that NumPy's functions take without a warning: torch's own hooks lack the arguments of NumPy 2."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.numpy().astype(dtype or self.numpy().dtype, copy=bool(copy))

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return _argument(array)


def _argument(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(values).as_subclass(_Argument)


def derive(
    fn: Callable[..., Any],
    names: Sequence[str],
    theta: Parameters,
    derived: Mapping[str, Quantity],
    diffusion: Callable[[], Correlated],
    sampled: MembersDetail | None = None,
) -> Quantity:
    """Return ``fn`` of the parameters and the ``diffusion`` as its arguments name them, of one ``derived`` quantity,
    or of the vector θ. Where members are ``sampled`` from the posterior, a function of θ alone is taken at each."""
    if not callable(fn):
        raise TypeError(f"derive takes a function, such as lambda rate: 1 / rate, not {fn!r}")
    places = {re.sub(r"\W", "_", name): i for i, name in enumerate(names)}
    others = {re.sub(r"\W", "_", name): value for name, value in derived.items()}
    arguments = [
        p.name
        for p in inspect.signature(fn).parameters.values()
        if p.name in places or (p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    ]
    mean, cov, lower, upper = (part.numpy(force=True) for part in theta[:4])
    if "diffusion" in arguments and "diffusion" not in places:
        (own, correlation), places["diffusion"] = diffusion(), len(names)
        with np.errstate(invalid="ignore"):
            tied = (
                np.array([correlation.get(name, 0.0) for name in names]) * np.sqrt(cov.diagonal()) * own.std
            )
        tied = np.nan_to_num(tied, posinf=0.0, neginf=0.0)
        cov = np.block([[cov, tied[:, None]], [tied, own.std**2]])
        mean, lower, upper = np.r_[mean, own.mean], np.r_[lower, own.lower], np.r_[upper, own.upper]
    if len(arguments) > 1 and "rate" in others:  # the main mode's may be a parameter under another name
        for i in np.flatnonzero(np.isclose(mean[: len(names)], others["rate"].mean, rtol=1e-9, atol=0)):
            places.setdefault("rate", int(i))

    def named(values: np.ndarray) -> float:
        # Zero-dimensional tensors suit math, NumPy and torch alike, and a division by 0 is no exception.
        return _number(fn(**dict(zip(arguments, _argument(values), strict=True))))

    def whole(values: np.ndarray) -> float:
        return _number(fn(_argument(values)))

    if arguments and all(name in places for name in arguments):
        used = [places[name] for name in arguments]
        if sampled and max(used) < len(names):
            return sampled.quantity(np.array([named(member) for member in sampled.members[:, used]]))
        mean, cov, lower, upper = mean[used], cov[np.ix_(used, used)], lower[used], upper[used]
    elif len(arguments) == 1 and arguments[0] in others:
        mean, std, lower, upper = np.array(others[arguments[0]])[:, None]
        cov = std[None] ** 2
    elif len(arguments) == 1 and arguments[0] in ("theta", "θ", "th", "p", "params", "parameters"):
        if sampled:
            return sampled.quantity(np.array([whole(member) for member in sampled.members.copy()]))
        return _range(whole, mean, cov, lower, upper)
    else:
        alone = [name for name in others if name not in places]
        raise ValueError(
            f"the function's arguments ({', '.join(arguments)}) must be among the parameters "
            f"({', '.join(list(places)[: min(len(names), 20)])}) and diffusion, or be theta, the vector of them all"
            + (f", or be one of {', '.join(alone)} alone" if alone else "")
        )
    return _range(named, mean, cov, lower, upper)


def _number(value: Any) -> float:
    if math.prod(np.shape(value)) != 1:
        raise ValueError(f"the function must return one number, but gave the shape {tuple(np.shape(value))}")
    return float(value.item() if hasattr(value, "item") else value)


@np.errstate(all="ignore")
def _range(fn: Function, mean: np.ndarray, cov: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Quantity:
    value, std = fn(mean.copy()), np.sqrt(cov.diagonal())

    def defined(point: np.ndarray) -> float:
        try:
            return fn(point)
        except (ValueError, ArithmeticError):  # as math.log raises outside its domain
            return math.nan

    def gradient(point: np.ndarray) -> np.ndarray:
        sizes = np.maximum(1e-5 * np.where(np.isfinite(std), std, 1.0), 1e-10 * abs(point)) + 1e-300
        steps = np.diag((point + sizes) - point)
        rises = [defined(point + step) - defined(point - step) for step in steps]
        return np.nan_to_num(rises / (2 * steps.diagonal()), posinf=0.0, neginf=0.0)

    slope, known = gradient(mean), np.isfinite(std)
    unknown_matters = not known.all() and defined(mean + ~known) != value
    if not math.isfinite(value) or unknown_matters:
        return Quantity(value, math.inf, -math.inf, math.inf)
    std = np.where(known & (std > 0), std, 0.0)
    correlation = np.nan_to_num(np.where(np.outer(std, std) > 0, cov / np.outer(std, std), 0.0))
    error = math.sqrt(max((slope * std) @ correlation @ (slope * std), 0.0))
    below, above = (np.clip(np.nan_to_num(side), 0, _FAR * std) for side in (mean - lower, upper - mean))

    def placed(z: np.ndarray) -> np.ndarray:
        """Return θ for a point of the unit ellipsoid, whose ends on each axis are those of the intervals."""
        return mean + z * np.where(z < 0, below, above)

    # Start from the best end of any one parameter, then turn towards the steepest change. Turning can fail where
    # intervals are lopsided, so each parameter is also moved alone, as far as its correlations let it.
    alone = np.diag(np.linalg.pinv(correlation, hermitian=True).diagonal().clip(min=1) ** -0.5)
    alone *= np.linalg.matrix_rank(correlation, hermitian=True) == np.count_nonzero(std)
    rows = [*correlation[std > 0], *alone[(std > 0) & (np.count_nonzero(std) > 1)]]
    starts, ends = [side * row for row in rows for side in (-1, 1)] or [0 * mean], []
    for sign in (-1, 1):
        z = best = max(starts, key=lambda z: np.nan_to_num(sign * defined(placed(z)), nan=-math.inf))
        for _ in range(_ROUNDS if len(starts) > 2 else 0):
            pull = sign * gradient(placed(z)) * np.where(z < 0, below, above)
            size = pull @ correlation @ pull
            z, before = correlation @ pull / math.sqrt(size) if size > 0 else z, z
            best = z if sign * defined(placed(z)) > sign * defined(placed(best)) else best
            if abs(z - before).max() < 1e-7:
                break
        ends.append(best)
    # The way to each end may pass a peak or a pole, or leave the function's domain.
    seen = [value]
    for z in [*ends, *(-z for z in ends)]:
        seen += _along(lambda share, z=z: defined(placed(share * z)))  # type: ignore[misc]
    low, high = (
        math.copysign(math.inf, end) if abs(end - value) > 1e12 * (error + abs(value)) > 0 else end
        for end in (min(seen), max(seen))
    )
    return Quantity(value, error, low, high)


def _along(fn: Callable[[float], float]) -> list[float]:
    """Return values of ``fn`` from 0 to 1, among them those next to its largest jump or the edge of its domain."""
    shares = np.linspace(0, 1, _POINTS)
    values = np.array([fn(share) for share in shares])
    seen, jumps = values.tolist(), np.diff(values)
    if np.isfinite(jumps).all() and ((jumps >= 0).all() or (jumps <= 0).all()):
        return seen
    worst = int(np.nan_to_num(abs(jumps), nan=math.inf).argmax())
    (near, far), (inner, outer) = shares[worst : worst + 2], values[worst : worst + 2]
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        seen.append(found := fn(middle))
        # Keep the half that holds the edge, the change of sign, or else the larger values.
        if math.isnan(outer) or math.isnan(found):
            outward = not math.isnan(found)
        else:
            outward = found * inner > 0 if inner * outer < 0 else abs(outer) > abs(inner)
        near, inner, far, outer = (middle, found, far, outer) if outward else (near, inner, middle, found)
    return [value for value in seen if not math.isnan(value)]
