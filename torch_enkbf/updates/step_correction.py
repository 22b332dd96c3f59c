"""Taking a likelihood from the drift that the trapezoid rule fits to the exact one: see ``sums/exact_steps.py``."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.steps import at_origin
from torch_enkbf.methods.auto.detail import LadderDetail, scales_of
from torch_enkbf.models.base import LinearModel
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.state import map_tensors
from torch_enkbf.sums import exact_steps
from torch_enkbf.sums.diagnosis import Diagnosis
from torch_enkbf.sums.exact_steps import Exact
from torch_enkbf.sums.likelihood import Likelihood, Parametrisation
from torch_enkbf.sums.running import Sums, Totals
from torch_enkbf.updates import posterior
from torch_enkbf.updates.scaled_steps import scaled_fit

_CONTRADICTED = (
    "From one sample to the next the data do not follow the model's matrices: either those are wrong, or a fast "
    "scale is about as long as the step. Compare with Linear (--model linear), or use Delayed with a lag of one step."
)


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
            self.slopes, self.turning = (features[:-1] - features[-1]).T, model._turning()
        self.fastest_wave = max(model._time_terms()[1], default=0.0)

    def _free(self, fitted: Tensor, steps: np.ndarray, step: float) -> Exact:
        """Return the exact coefficients of shared features."""
        assert self.slopes is not None
        turning, waves = self.turning, len(self.turning) - self._sums.layout.waves
        seen = turning - step**2 / 12 * turning @ turning @ turning  # tanh, for powers up to the fourth
        seen[waves:] = np.tan(turning[waves:] * step / 2) * 2 / step
        parts = self.slopes.to(fitted), fitted.new_tensor(seen), fitted.new_tensor(steps)[:, None, None]
        return exact_steps.free_coefficients(fitted.unflatten(1, (len(turning), -1)), *parts)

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
            scaled = scaled_fit(self._linear, self._sums, own, mean, diagnoses, step)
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
        _move_scales(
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
            diffusion = diffusion.index_put(at, exact_steps.exact_diffusion(measured[worked], half_step))
        return replace(found, diffusion=diffusion, precision=precision, shift=shift), array(worked)


@torch.no_grad()
def _move_scales(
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
