"""Undoing the trapezoid rule for a drift that is linear in x. ``coarse_steps.py`` decides when to.

With an even step h, the rule fits Ã = (2/h)·tanh(Ah/2) exactly, in place of A. With Z = Ãh/2,

    A = Ã·artanh(Z)/Z = Ã·½∫(I − sZ)⁻¹ds, over s from −1 to 1.

The integral needs no eigenvectors, so it holds, with its derivatives, where eigenvalues coincide.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import at_origin
from torch_enkbf.methods.auto.choice import noise_level, partner
from torch_enkbf.methods.auto.detail import LadderDetail, scales_of
from torch_enkbf.models.base import LinearModel
from torch_enkbf.models.design import affine_parts
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.state import map_tensors
from torch_enkbf.sums.diagnosis import UNSETTLED, Diagnosis
from torch_enkbf.sums.likelihood import COLLINEAR, Likelihood, Parametrisation, raw_diffusion
from torch_enkbf.sums.running import SPAN, Sums, Totals
from torch_enkbf.updates import posterior


class _Limits(NamedTuple):
    """The thresholds of the coarse step."""

    # When to correct, and when to warn.
    negligible_bias: float = 0.02  # in standard errors: the least that is worth removing
    harmful_bias: float = 0.5  # and the least that is worth a warning
    coarse: float = 0.07  # the rate·step from which the bias is removed however large the error is
    mended_share: float = 0.75  # the least share of the third-order term of uneven steps that is removed
    long_ladder: int = 9  # so many usable rungs reach a delay of 64 steps, which bounds the bias by 2·10⁻⁵
    rate_times_delay: float = 1.6  # at most, for the longest usable delay
    most_decay: float = 3.0  # the e-folds between two rungs that can still be measured

    # What one step can show.
    least_factor: float = 0.5  # in standard errors: a mode that keeps less over a step is lost
    least_samples: float = 4.0  # that error is taken from no fewer
    most_turn: float = 2.7  # radians in one step; nearer to π, an oscillation cannot be told from its alias

    # The weights of known matrices.
    newton_steps: int = 12
    converged: float = 1e-9  # the relative move at which Newton's method stops
    solved: float = 1e-6  # and that beyond which it has failed
    most_growth: float = 30.0  # times the largest fitted weight; beyond this, one is on its way to infinity
    contradicted: float = 0.003  # the p-value below which the data contradict the matrices


LIMITS = _Limits()

# The trapezoid rule in u = artanh s converges exponentially, however near to 1 an eigenvalue of Z lies.
_NODES = np.tanh(np.arange(-40, 41) / 4)
_WEIGHTS = (1 - _NODES**2) / (1 - _NODES**2).sum()
_CONTRADICTED = (
    "From one sample to the next the data do not follow the model's matrices: either those are wrong, or a fast "
    "scale is about as long as the step. Compare with Linear (--model linear), or use Delayed with a lag of one step."
)


class Exact(NamedTuple):
    """The corrected ``mean (batch, p)``, its ``jacobian`` in the fitted one, and Z ``(batch, d, d)``."""

    mean: Tensor
    jacobian: Tensor
    half_step: Tensor


class StepCorrection:
    """The correction for one model that is linear in x.

    Attributes:
        slopes: The derivative of its features in x, ``(k, d)``, if they are shared; otherwise None.
        turning: Their derivative in time, ``(k, k)``, as a combination of themselves.
        fastest_wave: The highest angular frequency of its waves, or 0.
    """

    def __init__(self, model: LinearModel, sums: Sums) -> None:
        self._sums, self._linear = sums, model
        self.slopes: Tensor | None = None
        if model.shared:
            x = torch.eye(model.dim + 1, model.dim, dtype=torch.float64, device="cpu")
            features = model.features(*at_origin(x, model.needs))
            self.slopes, self.turning = (features[:-1] - features[-1]).T, model._structure.turning()
        self.fastest_wave = max(model._structure.forcing.frequencies, default=0.0)

    def _free(self, fitted: Tensor, steps: np.ndarray, step: float) -> Exact:
        """Return the exact coefficients of shared features."""
        assert self.slopes is not None
        turning, waves = self.turning, len(self.turning) - self._sums.layout.waves
        seen = turning - step**2 / 12 * turning @ turning @ turning  # tanh, for powers up to the fourth
        seen[waves:] = np.tan(turning[waves:] * step / 2) * 2 / step
        parts = self.slopes.to(fitted), fitted.new_tensor(seen), fitted.new_tensor(steps)[:, None, None]
        return _free_coefficients(fitted.unflatten(1, (len(turning), -1)), *parts)

    def apply(
        self,
        found: Likelihood,
        state: Totals,
        form: Parametrisation,
        streams: np.ndarray,
        steps: np.ndarray,
        step: float,
    ) -> tuple[Likelihood, np.ndarray]:
        """Correct ``streams`` by the delta method. Return the result, and for which of them that worked."""
        precision, shift = found.precision[streams], found.shift[streams]
        mean, cov = linalg.solve(precision, shift[..., None])[..., 0], linalg.inverse(precision)
        if self.slopes is not None:
            exact, measured = self._free(mean, steps, step), found.diffusion[streams]
        else:
            own = (
                state
                if len(streams) == len(found.shift)
                else map_tensors(state, lambda tensor: tensor[streams])
            )
            diagnoses = [found.diagnoses[stream] for stream in streams]
            scaled = _scaled_fit(self._linear, self._sums, own, mean, diagnoses, step)
            if scaled is None:
                return found, np.zeros(len(streams), bool)
            exact, measured, contradict = scaled
            for stream in streams[contradict]:
                found.diagnoses[stream].notes += (_CONTRADICTED,)
        worked = exact.mean.isfinite().all(1) & exact.jacobian.isfinite().flatten(1).all(1)
        streams, (new, jacobian, half_step) = streams[array(worked)], (part[worked] for part in exact)
        mean, cov = mean[worked], cov[worked]
        new_cov = linalg.symmetric(jacobian @ cov @ jacobian.mT)

        frame = None if form.frame is None else form.frame[streams]
        move_scales(
            found, streams, posterior.Coordinates(frame, None, form.order), (mean, cov), (new, new_cov)
        )
        at, diffusion, precision = (
            (torch.from_numpy(streams).to(new.device),),
            found.diffusion,
            linalg.inverse(new_cov),
        )
        shift = found.shift.index_put(at, (precision @ new[..., None])[..., 0])
        precision = found.precision.index_put(at, precision)
        if self._sums.diffusion is None:
            diffusion = diffusion.index_put(at, _exact_diffusion(measured[worked], half_step))
        return replace(found, diffusion=diffusion, precision=precision, shift=shift), array(worked)


@torch.no_grad()
def move_scales(
    found: Likelihood,
    streams: np.ndarray,
    coordinates: posterior.Coordinates,
    before: tuple[Tensor, Tensor],
    after: tuple[Tensor, Tensor],
) -> None:
    """Shift and stretch each rung's estimate as the chosen one was."""
    diagnoses: list[Diagnosis] = [found.diagnoses[stream] for stream in streams]
    if not diagnoses or scales_of(diagnoses[0]) is None:
        return
    (old, old_variance), (new, new_variance) = (
        (
            coordinates.forward(mean[..., None])[..., 0].cpu(),
            linalg.diagonal(coordinates.forward(coordinates.forward(cov).mT)).cpu(),
        )
        for mean, cov in (before, after)
    )
    stretch = (new_variance / old_variance).sqrt().nan_to_num(1.0, 1.0)
    for diagnosis, was, now, factor in zip(diagnoses, old, new, stretch, strict=True):
        scales = scales_of(diagnosis)
        assert scales is not None
        moved = scales._replace(mean=now + factor * (scales.mean - was), std=factor * scales.std)
        diagnosis.put(LadderDetail(moved))


