"""The search of the whole prior that the EnKBF makes on its opening samples, and the watch on the rivals it finds."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.data.windows import Carry
from torch_enkbf.methods.auto.method import Auto
from torch_enkbf.methods.delayed import Delayed
from torch_enkbf.methods.subsampled import Subsampled
from torch_enkbf.numerics import linalg, search
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.state import State
from torch_enkbf.updates.ensemble import Ensemble
from torch_enkbf.updates.member_terms import member_terms, whitened
from torch_enkbf.updates.peaks import RivalsDetail, reported
from torch_enkbf.updates.recent_samples import RecentSamples
from torch_enkbf.updates.rule import Setting
from torch_enkbf.updates.support import stretched


class _Limits(NamedTuple):
    """How hard the prior is searched."""

    most_parameters: int = 12  # no number of trials covers a prior of more
    most_values: int = 4096  # windows times coordinates, in the trials and their climbs
    spread_trials: int = 96  # over the whole prior
    line_trials: int = 384  # that differ from the best of those in one parameter
    reach: float = 3.0  # of both, in the prior's deviations
    climbs: int = 7  # of the best trials
    peaks: int = 4  # that are kept
    least_gain: float = 0.02  # in log-likelihood, below which a start stops climbing
    rough_gain: float = 0.5  # the same, where a rough height will do
    nudge: float = 1e-6  # for the differences, in the prior's deviations
    lead: float = 0.1  # in log-weight, by which a peak must beat the filter's own to be taken
    lost: float = 1.9  # in log-density: so far below its peak, the filter is taken there
    lost_under_delay: float = 12.0  # the same where a delay is needed, since that peak is then biased
    forgotten: float = 12.0  # in log-weight: a peak so far behind is dropped
    bent: float = 1.0  # in log-density, two errors out: a peak so far from Gaussian is straightened
    window: float = (
        1.93  # in the delays of Auto or Delayed. No round number, so that rounding never decides a tie
    )


_LIMITS = _Limits()


@dataclass
class Peaks(State):
    """Gaussians in the latent parameters, the filter's own first.

    Attributes:
        weight: The logarithm of each one's share, ``(batch, peaks)``; −∞ in an unused place.
        centre: ``(batch, peaks, p)``.
        information: ``(batch, peaks, p, p)``.
    """

    weight: Tensor
    centre: Tensor
    information: Tensor

    @classmethod
    def empty(cls, like: Tensor, count: int) -> "Peaks | None":
        """Return places for ``len(like)`` streams and ``count`` parameters, unless those are too many to search."""
        if count > _LIMITS.most_parameters:
            return None
        centre = like.new_zeros(len(like), _LIMITS.peaks, count)
        return cls(centre[..., 0] - torch.inf, centre, torch.diag_embed(centre))

    def has_rivals(self, stream: int) -> bool:
        return bool(self.weight[stream, 1] > -torch.inf)

    def detail(self, stream: int, own: Ensemble, names: tuple[str, ...]) -> RivalsDetail:
        """Return a stream's record. The ``own`` belief is more exact than the search, and stands for its peak."""
        if not self.has_rivals(stream):
            return RivalsDetail(())
        used = self.weight[stream] > -torch.inf
        mean, cov = self.centre[stream, used], linalg.inverse(self.information[stream, used])
        mean[0], cov[0] = own.mean[0].detach(), own.cov[0].detach()
        pivot = torch.zeros_like(mean)
        pivot[0] = 0.0 if own.pivot is None else own.pivot[0]
        each = Ensemble(mean, cov, own.support, own.size, own.seed, pivot=pivot)
        mean, cov = each.moments()
        tables = torch.stack([mean, linalg.diagonal(cov).sqrt(), *each.bounds(mean.new_tensor(1.96))], -1)
        return RivalsDetail(reported(names, array(self.weight[stream, used].exp()), array(tables)))


