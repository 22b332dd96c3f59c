"""Metropolis's steps, which give members new values and leave their distribution as it is."""

from collections.abc import Callable

import numpy as np

from torch_enkbf.numerics import linalg

Normals = Callable[[tuple[int, ...]], np.ndarray]
_FROM_PRIOR = 0.3  # the share of nearby proposals that draw one parameter anew
_SHORTEST = 20.0  # any other goes at least one part in so many of the way between two members
_WIDER = 1.1  # a peak's proposal, than the peak


@np.errstate(invalid="ignore")
def metropolis(
    members: np.ndarray,
    labels: np.ndarray,
    density: Callable[[np.ndarray], np.ndarray],
    prior: tuple[np.ndarray, np.ndarray],
    normals: Normals,
) -> np.ndarray:
    """Return ``members (members, p)`` after a few steps on a log-``density``.

    Args:
        labels: The number of each member's peak.
        prior: Each parameter's mean and deviation.
        normals: Gives normal numbers of a shape.
    """
    height = density(members)
    peaks = [members[labels == label] for label in range(labels.max() + 1)]
    peaks = [peak for peak in peaks if len(peak) > 2 * members.shape[1]]
    for anywhere in (False, True, False, True):
        if anywhere and peaks:
            trial, back = _on_a_peak(members, peaks, normals)
        else:
            trial, back = _nearby(members, prior, normals)
        proposed = density(trial)
        accepted = proposed + back > height + np.log(_uniform(normals, len(members)))
        members, height = np.where(accepted[:, None], trial, members), np.where(accepted, proposed, height)
    return members


def _uniform(normals: Normals, *shape: int) -> np.ndarray:
    from scipy.special import ndtr

    return ndtr(normals(shape).clip(-8, 8))


def _nearby(
    members: np.ndarray, prior: tuple[np.ndarray, np.ndarray], normals: Normals
) -> tuple[np.ndarray, np.ndarray]:
    """Return proposals, and the log-ratio of the chance to propose each way back to that of the way there.

    Most add a part of the difference of two members, which suits any shape. The others can find a peak that has none.
    """
    (size, count), (mean, std) = members.shape, prior
    first, second, reach, kind, place = _uniform(normals, 5, size)
    apart = members[(first * size).astype(int)] - members[(second * size).astype(int)]
    anew, drawn = (kind < _FROM_PRIOR)[:, None], normals((size, 1))
    chosen = anew & (np.arange(count) == (place * count).astype(int)[:, None])
    steps = np.where(anew, 0.0, apart / _SHORTEST ** reach[:, None])
    trial = np.where(chosen, mean + std * drawn, members + steps)
    return trial, (chosen * (drawn**2 - ((members - mean) / std) ** 2)).sum(1) / 2


def _on_a_peak(
    members: np.ndarray, peaks: list[np.ndarray], normals: Normals
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for draws from a Gaussian on each of the ``peaks``, which set their weights right."""
    means = np.array([peak.mean(0) for peak in peaks])
    covs = _WIDER**2 * np.array([np.atleast_2d(np.cov(peak.T)) for peak in peaks])
    shares = np.array([len(peak) for peak in peaks]) / sum(map(len, peaks))
    chosen = shares.cumsum()[:-1].searchsorted(_uniform(normals, len(members)))
    whitener = linalg.whitener(covs)
    trial = means[chosen] + (linalg.root(covs)[chosen] @ normals((*members.shape, 1)))[..., 0]

    def chance(points: np.ndarray) -> np.ndarray:
        squares = (((points - means[:, None]) @ whitener.mT) ** 2).sum(-1)
        return np.logaddexp.reduce((np.log(shares) + np.linalg.slogdet(whitener)[1])[:, None] - squares / 2)

    return trial, chance(members) - chance(trial)