def _resolvents(half_step: Tensor) -> Tensor:
    """Return (I − sZ)⁻¹ at each node, ``(batch, nodes, k, k)``."""
    nodes = half_step.new_tensor(_NODES)[:, None, None]
    return torch.linalg.inv_ex(linalg.identity(half_step) - nodes * half_step[:, None])[0]


def usable_step(eigenvalues: np.ndarray, step: np.ndarray, samples: float) -> np.ndarray:
    """Return each stream's step, shortened where the eigenvalues ``(batch, d)`` of Ã fit no A.

    That is so if the factor φ = exp(λh) by which a mode decays in one step is negative, or lost in its error of
    about 1/√samples. The shorter step puts |φ| at half that error, so the rate is finite and its interval is not.
    """
    least, z = LIMITS.least_factor / np.sqrt(samples), eigenvalues * step[:, None] / 2
    ahead, behind = np.abs(1 + z), np.abs(1 - z)
    unseen = np.minimum(ahead, behind) < least * np.maximum(ahead, behind)
    unseen |= np.abs(np.angle((1 + z) * np.conj(1 - z))) > LIMITS.most_turn
    return step / np.maximum((np.abs(z) * unseen).max(1) * (1 + least) / (1 - least), 1.0)


def _free_coefficients(fitted: Tensor, slopes: Tensor, turning: Tensor, step: Tensor) -> Exact:
    """Correct the coefficients C ``(batch, k, d)`` of shared features φ, which obey φ′ = (ECᵀ + D)φ.

    Args:
        slopes: E ``(k, d)``, the features' derivative in x.
        turning: D ``(k, k)``, their derivative in time, as the trapezoid rule sees it.
        step: ``(batch, 1, 1)``.
    """
    half_step, weights = fitted.mT @ slopes * (step / 2), fitted.new_tensor(_WEIGHTS)
    right, left = _resolvents((slopes @ fitted.mT + turning) * (step / 2)), _resolvents(half_step)
    mean = torch.einsum("s,bsji->bij", weights, right) @ fitted
    jacobian = torch.einsum("bsji,bsac->biajc", right * weights[:, None, None], left)
    return Exact(mean.flatten(1), jacobian.flatten(1, 2).flatten(2), half_step)


