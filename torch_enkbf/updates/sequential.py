"""What the rules that step window by window share: turning a method's terms into whitened updates."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.methods.base import ENOUGH_WINDOWS, Scheme, Terms
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.recurrence import recur
from torch_enkbf.sums.diagnosis import SETTLED, WARMING_UP, Diagnosis
from torch_enkbf.sums.likelihood import Variation, as_precise
from torch_enkbf.updates.ensemble import Ensemble
from torch_enkbf.updates.rule import Belief, Rule, RuleState, Setting, piece_size

CALIBRATION = 16  # windows spent on measuring an unknown diffusion, before θ first moves


class Updates(NamedTuple):
    """The w steps of a sequential rule, in units in which the noise has covariance Δt·I.

    Attributes:
        instrument: Γ^(−1/2) W, ``(batch, w, d, p)``.
        regressor: Γ^(−1/2) R, likewise.
        response: Γ^(−1/2) y, ``(batch, w, d)``: the data that pass through the gain.
        direct: ``(batch, w, p)``: the part of the score that does not, namely fine integrals and corrections.
        durations: Δt, ``(w,)``.
        scale: What whitened each coordinate, last of all; it broadcasts to ``(batch, w, d)``.
    """

    instrument: Tensor
    regressor: Tensor
    response: Tensor
    direct: Tensor
    durations: np.ndarray
    scale: Tensor


@dataclass
class SequentialState(RuleState):
    """The number of ``windows`` so far, and decaying totals of their ``time``, ``squares`` and iterated integrals."""

    windows: int = 0
    time: float = 0.0
    squares: Tensor | None = None
    area: Tensor | None = None


Stepped = TypeVar("Stepped", bound=SequentialState)


def running(start: Tensor | None, values: Tensor, decay: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return the decaying totals before and after each of ``values (batch, n, ...)``, and a copy of the last."""
    start = values.new_zeros(len(values), *values.shape[2:]) if start is None else start
    totals = recur(start.flatten(1), decay, values.flatten(2)).unflatten(2, values.shape[2:])
    return totals, totals[:, -1].clone()


