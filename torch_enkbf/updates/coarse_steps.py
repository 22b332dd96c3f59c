"""What a long step does to a fit by the trapezoid rule: a bias of (rate·step)²/12.

This decides whether it matters. If so, ``step_correction.py`` removes it from a drift that is linear in x. For other
drifts, and for steps too uneven, the estimate warns.
"""

import math

import numpy as np
import torch

from torch_enkbf.methods.auto.detail import scales_of
from torch_enkbf.models.base import Model, as_linear
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import array
from torch_enkbf.sums.diagnosis import WARMING_UP, Diagnosis
from torch_enkbf.sums.likelihood import Likelihood, Parametrisation
from torch_enkbf.sums.running import BLOCKS, COVERED, Sums, Totals
from torch_enkbf.updates import posterior
from torch_enkbf.updates.detail import StepDetail
from torch_enkbf.updates.step_correction import LIMITS, StepCorrection, usable_step

_TOO_LONG = (
    "The step between samples is long against the relaxation time, which biases this model's estimate: sample "
    "faster, or use EnKBF with OrnsteinUhlenbeck or Linear (--model ou or linear), which is exact at any even step."
)
_TOO_UNEVEN = (
    "The steps between samples are both long against the relaxation time and uneven, which biases the estimate: "
    "set max_gap (--max-gap) to leave out the longest."
)


