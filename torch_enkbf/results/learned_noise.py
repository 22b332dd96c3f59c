"""From the noise's sums to a diffusion with intervals."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.models.base import Model
from torch_enkbf.noise import Polynomial, Shape
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import array
from torch_enkbf.sums.diagnosis import Detail, Diagnosis, Quantity
from torch_enkbf.sums.running import BLOCKS
from torch_enkbf.updates.noise_sums import NoiseState, NoiseSums

_LEAST_BLOCKS = 64
_EXCESS = 0.05
_DISAGREE = 0.01  # the p-value below which a shorter block is taken to be biased


class LearnedNoise(NamedTuple):
    """One stream's diffusion.

    Attributes:
        anchor: The state about which the shape's features are taken.
        mean: Their coefficients, ``(d, k)``.
        cov: ``(d, k, k)``.
        dof: The degrees of freedom of ``cov``.
        known: Which coordinates have a fit, ``(d,)``. The others have the constant diffusion, and no band.
        constant: The mean diffusion, ``(d, d)``.
        states: Some of the data, ``(n, d)``.
        notes: Warnings, such as why a coordinate has no fit.
    """

    shape: Shape
    anchor: Tensor
    mean: Tensor
    cov: Tensor
    dof: float
    known: Tensor
    constant: Tensor
    states: Tensor
    notes: tuple[str, ...] = ()

    @classmethod
    def flat(cls, diffusion: Tensor, error: float) -> "LearnedNoise":
        """Return a constant ``diffusion`` with that relative standard error."""
        mean = linalg.diagonal(diffusion)[:, None]
        known = (mean[:, 0] > 0) & math.isfinite(error)
        cov = (mean[..., None] * min(error, 1e3)) ** 2
        return cls(Polynomial(0), mean[:, 0] * 0, mean, cov, math.inf, known, diffusion, mean.T[:0])

    def _reach(self, level: float) -> float:
        from scipy.special import stdtrit

        return float(stdtrit(min(self.dof, 1e12), (1 + level) / 2))

    def _sum(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the weighted sum of the features at ``x (..., d)``, its errors ``(..., d, k)``, and their norm."""
        features = self.shape._anchored(x, self.anchor)
        errors = (features[..., None, :] @ linalg.root(self.cov))[..., 0, :]
        total = (features * self.mean).sum(-1)
        return total, errors, errors.norm(dim=-1).maximum(1e-15 * total.abs()).clamp(min=1e-300)

    def at(self, x: Tensor) -> Tensor:
        """Return each coordinate's diffusion at ``x (..., d)``.

        A sum of features may dip below 0 within its error, so its law is cut off there, and this is the mean.
        """
        total, _, std = self._sum(x)
        if self.shape._logarithmic:
            value = total.clamp(-600, 600).exp()
        else:
            ratio = (total / std).clamp(min=-1e3)
            value = std * (
                ratio + math.sqrt(2 / math.pi) / torch.special.erfcx(-ratio.clamp(max=20) / math.sqrt(2))
            )
        return torch.where(self.known, value, linalg.diagonal(self.constant))

    def loudness(self, x: Tensor, floored: bool = False) -> Tensor:
        """Return the noise's deviation at ``x`` over its mean; if ``floored``, no less than anywhere in the data."""
        value = self.at(x)
        if floored and len(self.states):
            value = value.maximum(self.at(self.states).amin(0))
        return (value / linalg.diagonal(self.constant)).nan_to_num(1.0).clamp(min=1e-24).sqrt()

    def rate(self) -> float:
        """Return how fast the noise changes its own strength: the square of the slope of its deviation."""
        slopes = self.at(self.states).sqrt().var(0, correction=0) / self.states.var(0, correction=0)
        return float(slopes.nan_to_num(0.0, 0.0).max())

    def reflected(self, x: Tensor) -> Tensor:
        """Under a power law, return states on the data's side of zero, which only a finite step can cross."""
        if not self.shape._logarithmic:
            return x
        return torch.where(self.known & (x * self.states.median(0).values < 0), -x, x)

    def relative_errors(self, x: Tensor) -> Tensor:
        """Return the independent standard errors of log Γ at ``x (..., d)``, ``(..., d, k)``."""
        errors = self._sum(x)[1]
        return errors if self.shape._logarithmic else errors / self.at(x)[..., None]

    def band(self, x: Tensor, level: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``at(x)``, and the ends of its pointwise band."""
        (total, _, std), mean = self._sum(x), self.at(x)
        reach = self._reach(level) * std
        if self.shape._logarithmic:
            lower, upper = (total - reach).exp(), (total + reach).exp()
        else:
            lower, upper = (total - reach).maximum(mean * (1 - level) / 2), mean + reach
        return mean, torch.where(self.known, lower, 0.0), torch.where(self.known, upper, torch.inf)

    def quantities(self) -> dict[str, Quantity]:
        """Return the parameters in the user's terms. In several dimensions their names begin ``x0:``, ``x1:``, ..."""
        frame, mean, root = self.shape._frame(self.anchor), self.mean, linalg.root(self.cov)
        if frame is not None:
            mean, root = (frame @ mean[..., None])[..., 0], frame @ root
        std = root.norm(dim=-1)
        rows = torch.stack([mean, std, mean - self._reach(0.95) * std, mean + self._reach(0.95) * std], -1)
        if self.shape._logarithmic:
            rows[:, 0] = rows[:, 0].exp()
            rows[:, 0, 1] = rows[:, 0, 0] * std[:, 0]
        rows[~self.known] = rows.new_tensor([math.nan, math.inf, -math.inf, math.inf])
        return {
            f"x{a}:{name}" if len(rows) > 1 else name: Quantity(*row)
            for a, own in enumerate(rows.tolist())
            for name, row in zip(self.shape.names, own, strict=True)
        }


@dataclass(frozen=True, kw_only=True)
class NoiseDetail(Detail):
    """What a learned diffusion adds to a diagnosis: its parameters, and itself on its way to the pictures."""

    noise: dict[str, Quantity]
    learned: LearnedNoise | None


def take_learned(found: Diagnosis) -> LearnedNoise | None:
    """Take any learned diffusion out of a diagnosis, which must pickle though a user's shape may not."""
    if (detail := found.detail(NoiseDetail)) is None:
        return None
    found.put(NoiseDetail(noise=detail.noise, learned=None))
    return detail.learned


@torch.no_grad()
def learn(
    sums: NoiseSums,
    state: NoiseState,
    drifts: tuple[Model, Tensor],
    points: Tensor,
    constant: Tensor,
    lag: float,
) -> LearnedNoise:
    """Fit one stream's diffusion.

    Args:
        drifts: A model of the drift, with its parameters and then those moved by each independent error.
        points: Some of the stream's points.
        lag: The time scale below which the drift's method distrusts the data.
    """
    shape, dim, count = sums.shape, len(constant), len(sums.shape.names)
    mean, cov, known = np.zeros((dim, count)), np.zeros((dim, count, count)), np.zeros(dim, bool)
    first, notes, dof = state.coordinates["0"], [], 1.0
    anchor = constant.new_zeros(dim) if state.origin is None else state.origin[0, :dim]
    tally = array(first.tally[0])
    if levels := int((tally[:, BLOCKS] >= _LEAST_BLOCKS).sum()):
        # The drift's own diffusion is measured over the shortest blocks that are no shorter than its lag.
        step = max(float(first.products[0, 0, :, -1, -1].sum()), 1e-300) / tally[0, BLOCKS]
        levels = min(levels, 1 + (max(math.ceil(math.log2(lag / step) - 0.1), 1) if lag > 0 else 0))
        residuals, missed = map(array, sums.residuals(state, *drifts, points))
        features = array(shape._anchored(points[:, :dim], anchor))
        for a, totals in enumerate(state.coordinates.values()):
            products = array(totals.products[0, :levels, : sums.sums.used(totals)])
            if not (constant[a, a] > 0 and products[0, :, -1, -1].any() and np.isfinite(products).all()):
                continue
            shares = products[0, :, -1, -1] / products[0, :, -1, -1].sum()
            dof = max(1 / float(shares @ shares) - 1, 1.0)
            subject = f"The diffusion of x{a}" if dim > 1 else "The diffusion"
            if objection := shape._objection(products[0, :, :-1, 2 * sums.size**2 : -1].sum(0)):
                notes.append(f"{subject} is taken as constant: {objection}.")
                continue
            # A drift f that is left in the residuals adds 3f²h to the diffusion over blocks of length h.
            if (excess := 3 * missed[a] * step * 2 ** (levels - 1) / float(constant[a, a])) > _EXCESS:
                notes.append(
                    f"{subject} may be up to {excess:.0%} too high, as it holds a part of the drift: "
                    "use a smaller model that is linear in its parameters, or sample faster."
                )
            with np.errstate(all="ignore"):
                fits = _fits(shape, products[:, :, :-1, :-1], shares, residuals[:, a], clean=lag == 0)
                if not shape._logarithmic and points[:, a].min() < 0 < points[:, a].max():
                    fits = fits[:, :1]  # weights that are powers of |x| would let a few samples near 0 decide
                if (best := _best(shape, fits, features[:, a], dof)) is not None:
                    mean[a], cov[a], known[a] = best[0], best[1:].T @ best[1:], True
    fitted = torch.from_numpy(known).to(constant.device)
    return LearnedNoise(
        shape,
        anchor,
        constant.new_tensor(mean),
        constant.new_tensor(cov),
        dof,
        fitted,
        constant,
        points[:, :dim],
        tuple(notes),
    )


def _fits(
    shape: Shape, products: np.ndarray, shares: np.ndarray, residuals: np.ndarray, clean: bool
) -> np.ndarray:
    """Return ``(blocks, solutions, 1 + errors, k)``: each solution, then its independent errors.

    Those come from leaving out each segment in turn (the jackknife), and from the errors of the drift. The blocks
    grow in length. If the data may be ``clean``, the first are single steps with q = rₙ², which is less noisy.
    """
    size = residuals.shape[1] ** 2
    own, neighbours, gram = np.split(products, [size, 2 * size], -1)
    local = own + 2 * neighbours
    if clean:
        local, gram = np.concatenate([own[:1], local]), np.concatenate([gram[:1], gram])
    forms = residuals[0, :, None] * residuals[:, None]
    forms = (forms + forms.swapaxes(1, 2) - forms[0]).reshape(len(residuals), size)  # v ⊗ v, to first order
    scores = local @ forms[0]
    score, whole = scores.sum(1, keepdims=True), gram.sum(1, keepdims=True)
    moved = (local.sum(1) @ forms[1:].T).swapaxes(1, 2)
    solved = shape._solve(
        np.concatenate([whole, whole - gram, whole.repeat(len(forms) - 1, 1)], 1),
        np.concatenate([score, score - scores, moved], 1),
    ).swapaxes(1, 2)
    solved[:, :, 1:] -= solved[:, :, :1]
    solved[:, :, 1 : len(shares) + 1] *= np.sqrt(1 - shares)[:, None]
    return solved


def _log_spread(shape: Shape, fits: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Return the logarithm of each fit's generalised variance; infinity where it has failed."""
    errors = fits[..., 1:, :]
    if shape._logarithmic:
        spread = np.linalg.slogdet(errors.swapaxes(-1, -2) @ errors)[1]
    else:
        # Steep weights can pin Γ at x = 0 and lose it elsewhere, which a determinant would take for precision.
        variances = np.square(errors @ features[features.any(1)].T).sum(-2)
        spread = fits.shape[-1] * np.log(variances).mean(-1)
    return np.where(np.isfinite(spread), spread, np.inf)


def _differ(fine: np.ndarray, coarse: np.ndarray, dof: float, risk: float) -> bool:
    """Whether two estimates of one number, each followed by its errors, differ by more than those allow."""
    from scipy.special import stdtrit

    gap = fine - coarse
    return bool(abs(gap[0]) > -stdtrit(dof, risk / 2) * np.linalg.norm(gap[1:]))


def _best(shape: Shape, fits: np.ndarray, features: np.ndarray, dof: float) -> np.ndarray | None:
    """Return a precise fit that agrees with those of all longer blocks, if any has succeeded.

    A fast scale changes the diffusion everywhere, so they are compared at the mean of the data's ``features``.
    """
    spread = np.where(shape._eligible(fits[:, :, 0]), _log_spread(shape, fits, features), np.inf)
    solution, values, shortest = spread.argmin(1), fits @ features.mean(0), 0
    for fine in range(len(fits) - 1):
        longer = list(enumerate(solution))[fine + 1 :]
        if any(_differ(values[fine, s], values[c, s], dof, _DISAGREE / len(longer)) for c, s in longer):
            # The block after a biased one may hold a bias too small to be seen.
            shortest = min(fine + 2, len(fits) - 1)
    # The least measured spread is too low by chance, so it only rules out fits that are clearly worse. Of the
    # others, theory favours the shortest blocks and, for a power law, the steepest weights.
    close = spread[shortest:] < spread[shortest:].min() + 2.5 * math.sqrt(2 * fits.shape[-1] / dof)
    block = shortest + int(close.any(1).argmax())
    if not close.any():
        return None
    return fits[block, close[block - shortest]][-1] if shape._logarithmic else fits[block, solution[block]]
