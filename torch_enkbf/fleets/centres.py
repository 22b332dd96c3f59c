"""Tracks that return to levels of their own."""

import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_enkbf.data import validate
from torch_enkbf.data.pairing import is_frame
from torch_enkbf.results.estimate import Estimate

_Chunk = tuple[Any, ...]


class _Limits(NamedTuple):
    """When to warn. Lengths are in relaxation times: a track's duration times its rate."""

    own_excess: float = 6.1  # a track's own estimate adds about 4 to its length; more is not by chance
    scatter: float = 12.0  # of that excess, which the median over N tracks divides by √N
    rate_ratio: float = 1.5  # of the tracks' own rates to the pooled one
    bias: float = 1.6  # centring raises the rate by this share, over the length squared
    bias_share: float = 0.5  # of the rate's standard error


_LIMITS = _Limits()


def centred(chunks: Iterable[_Chunk]) -> Iterator[_Chunk]:
    """Yield a track less its centre: its least-squares line in the row number, one deviation before the middle.

    About its own mean, a track of length T seems to relax faster by 2/T, as the mean follows its excursions. This
    centre differs from the mean by about as much as the mean does from the true level, which cancels that bias.
    """
    chunks = list(chunks) if isinstance(chunks, Iterator) else chunks
    sums, rows = np.zeros(()), 0
    for x in (chunk[0] for chunk in chunks if len(chunk[0])):
        x = _values(x).reshape(len(x), -1)
        seen, place = np.isfinite(x), np.arange(rows, rows + len(x), dtype=float)[:, None]
        terms = (np.ones_like(x), place, place**2, x, x * place)
        sums, rows = sums + np.array([np.where(seen, term, 0).sum(0) for term in terms]), rows + len(x)
    if not rows:
        return
    middle, square, mean, product = sums[1:] / np.maximum(sums[0], 1)
    centre = mean - (product - mean * middle) / np.sqrt(np.maximum(square - middle**2, 0.25))
    for x, *rest in chunks:
        yield _values(x) - centre, *rest


def _values(x: Any) -> np.ndarray:
    if is_frame(x):
        raise ValueError("centre takes files, arrays and chunks; pass a frame's values and times as [(x, t)]")
    return validate.real("x", x).numpy(force=True)


def doubt(pooled: Estimate, tracks: Sequence[tuple[float, float]], centre: bool) -> str | None:
    """Warn of levels that differ, or of tracks too short to centre, from each one's ``pace``."""
    if not (pooled.modes and len(tracks) > 1):
        return None
    rate, std = pooled.modes[0].rate[:2]
    exact = "--model modes (Modes), one column at a time"
    if centre:
        length = max(rate, 0.0) * statistics.fmean(time for _, time in tracks)
        if _LIMITS.bias * rate < _LIMITS.bias_share * std * length**2:
            return None
        return (
            f"the tracks last only {length:.2g} relaxation times, so centring them makes the pooled rate too high "
            f"for its interval; use {exact}"
        )
    excess = statistics.median((own - rate) * time for own, time in tracks)
    usual = statistics.median(own for own, _ in tracks)
    if (
        excess < _LIMITS.own_excess + _LIMITS.scatter / math.sqrt(len(tracks))
        or usual < _LIMITS.rate_ratio * rate
    ):
        return None
    return (
        f"the tracks relax much faster alone (at about {usual:.2g}) than pooled ({rate:.2g}), so each may return to "
        f"a level of its own; to pool them about those, add --centre (centre=True), or use {exact}"
    )


def pace(row: dict[str, Any]) -> tuple[float, float] | None:
    """Return a row's slowest rate and its duration, if it has them."""
    rate = row["modes"][0]["rate"]["mean"] if row.get("modes") else None
    return None if rate is None or not row["time"] else (rate, row["time"])