class CoarseSteps:
    """Corrects the likelihood of a method that uses the trapezoid rule."""

    def __init__(self, model: Model, sums: Sums, corrects: bool = True) -> None:
        linear = as_linear(model) if corrects and model._structure.linear_in_x else None
        self._sums, self._correction = sums, None if linear is None else StepCorrection(linear, sums)

    @property
    def corrects(self) -> bool:
        """Whether the model has a correction, rather than a warning alone."""
        return self._correction is not None

    def rates(self, found: Likelihood, state: Totals, form: Parametrisation, step: float) -> np.ndarray:
        """Return each stream's fastest rate."""
        streams = list(range(len(found.diagnoses)))
        if self._correction is None or self._correction.slopes is None:
            return self._drift_rates(found, state, streams, step)
        theta, signal = _rough_estimate(found, streams, form)
        return np.abs(self._eigenvalues(found, state, form, streams, theta, signal, step)).max(1)

    def _may_be_coarse(self, found: Diagnosis) -> bool:
        """A quick test that spares most streams the rest."""
        if (scales := scales_of(found)) is None:
            return found.status != WARMING_UP
        return len(scales.lags) < LIMITS.long_ladder or self._sums.layout.waves > 0

    def _matters(self, coarseness: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Whether a rate·step calls for the correction, or without one for a warning, at ``signal`` errors from 0."""
        bias = coarseness**2 / 12 * signal
        if self._correction is None:
            return bias > LIMITS.harmful_bias
        return (bias > LIMITS.negligible_bias) | (coarseness > LIMITS.coarse)

    def corrected(self, found: Likelihood, state: Totals, form: Parametrisation) -> Likelihood:
        """Return ``found`` without the bias, and note in its diagnoses the record's length and what is left."""
        blocks, time = array(state.tally)[0, 0, [BLOCKS, COVERED]].tolist()
        step, unevenness, runs = _typical_step(state, time)
        if not (step > 0 and time > 0):
            return found
        # Under forgetting, the record that has the same variance.
        record = StepDetail(time * time / state.squared if state.squared > 0 else time, step, max(runs, 1.0))
        for diagnosis in found.diagnoses:
            diagnosis.put(record)
        streams = [stream for stream, each in enumerate(found.diagnoses) if self._may_be_coarse(each)]
        if not streams:
            return found
        theta, signal = _rough_estimate(found, streams, form)
        eigenvalues = self._eigenvalues(found, state, form, streams, theta, signal, step)
        rates, correction = np.abs(eigenvalues).max(1), self._correction
        if correction is not None and correction.slopes is not None:
            rates = np.maximum(rates, correction.fastest_wave)
        # A parameter near 0, such as a rate's logarithm, may be well known all the same.
        if correction is None:
            signal = np.maximum(signal, np.sqrt(rates * record.time / 2))
        bias = (rates * step) ** 2 / 12 * signal
        mended = self._matters(rates * step, signal)
        if not mended.any():
            return found
        mended, decay = mended & (correction is not None), np.zeros(len(streams))
        if correction is not None and correction.slopes is not None:
            # Rounded, so that the step that follows from it is constant for gradients.
            decay = np.round(32 * step * np.maximum(-eigenvalues.real, 0).max(1)) / (32 * step)
        if correction is not None:
            # The third-order term of uneven steps acts on a decay as a shorter step would (a Padé form).
            steps = step / np.sqrt(1 + decay * unevenness / (2 * step**2))
            steps = usable_step(eigenvalues, steps, max(blocks, time / step, LIMITS.least_samples))
            found, mended[mended] = correction.apply(
                found, state, form, np.array(streams)[mended], steps[mended], step
            )
        uneven = (rates**3 - LIMITS.mended_share * np.minimum(decay, rates) ** 3) * unevenness / 24 * signal
        left = np.where(mended, uneven, bias)
        for stream, size, exact in zip(streams, left.tolist(), mended.tolist(), strict=True):
            if size > LIMITS.harmful_bias and found.diagnoses[stream].status != WARMING_UP:
                found.diagnoses[stream].notes += (_TOO_UNEVEN if exact else _TOO_LONG,)
        return found

    def _eigenvalues(
        self,
        found: Likelihood,
        state: Totals,
        form: Parametrisation,
        streams: list[int],
        theta: np.ndarray,
        signal: np.ndarray,
        step: float,
    ) -> np.ndarray:
        """Return those of the fitted matrix, if it is free; otherwise one that stands for the drift as a whole."""
        if self._correction is not None and (slopes := self._correction.slopes) is not None:
            coefficients = theta[:, np.argsort(form.order)].reshape(len(theta), len(slopes), -1)
            matrices = coefficients.swapaxes(1, 2) @ slopes.numpy()
            return matrices[:, 0] if matrices.shape[1] == 1 else np.linalg.eigvals(matrices)
        # The longest usable delay bounds the rate, and often shows at no cost that the bias does not matter.
        ladders = [scales_of(found.diagnoses[stream]) for stream in streams]
        delays = [float(s.lags[-1]) if s and len(s.lags) > 2 else None for s in ladders]
        bound = np.array([math.inf if delay is None else LIMITS.rate_times_delay / delay for delay in delays])
        doubt = self._matters(bound * step, np.maximum(signal, 1))
        rates = np.zeros((len(streams), 1))
        if doubt.any():
            rates[doubt, 0] = self._drift_rates(found, state, np.array(streams)[doubt].tolist(), step)
        return -rates

    @torch.no_grad()
    def _drift_rates(self, found: Likelihood, state: Totals, streams: list[int], step: float) -> np.ndarray:
        """Return how fast the fitted drift forgets its own value, from the G of two rungs."""
        layout, chosen = self._sums.layout, [found.diagnoses[stream] for stream in streams]
        rungs = np.array([scales.chosen if scales else 0 for scales in map(scales_of, chosen)])
        rungs = np.column_stack([rungs, rungs + 1])
        # From the middle of a block to that of its instrument's, which is two blocks older.
        lags = step * np.where(rungs < 2, rungs, 2.0 ** (rungs - 1))
        if self._sums.rungs == 2:
            lags[:, 1] = 2 * max(chosen[0].lag, step)
        rows, weight = np.array(streams)[:, None], layout.weight(found.diffusion[streams])
        times = state.tally[rows, rungs, COVERED].clamp(min=1e-250)[..., None, None]
        both = torch.cat(layout.contract(state.products[rows, rungs].sum(2), weight), -1) / times
        gram, score = linalg.partial_out(both, layout.delayed).split(
            [layout.delayed, both.shape[-1] - layout.width], -1
        )
        drift = linalg.solve(
            gram[:, :1] + 1e-6 * torch.diag_embed(linalg.diagonal(gram[:, :1])), score[:, :1]
        )
        noise = linalg.inverse(layout.noise(found.diffusion[streams]))
        now, later = array(torch.einsum("brac,bca->rb", drift.mT @ gram @ drift, noise))
        kept = np.divide(later, now, out=np.ones_like(now), where=now > 0)
        kept = kept.clip(math.exp(-LIMITS.most_decay), 1)
        return -np.log(kept) / (lags[:, 1] - lags[:, 0])


def _typical_step(state: Totals, time: float) -> tuple[float, float, float]:
    """Return the even step that has the same bias to second order, the third-order term left, and the runs."""
    if state.step_powers is None:  # a state stored without them
        return time / max(state.steps, 1), 0.0, 1.0
    runs, total, second, third, fourth = state.step_powers[0].tolist()
    if not total > 0:
        return 0.0, 0.0, 1.0
    return math.sqrt(third / total), abs(fourth - second / total * third) / total, runs


@torch.no_grad()
def _rough_estimate(
    found: Likelihood, streams: list[int], form: Parametrisation
) -> tuple[np.ndarray, np.ndarray]:
    """Return θ without the prior, and the most standard errors by which a parameter differs from 0."""
    ladders = [scales for stream in streams if (scales := scales_of(found.diagnoses[stream])) is not None]
    if ladders:
        mean, std = np.array([[s.mean.numpy()[s.chosen], s.std.numpy()[s.chosen]] for s in ladders]).swapaxes(
            0, 1
        )
    else:
        solved, cov = posterior.solve(
            found.precision, found.shift, posterior.Coordinates(form.frame, None, form.order)
        )
        mean, std = array(solved[streams]), array(linalg.diagonal(cov)[streams].sqrt())
    mean = np.nan_to_num(mean, posinf=0.0, neginf=0.0)
    return mean, np.divide(np.abs(mean), std, out=np.zeros_like(mean), where=std > 0).max(1)