def _exact_diffusion(measured: Tensor, half_step: Tensor) -> Tensor:
    """Return Γ from the trapezoid rule's. Both give the same steady covariance Σ, as −(AΣ + ΣAᵀ)."""
    resolvents, weights = _resolvents(half_step), measured.new_tensor(_WEIGHTS)
    exact = torch.einsum("s,bsij->bij", weights, resolvents @ measured[:, None] @ resolvents.flip(1).mT)
    sound = linalg.is_positive(exact + torch.diag_embed(linalg.is_empty(measured)))
    return torch.where(sound[:, None, None], linalg.symmetric(exact), measured)


# Where the drift is made of known matrices, as in ``ScaledLinear``.


class _ScaledFit(NamedTuple):
    """The ``exact`` weights, the trapezoid rule's ``diffusion``, and the streams whose data ``contradict`` them."""

    exact: Exact
    diffusion: Tensor
    contradict: np.ndarray


def _rungs(found: Diagnosis) -> tuple[int, int]:
    """Return the two rungs that were pooled. Without a ladder, the sums are those of ``Delayed``."""
    if (scales := scales_of(found)) is None:
        return 1, 1
    return scales.chosen, partner(scales.chosen, found.status == UNSETTLED)


def _scaled_fit(
    model: LinearModel, sums: Sums, state: Totals, fitted: Tensor, diagnoses: list[Diagnosis], step: float
) -> _ScaledFit | None:
    """Correct the ``fitted`` weights, or return None if the sums do not hold what that needs."""
    layout, affine = sums.layout, affine_parts(model)
    if affine is None or affine[1].any() or not layout.crossed:
        return None
    rows, known = affine[0].to(fitted).tensor_split([layout.rows])
    matrices, streams = rows.unflatten(0, (layout.dim, -1)).transpose(0, 1), np.arange(len(fitted))
    rungs = np.array([_rungs(each) for each in diagnoses])
    level = np.minimum(noise_level(rungs[:, 1], sums.finest_level(state)), sums.levels - 1)
    raw = raw_diffusion(sums, state, level)

    # The features are the state times these rows, so sums of the features give sums of the state.
    white = linalg.kron(linalg.whitener(raw), linalg.identity(fitted.new_empty(layout.width)))
    gram = (white @ rows).mT @ white @ rows
    whole = not (linalg.inflation(gram) > COLLINEAR).any()
    if len(known) and not whole:  # the known matrix acts on coordinates that the features leave out
        return None
    known, unmix = known if len(known) else 0 * matrices[0], linalg.solve(gram, (white @ rows).mT @ white)
    segments = unmix[:, None] @ state.products[streams[:, None], rungs, : sums.used(state)].sum(1)
    products = segments.sum(1)[..., : layout.rows] @ unmix.mT
    tests = (layout.weight(raw)[:, None] @ matrices @ products[:, None]).flatten(2)
    tests = linalg.solve(tests @ matrices.flatten(1).T, tests).unflatten(2, matrices.shape[1:])
    exact = _scaled_matrices(fitted, matrices, known, tests, step)

    drift = (exact.half_step * (2 / step) - known) @ unmix
    residual, diffusion = torch.cat([-drift, linalg.identity(raw).expand_as(raw)], 2), raw
    if sums.diffusion is None:
        time = state.tally[streams, level, SPAN, None, None]
        measured = linalg.symmetric(residual @ state.noise[streams, level] @ residual.mT) / time
        diffusion = torch.where(linalg.is_positive(measured)[:, None, None], measured, raw)
    moments = (
        linalg.whitener(products)[:, None] @ segments @ (linalg.whitener(diffusion) @ residual).mT[:, None]
    )
    contradict = _p_value(array(moments.flatten(2)), layout.width) < LIMITS.contradicted
    return _ScaledFit(exact, diffusion, contradict & (rungs[:, 0] == 0) & whole)