class Sequential(Rule[Stepped]):
    """An unknown diffusion is taken as diagonal, and as the quadratic variation of the windows so far."""

    def __init__(self, setting: Setting, name: str) -> None:
        super().__init__(setting)
        if not isinstance(setting.method, Scheme):
            raise ValueError(
                f"{name} steps through the data once, at one scale, so it cannot choose a delay as "
                f"{setting.method} does; give a method such as Subsampled(step) or Delayed(lag)"
            )
        if setting.prior is not None and setting.prior.partial:
            raise ValueError(
                f"{name} needs a prior for every parameter; give a dict with {setting.model.names}"
            )
        self.scheme, self.can_refuse = setting.method, True  # the steps can diverge

    def room(self, state: Stepped, dt: np.ndarray, batch: int) -> int:
        model = self.setting.model
        return min(len(dt), piece_size(batch, model.dim * len(model.names)))

    def decay(self, durations: np.ndarray) -> np.ndarray:
        """Return what is left of old data after each of ``durations``."""
        return np.exp2(-durations / (self.setting.half_life or np.inf))

    def updates(self, state: Stepped, terms: Terms) -> Updates | None:
        """Return the steps that ``terms`` complete."""
        dim, windows = self.setting.model.dim, terms.windows
        instrument, regressor = (
            terms.instrument.unflatten(-1, (dim, -1)),
            terms.regressor.unflatten(-1, (dim, -1)),
        )
        response, durations, slope = terms.response, terms.durations, terms.slope
        grouped = windows if self.scheme._left_point_gain else None
        diffusion, scale, area_rate = self._noise(
            state, terms, terms.ends if grouped is None else grouped.ends
        )
        whitener = None
        if self.setting.diffusion is not None:
            whitener = linalg.whitener(diffusion)
            if dim > 1 and whitener.tril(-1).any():
                instrument, regressor, response = (
                    whitener @ instrument,
                    whitener @ regressor,
                    response @ whitener.T,
                )
            else:
                scale = whitener.diagonal()
        if slope is not None:
            slope = slope.unflatten(-2, (dim, -1))
            if slope.ndim > 3:
                slope = slope * slope.new_tensor(durations)[:, None, None, None]
                slope = slope if grouped is None else grouped.total("slope", slope)

        if grouped is None:
            direct = torch.zeros_like(instrument[:, :, 0])
        else:  # EnKF_2b: the fine integral of W·y, and a gain from the window's left point
            direct = (
                grouped.total("integral", instrument * response[..., None]) * scale.square()[..., None]
            ).sum(2)
            durations, instrument = grouped.durations, grouped.first("instrument", instrument)
            regressor = instrument * instrument.new_tensor(durations)[:, None, None]
            response = torch.zeros_like(instrument[..., 0])
        if len(durations) == 0:
            return None
        if slope is not None:
            weight = torch.diag_embed(scale.square()) if whitener is None else whitener.T @ whitener
            excess = torch.einsum(
                "...aic,...ca->...i", slope, self.scheme._excess(diffusion, area_rate) @ weight
            )
            direct = (
                direct - (excess if slope.ndim > 3 else excess * direct.new_tensor(durations)[:, None]) / 2
            )
        return Updates(
            instrument * scale[..., None],
            regressor * scale[..., None],
            response * scale,
            direct,
            durations,
            scale,
        )

    def _noise(self, state: Stepped, terms: Terms, ends: np.ndarray) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return, for steps at ``ends``: Γ, what whitens each coordinate if Γ is estimated, and the rate of 𝕏."""
        blocks, like = terms if terms.windows is None else terms.windows, terms.response
        done = np.searchsorted(blocks.ends, ends, side="right")
        calibrated, decay = state.windows + done >= CALIBRATION, self.decay(blocks.durations)
        durations = torch.from_numpy(blocks.durations)[None, :, None]
        times = recur(durations.new_tensor([[state.time]]), decay, durations).flatten().numpy()
        state.time, state.windows = float(times[-1]), state.windows + len(blocks.ends)

        def rate(totals: Tensor) -> Tensor:
            elapsed = like.new_tensor(np.maximum(times[done], 1e-250))
            return totals[:, done] / elapsed.view(-1, *[1] * (totals.ndim - 2))

        area_rate = None
        if terms.area is not None:
            totals, state.area = running(state.area, terms.area, decay)
            area_rate = rate(totals)
        if self.setting.diffusion is not None:
            return self.setting.diffusion.to(like.device), like.new_ones(1), area_rate
        increments = like if terms.windows is None else terms.windows.total("response", like)
        totals, state.squares = running(state.squares, increments.square(), decay)
        variances = rate(totals)
        sound = (variances > 1e-200) & torch.from_numpy(calibrated & (times[done] > 0)).to(like.device)[
            :, None
        ]
        scale = torch.where(sound, variances, 1.0).rsqrt() * sound
        return (variances if terms.slope is None else torch.diag_embed(variances)), scale, area_rate

    def report(self, state: Stepped, ensemble: Ensemble) -> Belief:
        """Return the belief whose parameters are ``ensemble``."""
        batch, dim, time = len(ensemble.mean), self.setting.model.dim, max(state.time, 1e-250)
        if self.setting.diffusion is None:
            diffusion = torch.diag_embed(
                ensemble.mean.new_zeros(batch, dim) if state.squares is None else state.squares / time
            )
        else:
            diffusion = self.setting.diffusion.to(ensemble.mean.device).expand(batch, -1, -1)
        ready = ~linalg.is_empty(diffusion).all(-1) & (state.windows >= ENOUGH_WINDOWS)
        diagnoses = [
            Diagnosis(SETTLED if enough else WARMING_UP, self.scheme.time_scale())
            for enough in ready.tolist()
        ]
        if self.setting.diffusion is None and dim == 1:
            # The drift stays in these squares, which hides as much as holding it still for half a window would.
            window = max(self.scheme._cadence(), self.scheme.time_scale())
            how = window, as_precise(time, self.setting.half_life), False, 0.5
            for found, (value,) in zip(diagnoses, diffusion[:, 0].tolist(), strict=True):
                found.put(Variation((value,), (value,), *how))
        rough_path = self.scheme._rough_path(diffusion, None if state.area is None else state.area / time)
        return Belief(ensemble, diffusion, diagnoses, rough_path)
