"""The peaks of a posterior: how they are found among members, and the record that all reports read."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.numerics import linalg
from torch_enkbf.sums.diagnosis import Detail, Peak, Quantity


class _Limits(NamedTuple):
    """What parts two peaks, along one direction."""

    run: float = 0.9  # times the root of the members' number: so many neighbours give one density
    depth: float = 1.7  # the density on each side of a valley is at least so many times that in it
    chance: float = 5.3  # and its logarithm larger by this over the root of the run's length
    gap: float = 1.53  # times the middle 80% of the larger side: an empty gap that parts even one member off
    least_weight: float = 0.021  # of a peak that is reported


_LIMITS = _Limits()


@dataclass(frozen=True)
class RivalsDetail(Detail):
    """The ``peaks`` that a search has found, of which the filter follows only the first."""

    peaks: tuple[Peak, ...]


def reported(names: tuple[str, ...], weights: np.ndarray, tables: np.ndarray) -> tuple[Peak, ...]:
    """Return the peaks worth naming, if several are. ``tables (peaks, p, 4)`` holds their quantities."""
    peaks = tuple(
        Peak(weight, dict(zip(names, map(Quantity._make, table), strict=True)))
        for place, (weight, table) in enumerate(zip(weights.tolist(), tables.tolist(), strict=True))
        if place == 0 or weight > _LIMITS.least_weight
    )
    return peaks if len(peaks) > 1 else ()


@dataclass(frozen=True)
class MembersDetail(Detail):
    """The ``peaks`` of ``members (members, p)`` that stand for the posterior. Their quantiles are the intervals."""

    peaks: tuple[Peak, ...] = field()
    members: np.ndarray

    @classmethod
    def of(cls, names: tuple[str, ...], members: np.ndarray, labels: np.ndarray) -> "MembersDetail":
        """Each member's label is the number of its peak, from the heaviest on."""
        parts = [members[labels == label] for label in range(labels.max() + 1)]
        tables = np.array([[part.mean(0), part.std(0), *_interval(part, 0.95)] for part in parts]).mT
        return cls(reported(names, np.bincount(labels) / len(labels), tables), members)

    def bounds(self, level: float) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        lower, upper = torch.from_numpy(_interval(self.members, level))
        return lower, upper


def _interval(members: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(members, [(1 - level) / 2, (1 + level) / 2], axis=0, method="hazen")


def peak_labels(members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Number the peak that each of ``members (members, p)`` belongs to.

    A set is cut at its deepest valley along a parameter or a principal axis, and so is each part, until none is left.
    """
    labels, waiting = np.zeros(len(members), int), [np.arange(len(members))]
    run = max(4, round(_LIMITS.run * math.sqrt(len(members))))
    while waiting:
        own = waiting.pop()
        shares = weights[own] * len(members)
        if shares.sum() < 4.5:
            continue
        cov = np.atleast_2d(np.cov(members[own].T, aweights=shares, ddof=0))
        scale = linalg.unit_scale(cov)
        scaled = members[own] * scale
        lines = [*scaled.T, *(scaled @ np.linalg.eigh(cov * scale * scale[:, None])[1]).T]
        valleys = [_valley(line, shares, run) for line in lines]
        # Of valleys that are about as deep, rounding must not pick one.
        deepest = int(np.argmax([round(min(depth, 1e6), 6) for depth, _ in valleys]))
        depth, place = valleys[deepest]
        if depth > 1:
            beyond = lines[deepest] > place
            labels[own[beyond]] = labels.max() + 1
            waiting += [own[beyond], own[~beyond]]
    return labels


@np.errstate(divide="ignore", invalid="ignore")
def _valley(line: np.ndarray, shares: np.ndarray, run: int) -> tuple[float, float]:
    """Return the depth of the deepest valley among weighted numbers, which counts if it is above 1, and its place."""
    order, count = np.argsort(line), round(shares.sum())
    reached = shares[order].cumsum()
    x = line[order][
        reached.searchsorted((np.arange(count) + 0.4871) * reached[-1] / count)
    ]  # of equal weight
    gaps, before = np.diff(x), np.arange(1, count)
    first, size = np.where(2 * before < count, before, 0), np.maximum(before, count - before)
    widths = x[first + size - 1 - size // 10] - x[first + size // 10]
    depths = np.nan_to_num(gaps / (_LIMITS.gap * widths), posinf=0.0) * (size >= run)
    if count > 2 * run + 1:
        even = shares.sum() ** 2 / (shares @ shares) / count  # uneven weights tell a density less well
        spans, inner = x[run:] - x[:-run], np.arange(run, count - run - 1)
        left, right = np.minimum.accumulate(spans), np.minimum.accumulate(spans[::-1])[::-1]
        ratios = spans[inner - run // 2] / np.maximum(left[inner - run], right[inner + 1])
        ratios = np.nan_to_num(ratios / (_LIMITS.depth * math.exp(_LIMITS.chance / math.sqrt(run * even))))
        if ratios.max() > depths.max():
            start = inner[ratios.argmax()] - run // 2
            depths[start + gaps[start : start + run].argmax()] = ratios.max()
    cut = depths.argmax()
    return float(depths[cut]), (x[cut] + x[cut + 1]) / 2