def _scaled_matrices(fitted: Tensor, matrices: Tensor, known: Tensor, tests: Tensor, step: float) -> Exact:
    """Correct the weights θ ``(batch, p)`` in A = Σθₖ·``matrices``ₖ + ``known``, by Newton's method.

    Ã need not be of that form. The fit is its projection: Σ ``tests``ₖ : (Ã − known) is the fitted θₖ, for
    ``tests (batch, p, d, d)``. A stream for which no θ gives that fit gets NaN.
    """
    dim = len(known)

    def expand(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the fit that θ would give, its derivative, and Z."""
        matrix = (torch.einsum("bk,kij->bij", theta, matrices) + known)[:, None]
        matrix, direction = torch.broadcast_tensors(matrix, matrices)
        # The exponential of [[A, E], [0, A]] holds that of A and its derivative along E.
        blocks = torch.cat([torch.cat([matrix, direction], -1), torch.cat([0 * matrix, matrix], -1)], -2)
        transition, change = torch.linalg.matrix_exp(blocks * step)[..., :dim, :].split(dim, -1)
        inverse = torch.linalg.inv_ex(transition + linalg.identity(known))[0]
        half_step = linalg.identity(known) - 2 * inverse[:, 0]
        slope = torch.einsum("bkij,blij->bkl", tests, inverse @ change @ inverse) * (4 / step)
        return torch.einsum("bkij,bij->bk", tests, half_step * (2 / step) - known), slope, half_step

    def newton(theta: Tensor) -> Tensor:
        fit, slope, _ = expand(theta)
        return torch.linalg.solve_ex(slope.detach(), fitted - fit)[0]

    with torch.no_grad():
        theta, moving = fitted.clone(), torch.ones_like(fitted[:, :1], dtype=torch.bool)
        largest = LIMITS.most_growth * fitted.abs().amax(1, keepdim=True)
        for _ in range(LIMITS.newton_steps):
            move = newton(theta).nan_to_num(0.0, 0.0, 0.0) * moving
            theta = (theta + move).clamp(-largest, largest)
            moving = moving & (move.abs() > LIMITS.converged * theta.abs()).any(1, keepdim=True)
            if not moving.any():
                break
        failed = moving | ~(newton(theta).abs() <= LIMITS.solved * theta.abs()).all(1, keepdim=True)
        theta = torch.where(failed, fitted, theta)
    theta = theta + newton(theta) * ~failed  # a last step of length 0 carries the gradient
    _, slope, half_step = expand(theta)
    return Exact(torch.where(failed, torch.nan, theta), torch.linalg.inv_ex(slope)[0], half_step)


def _p_value(moments: np.ndarray, fitted: int) -> np.ndarray:
    """Test that whitened products of state and residual ``(batch, segments, d²)`` sum to 0 (Sargan's test).

    A fast scale near the step can bias the weights by less than any longer delay would show. It also turns the
    fitted matrix out of the model's form, which this sees.
    """
    from scipy.special import fdtrc

    _, segments, count = moments.shape
    if count <= fitted or segments < 2:
        return np.ones(len(moments))
    variance = np.maximum(segments * moments.var(1, ddof=1).mean(1), 1e-200)
    return fdtrc(
        count - fitted, count * (segments - 1), np.square(moments.sum(1)).sum(1) / variance / (count - fitted)
    )