class PriorSearch:
    """The posterior given one stream's ``recent`` samples, by Euler's likelihood over windows of at least ``lag``.

    Peaks are sought over fewer and longer windows, which is quick. That is biased against a fast drift, so they are
    climbed again and weighed over the ``fine`` ones.
    """

    def __init__(self, setting: Setting, recent: RecentSamples, diffusion: Tensor, lag: float) -> None:
        assert setting.prior is not None
        self._model, self._support = setting.model, setting.prior.support
        self._runs = list(recent.runs(setting.model.dim))
        self._whitener, moments = linalg.whitener(diffusion), setting.prior.moments(diffusion[:1])
        self._centre, cov = (array(part[0]) for part in moments)
        self._unit = np.sqrt(cov.diagonal())
        self._before = np.zeros(1), self._centre[None], linalg.inverse(cov)[None]
        delayed = lag > 0 and isinstance(setting.method, Auto | Delayed)
        window, self._lost = (
            (_LIMITS.window * lag, _LIMITS.lost_under_delay) if delayed else (lag, _LIMITS.lost)
        )
        time, most = recent.duration(), _LIMITS.most_values // self._model.dim
        self._fine = Subsampled(
            max(window, 0.493 * time / recent.count)
        )  # under half a step takes every sample
        self._quick = self._fine if recent.count <= most else Subsampled(max(window, 0.986 * time / most))

    def _residuals(self, z: np.ndarray, fine: bool = False) -> list[Tensor]:
        """Return, in pieces ``(values, trials)``, the residuals at latent ``z (trials, p)`` in units of their noise."""
        latent = self._whitener.new_tensor(z)
        theta = latent if self._support is None else self._support.parameters(latent)
        pieces = []
        for terms in member_terms(
            self._fine if fine else self._quick, self._model, theta, Carry(), self._runs
        ):
            residuals = whitened(self._whitener, terms.response - terms.regressor)
            pieces.append(
                (residuals / latent.new_tensor(terms.durations).sqrt()[:, None, None]).flatten(0, 1)
            )
        return pieces

    def _earlier(self, z: np.ndarray) -> search.Heights:
        """Return what was known before these samples: the highest of some Gaussians."""
        height, centre, information = self._before
        apart = z[:, None] - centre
        pull = np.einsum("kij,tkj->tki", information, apart)
        values = height - (apart * pull).sum(-1) / 2
        best = values.argmax(1)
        return search.Heights(z, values.max(1), -pull[np.arange(len(z)), best], information[best])

    def _values(self, z: np.ndarray, fine: bool = False) -> np.ndarray:
        """Return the log-density."""
        squares = sum(array(piece.square().sum(0)) for piece in self._residuals(z, fine))
        return np.nan_to_num(self._earlier(z).value - squares / 2, nan=-np.inf, neginf=-np.inf)

    def _surface(self, z: np.ndarray, fine: bool = False) -> search.Heights:
        """Return the log-density with Gauss and Newton's gradient and information, by differences."""
        nudges = _LIMITS.nudge * self._unit
        trials = z[:, None] + np.vstack([0 * nudges, np.diag(nudges)])
        products = np.zeros((len(z), len(nudges) + 1, len(nudges) + 1))
        for piece in self._residuals(trials.reshape(-1, len(nudges)), fine):
            own = piece.T.unflatten(0, trials.shape[:2])
            own = torch.cat([own[:, :1], (own[:, :1] - own[:, 1:]) / own.new_tensor(nudges)[:, None]], 1)
            products += array(own @ own.mT)
        _, value, gradient, information = self._earlier(z)
        sound = np.isfinite(products).all((1, 2))
        products[~sound] = 0.0
        value = np.where(sound, value - products[:, 0, 0] / 2, -np.inf)
        return search.Heights(z, value, gradient + products[:, 0, 1:], information + products[:, 1:, 1:])

    def _best_trials(self, known: np.ndarray) -> np.ndarray:
        """Return the points to climb from: the best over the prior, and the highest tops along each parameter."""
        count = len(self._unit)
        spread = search.spread_starts(self._centre, self._unit, 0, _LIMITS.spread_trials, _LIMITS.reach)
        spread = spread[np.argsort(-self._values(spread), kind="stable")[: _LIMITS.climbs // 2]]
        starts = self._surface(np.vstack([known, spread]))
        rough = search.climbed(self._surface, starts, self._unit, 5, _LIMITS.rough_gain)
        # A narrow peak, as of a frequency, stands out only once the other parameters are about right.
        places = search.spread_starts(np.zeros(1), np.ones(1), 0, _LIMITS.line_trials // count, _LIMITS.reach)
        along = self._centre + self._unit * np.sort(places, 0)
        lines = np.where(np.eye(count, dtype=bool)[:, None], along, rough.z[rough.value.argmax()])
        values = self._values(lines.reshape(-1, count)).reshape(count, -1)
        padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
        tops = (values > padded[:, :-2] + 1e-6) & (values > padded[:, 2:] + 1e-6)
        return np.vstack([rough.z, lines[tops][np.argsort(-values[tops], kind="stable")[: _LIMITS.climbs]]])

    @torch.no_grad()
    def revise(self, peaks: Peaks, stream: int, own: Tensor, opening: bool) -> bool:
        """Write the stream's ``peaks`` anew. Return whether the filter, now at ``own``, is to move to the first.

        After the ``opening`` it can move no more, and the peaks so far are the prior.
        """
        used = array(peaks.weight[stream] > -torch.inf)
        weight, centre, information = (
            array(part[stream])[used] for part in (peaks.weight, peaks.centre, peaks.information)
        )
        if not opening:
            self._before = weight + np.linalg.slogdet(information)[1] / 2, centre, information
        fine = partial(self._surface, fine=True)
        start = fine(array(own)[None] if opening else centre[:1])
        ours = search.climbed(fine, start, self._unit, 30, _LIMITS.least_gain)
        if not np.isfinite(ours.value[0]):
            return False
        starts = np.vstack([ours.z, centre])
        if opening:
            trials = self._best_trials(starts)
            new = search.peaks(self._surface, trials, self._unit, _LIMITS.rough_gain, _LIMITS.peaks)
            starts = np.vstack([starts, new.z])
        found = search.peaks(fine, starts, self._unit, _LIMITS.least_gain, _LIMITS.peaks)
        found = search.Heights._make(map(np.concatenate, zip(ours, found, strict=True)))
        weight = found.value - np.linalg.slogdet(found.information)[1] / 2
        # A rival differs from the filter's own peak by the errors of each.
        apart = found.z - ours.z
        rival = search.are_apart(apart, ours.information) & search.are_apart(apart, found.information)
        order = np.array([0, *sorted(np.flatnonzero(rival), key=lambda i: -weight[i])])
        moves = opening and len(order) > 1 and weight[order[1]] > weight[0] + _LIMITS.lead
        if moves:
            order[[0, 1]] = order[[1, 0]]
        kept = weight[order] > weight[order].max() - _LIMITS.forgotten
        kept[0] = True
        order = order[kept][: _LIMITS.peaks]
        peaks.weight[stream] = -torch.inf
        peaks.weight[stream, : len(order)] = own.new_tensor(weight[order]).log_softmax(0)
        peaks.centre[stream, : len(order)] = own.new_tensor(found.z[order])
        peaks.information[stream, : len(order)] = own.new_tensor(found.information[order])
        return bool(moves or (opening and ours.value[0] > start.value[0] + self._lost))

    @torch.no_grad()
    def pivot(self, peaks: Peaks, stream: int) -> Tensor:
        """Return the first peak's centre for the parameters that are better taken on a logarithmic scale, and else 0.

        Those have no bounds, but a sign that the data are sure of, and the peak is much more Gaussian on that scale:
        a product that the data pin down is then a straight line.
        """
        centre, information = peaks.centre[stream, 0], array(peaks.information[stream, 0])
        unbounded = centre != 0 if self._support is None else ~self._support.bounded(centre)
        if not (unbounded.any() and peaks.weight[stream, 0].isfinite()):
            return 0 * centre
        cov = linalg.inverse(information)
        # Each row leads two errors out in one parameter, where a Gaussian's log-density has fallen by 2.
        reach = centre.new_tensor(2 * cov / np.sqrt(cov.diagonal())[:, None])
        top = self._values(array(centre[None]), fine=True)[0]

        def bend(pivot: Tensor) -> float:
            ends = stretched(torch.cat([centre - reach, centre + reach]), pivot)
            return abs(top - self._values(array(ends), fine=True) - 2).mean()

        if (plain := bend(0 * centre)) <= _LIMITS.bent:
            return 0 * centre
        # A sign is sure if no value of the other parameters makes up for this one being 0.
        others = ~np.eye(len(centre), dtype=bool)
        fine = partial(self._surface, fine=True)
        at_zero = search.climbed(
            fine, fine(array(centre) * others), self._unit, 10, _LIMITS.rough_gain, others
        )
        pivot = centre * unbounded * centre.new_tensor(at_zero.value < top - _LIMITS.forgotten)
        return pivot if bend(pivot) < plain / 2 else 0 * centre
