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
    """What parts two peaks, along one direction. They are off round numbers, so that rounding never decides a tie."""

    neighbours: float = 0.9  # times the root of the members' number: so many give one density
    least_members: float = 4.5  # of a set that may be cut
    depth: float = 1.7  # the density on each side of a valley is at least so many times that in it
    chance: float = 5.3  # and its logarithm larger by this over the root of the neighbours' number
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
    """The ``peaks`` of ``members (members, p)`` that stand for the posterior. Their quantiles are the intervals.

    Each one's label is the number of its peak, from the heaviest on.
    """

    peaks: tuple[Peak, ...] = field()
    members: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, names: tuple[str, ...], members: np.ndarray, labels: np.ndarray) -> "MembersDetail":
        parts = [members[labels == label] for label in range(labels.max() + 1)]
        tables = np.array([[part.mean(0), part.std(0), *_interval(part, 0.95)] for part in parts]).mT
        return cls(reported(names, np.bincount(labels) / len(labels), tables), members, labels)

    def quantity(self, values: np.ndarray) -> Quantity:
        """Return what has these ``values``, one for each member: its mean in the first peak, and its spread in all."""
        lower, upper = _interval(values, 0.95).tolist()
        return Quantity(float(values[self.labels == 0].mean()), float(values.std(ddof=1)), lower, upper)

    def bounds(self, level: float) -> tuple[Tensor, Tensor]:
        lower, upper = torch.from_numpy(_interval(self.members, level))
        return lower, upper


def _interval(members: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(members, [(1 - level) / 2, (1 + level) / 2], axis=0, method="hazen")


def peak_labels(members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Number the peak that each of ``members (members, p)`` belongs to.

    A set is cut at its deepest valley along a parameter or a principal axis, and so is each part, until none is left.
    """
    labels, waiting = np.zeros(len(members), int), [np.arange(len(members))]
    neighbours = max(4, round(_LIMITS.neighbours * math.sqrt(len(members))))
    while waiting:
        own = waiting.pop()
        shares = weights[own] * len(members)
        if shares.sum() < _LIMITS.least_members:
            continue
        cov = np.atleast_2d(np.cov(members[own].T, aweights=shares, ddof=0))
        scale = linalg.unit_scale(cov)
        scaled = members[own] * scale
        axes = np.linalg.eigh(cov * scale * scale[:, None])[1]
        lines = [*scaled.T, *(scaled @ axes).T]
        depths, places = np.array([_deepest_valley(line, shares, neighbours) for line in lines]).T
        deepest = depths.clip(max=1e6).round(6).argmax()  # of valleys as deep, rounding must not pick one
        beyond = lines[deepest] > places[deepest]
        if depths[deepest] > 1 and beyond.any():
            labels[own[beyond]] = labels.max() + 1
            waiting += [own[beyond], own[~beyond]]
    return labels


@np.errstate(divide="ignore", invalid="ignore")
def _deepest_valley(line: np.ndarray, shares: np.ndarray, neighbours: int) -> tuple[float, float]:
    """Return the depth of the deepest valley among weighted numbers, which counts if it is above 1, and its place."""
    order, count = np.argsort(line), round(shares.sum())
    reached = shares[order].cumsum()
    x = line[order][
        reached.searchsorted((np.arange(count) + 0.4871) * reached[-1] / count)
    ]  # of equal weight
    gaps = np.diff(x)

    # A valley may be an empty gap, which counts against the width of its larger side.
    below = np.arange(1, count)
    first, size = np.where(2 * below < count, below, 0), np.maximum(below, count - below)
    widths = x[first + size - 1 - size // 10] - x[first + size // 10]
    depths = np.nan_to_num(gaps / (_LIMITS.gap * widths), posinf=0.0) * (size >= neighbours)

    # Or it is a thin stretch, whose neighbours span more than the closest ones on either side do.
    if count > 2 * neighbours + 1:
        spans, inner = x[neighbours:] - x[:-neighbours], np.arange(neighbours, count - neighbours - 1)
        left, right = np.minimum.accumulate(spans), np.minimum.accumulate(spans[::-1])[::-1]
        ratios = spans[inner - neighbours // 2] / np.maximum(left[inner - neighbours], right[inner + 1])
        evenness = effective_size(shares) / count  # uneven weights tell a density less well
        needed = _LIMITS.depth * math.exp(_LIMITS.chance / math.sqrt(neighbours * evenness))
        ratios = np.nan_to_num(ratios / needed, posinf=0.0)
        if ratios.max() > depths.max():
            start = inner[ratios.argmax()] - neighbours // 2
            depths[start + gaps[start : start + neighbours].argmax()] = ratios.max()
    cut = depths.argmax()
    return float(depths[cut]), (x[cut] + x[cut + 1]) / 2


def effective_size(weights: np.ndarray) -> float:
    """Return the number of equal members that are worth as much."""
    return weights.sum() ** 2 / (weights @ weights)
