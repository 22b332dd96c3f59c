"""The sums from which a diffusion that depends on the state is learned.

For the residuals r = y − Rθ of consecutive blocks, q = rₙ² + 2rₙrₙ₋₁ estimates ∫Γ dt over block n: the second term
cancels sensor noise, and restores what a fast scale with memory takes from the first. θ is not known yet, so the sums
hold the products of z = (R, y). They are weighted by instruments from block n − 2, which share no noise with q.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.accumulator import Accumulator
from torch_enkbf.data.steps import Steps, split
from torch_enkbf.methods.base import trapezoid
from torch_enkbf.models.base import Model, as_linear, drift_at
from torch_enkbf.models.centred import Centred
from torch_enkbf.models.design import Anchored
from torch_enkbf.noise import Polynomial, Shape
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.state import State, zeros
from torch_enkbf.sums.layout import Layout
from torch_enkbf.sums.running import BLOCKS, Sums, Totals
from torch_enkbf.updates.rule import piece_size
from torch_enkbf.updates.square_root import frame_between

_LEVELS, _SEGMENTS = 20, 32
_EARLY, _FAR = (
    32,
    30.0,
)  # after that many steps, a first sample that many increments away is taken for a glitch
_NEIGHBOURS = slice(2, None), slice(1, -1)  # each block itself, and the one before
_MOST_PRODUCTS = 400  # of z with itself, over all coordinates
# For a drift that is larger, or not linear in θ, R holds the powers of each coordinate instead.
_CUBIC = Polynomial(3)


@dataclass
class NoiseState(State):
    """The sums of each coordinate, with one rung for each length of block.

    Their rows are the instruments, then 1. Their columns are zₙ ⊗ zₙ, zₙ ⊗ zₙ₋₁, the regressors, and the duration.

    Attributes:
        origin: The stream's first point.
        anchor: That of the drift's features.
        history: The last two blocks of each length, ``(batch, levels, d, ..., 2)``.
        phase: The number of steps since the last outage.
    """

    coordinates: dict[str, Totals]
    origin: Tensor | None = None
    anchor: Tensor | None = None
    history: Tensor | None = None
    phase: int = 0


class NoiseSums(Accumulator[NoiseState]):
    """Keeps them for blocks of 1, 2, 4, ... steps. They carry no gradient.

    Attributes:
        linear: The model, if R holds its own features.
        size: The length of one coordinate's z.
    """

    def __init__(self, shape: Shape, model: Model, half_life: float | None) -> None:
        linear = as_linear(model)
        small = linear is not None and model.dim * (linear._structure.width + 1) ** 2 <= _MOST_PRODUCTS
        self.shape, self.model, self.linear = shape, model, linear if small else None
        self.size = (len(_CUBIC.names) if self.linear is None else self.linear._structure.width) + 1
        self.can_refuse = not shape._always_finite
        instruments, regressors = shape._sizes()
        layout = Layout(2 * self.size**2 + regressors - instruments, instruments + 1, True, True)
        self.sums = Sums(layout, None, half_life, rungs=_LEVELS, levels=0, segments=_SEGMENTS)

    def empty(self, like: Tensor, seed: int) -> NoiseState:
        return NoiseState({str(a): self.sums.empty(like) for a in range(self.model.dim)})

    @torch.no_grad()
    def check(self, x: Tensor, last: Tensor) -> None:
        if not self.can_refuse:
            return
        features, wanted = self.shape.features(x), (*x.shape, len(self.shape.names))
        if features.shape != wanted:
            raise ValueError(
                f"the noise's functions must map states of shape {tuple(x.shape)} to {wanted}, which is "
                f"(..., d, k) for k names, but they gave {tuple(features.shape)}"
            )
        if not torch.linalg.vector_norm(features).isfinite():
            raise ValueError(
                "the noise's functions are not finite on this chunk, which was refused; check the range of the data"
            )

    @torch.no_grad()
    def start(self, state: NoiseState, first: Tensor) -> None:
        state.origin = first.detach().clone()
        if self.linear is not None:
            anchor = self.linear._structure.centring.anchor(*split(state.origin, self.model.dim))
            state.anchor = None if anchor is None else anchor.clone()

    @torch.no_grad()
    def advance(self, state: NoiseState, steps: Steps) -> None:
        done, most = 0, piece_size(len(steps.x), self.model.dim * self.sums.layout.columns // 4)
        while done < len(steps.dt):
            early = _EARLY - state.coordinates["0"].steps if self.sums.half_life is not None else 0
            for totals in state.coordinates.values():
                size = self.sums.room(totals, min(early if early > 0 else most, len(steps.dt) - done))
            self._add(state, steps.piece(done, done + size))
            done += size
            if size == early:
                self._begin_again(state, steps.piece(done - 1, done).points()[:, -1])

    def _begin_again(self, state: NoiseState, point: Tensor) -> None:
        """Drop the first steps of each stream that has left its first sample far behind, and anchor it at ``point``.

        Under forgetting, a glitch in that sample would otherwise cost the sums their digits for ever.
        """
        assert state.origin is not None and state.history is not None
        dim = self.model.dim
        # The last entry of z is the increment, here of the last two blocks at each of the four finest levels.
        first = self.shape._terms(point[:, None, :dim], point[:, None, :dim])[0].shape[-1]
        moves = state.history[:, :4, :, first + self.size - 1].abs().amax((1, 3))
        far = ((point - state.origin)[:, :dim].abs() > _FAR * moves).any(1)
        for totals in state.coordinates.values():
            totals.products[far], totals.tally[far] = 0.0, 0.0
        state.history[far] = 0.0
        self.start(state, torch.where(far[:, None], point, state.origin))

    def _steps(self, state: NoiseState, steps: Steps) -> tuple[Tensor, ...]:
        """Return, for each step and coordinate: what instruments are made of, z, the regressors, and the duration."""
        assert state.origin is not None
        dim, path, half = self.model.dim, steps.path(), steps.durations()[..., None] / 2
        origin = state.origin[:, None, :dim]
        if self.linear is None:
            powers = _CUBIC._anchored(path, origin)
            z = torch.cat([(powers[:, :-1] + powers[:, 1:]) * half, path.diff(dim=1)[..., None]], -1)
        else:
            z = trapezoid(steps, Anchored(self.linear, state.anchor))[1]
            own = z[..., :-dim].unflatten(-1, (-1, self.size - 1)).expand(-1, -1, dim, -1)
            z = torch.cat([own, z[..., -dim:, None]], -1)
        means, regressors = self.shape._terms(path, origin)
        return (
            means[:, :-1],
            z,
            (regressors[:, :-1] + regressors[:, 1:]) * half,
            2 * half.expand_as(z[..., :1]),
        )

    def _add(self, state: NoiseState, steps: Steps) -> None:
        parts, count = self._steps(state, steps), len(steps.dt)
        # With time as the last axis, (batch, d, columns, n), the products below vectorise.
        blocks, sizes = (
            torch.cat([part.movedim(1, -1) for part in parts], 2),
            [part.shape[-1] for part in parts],
        )
        for totals in state.coordinates.values():
            weights = self.sums.weigh(totals, steps.dt)
        history = (
            zeros(blocks, _LEVELS, *blocks.shape[1:3], 2) if state.history is None else state.history.clone()
        )
        ends = np.arange(1, count + 1)
        for level in range(_LEVELS):
            if len(ends) == 0:
                break
            before, joined = state.phase >> level, torch.cat([history[:, level], blocks], -1)
            history[:, level] = joined[..., -2:]
            means, z, regressors, durations = joined.split(sizes, 2)
            shares = (np.arange(len(ends)) + before >= 2) * (1.0 if weights is None else weights[ends - 1])
            left = torch.nn.functional.pad(
                self.shape._instruments(means[..., :-2].mT).mT, (0, 0, 0, 1), value=1.0
            )
            left *= left.new_tensor(shares)
            products = [(z[:, :, :, None, 2:] * z[:, :, None, :, span]).flatten(2, 3) for span in _NEIGHBOURS]
            right = torch.cat([*products, regressors[..., 2:], durations[..., 2:]], 2)
            for a, totals in enumerate(state.coordinates.values()):
                self.sums.add(totals, level, left[:, a].mT, right[:, a].mT, ends)
                totals.tally[:, level, BLOCKS] += float(shares.sum())
            # After an odd number of blocks, the last one is still waiting for its partner.
            odd = before % 2
            ends = ends[1 - odd :: 2]
            pairs = joined[..., 2 - odd : 2 - odd + 2 * len(ends)]
            blocks = pairs[..., 0::2] + pairs[..., 1::2]
            blocks[:, :, : sizes[0]] /= 2
        state.history, state.phase = history, state.phase + count
        for totals in state.coordinates.values():
            totals.steps, totals.position = totals.steps + count, totals.position + count

    def interrupt(self, state: NoiseState, time: float) -> None:
        state.history, state.phase = None, 0
        for totals in state.coordinates.values():
            self.sums.forget(totals, time)

    def merge(self, state: NoiseState, other: NoiseState) -> None:
        assert state.origin is not None and other.origin is not None
        shift = (state.origin - other.origin)[0, : self.model.dim]
        drift, noise = _CUBIC._frame(shift), self.shape._frame(shift)
        if self.linear is not None:
            frame = frame_between(self.linear, (state.origin, state.anchor), (other.origin, other.anchor))
            frame = linalg.identity(shift.new_empty(self.size - 1)) if frame is None else frame
            drift = frame.expand(len(shift), -1, -1)
        one = shift.new_ones(1, 1)
        for a, (ours, theirs) in enumerate(
            zip(state.coordinates.values(), other.coordinates.values(), strict=True)
        ):
            z = torch.block_diag(drift[a], one)
            rows, columns = (linalg.identity(shift.new_empty(n)) for n in self.shape._sizes())
            if noise is not None:
                rows, columns = torch.block_diag(*[noise[a]] * (len(rows) // len(columns))), noise[a]
            columns = torch.block_diag(*[linalg.kron(z, z)] * 2, columns, one)
            products = torch.block_diag(rows, one).mT @ theirs.products @ columns
            self.sums.merge(ours, replace(theirs, products=products), None)

    def residuals(
        self, state: NoiseState, model: Model, thetas: Tensor, points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return v ``(n, d, size)`` with r = v·z, for a ``model`` at ``thetas (n, p)``, and some ``points``.

        The mean square ``(d,)`` of the drift that z cannot express follows.
        """
        assert state.origin is not None
        linear, dim = self.linear, self.model.dim
        if linear is None:
            powers = _CUBIC._anchored(points[:, :dim], state.origin[0, :dim]).transpose(0, 1)
            drifts = drift_at(model, points, thetas[:, None]).nan_to_num(0.0, 0.0, 0.0).permute(2, 1, 0)
            coefficients = linalg.solve(powers.mT @ powers, powers.mT @ drifts).permute(2, 0, 1)
            missed = (drifts[..., :1] - powers @ coefficients[0, ..., None]).square().mean((1, 2))
        else:
            missed, structure = thetas.new_zeros(dim), linear._structure
            if state.anchor is not None:
                own = model if isinstance(model, Centred) else Centred(linear, 0 * state.anchor)
                thetas = own.reframed(thetas, state.anchor)
            coefficients = thetas[:, np.argsort(structure.order)].unflatten(1, (structure.width, -1))
            coefficients = coefficients.mT.expand(-1, dim, -1)
        return torch.nn.functional.pad(-coefficients, (0, 1), value=1.0), missed
