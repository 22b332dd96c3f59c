"""Which rung of the ladder to believe, and whether any can be. The choice is discrete, so it needs no twin."""

import numpy as np

from torch_enkbf.kernels.runtime import compiled

WARMING_UP, SETTLED, UNSETTLED = range(3)
LEAST_BLOCKS = 96.0  # a rung with fewer is not looked at
WEAKEST = 0.5  # nor is one whose instrument has kept less than this of its strength
_ERRORS = 3.5
_TOLERANCE = 0.25
_GAIN = 0.03


@compiled
def is_weak(strength: np.ndarray, rung: int) -> bool:
    """Whether the instrument of ``rung`` has forgotten the state. Rung 1 is the yardstick: sensor noise inflates rung 0."""
    return strength[rung] < WEAKEST * (strength[1] if rung > 1 else 0.5)


@compiled
def _agree(
    values: np.ndarray, influence: np.ndarray, std: np.ndarray, fine: int, coarse: int, pooled: bool
) -> bool:
    count, segments = influence.shape[1:]
    limit = _ERRORS + 0.37 * np.log(count)
    total_gap = total_variance = 0.0
    for j in range(count):
        variance = 0.0
        for s in range(segments):
            variance += (influence[fine, j, s] - influence[coarse, j, s]) ** 2
        gap = max(abs(values[fine, j] - values[coarse, j]) - _TOLERANCE * std[fine, j], 0.0)
        if not pooled and gap * gap > limit * limit * variance:
            return False
        total_gap += gap * gap
        total_variance += variance
    return not pooled or total_gap <= (1 + _ERRORS / np.sqrt(count)) ** 2 * total_variance


@compiled
def choose(
    values: np.ndarray,
    influence: np.ndarray,
    strength: np.ndarray,
    blocks: np.ndarray,
    dof: float,
    pooled: bool,
) -> tuple[int, int]:
    """Return the rung to use and the status.

    Args:
        values: Each usable rung's estimate, ``(rungs, q)``, finest first.
        influence: Each segment's share in its error, ``(rungs, q, segments)``.
        strength: The lowest eigenvalue of each rung's G relative to rung 0's.
        blocks: The number of blocks in each rung.
        dof: The degrees of freedom of a sum of squares over the segments.
        pooled: Whether the q values are on one scale, and are to be tested together.
    """
    rungs, count, segments = influence.shape
    std = np.zeros((rungs, count))
    for r in range(rungs):
        for j in range(count):
            for s in range(segments):
                std[r, j] += influence[r, j, s] ** 2
            std[r, j] = np.sqrt(std[r, j])
    finest = rungs - 1
    for fine in range(rungs - 1):
        agreed = True
        for coarse in range(fine + 1, rungs):
            agreed = agreed and _agree(values, influence, std, fine, coarse, pooled)
        if agreed:
            finest = fine
            break
    chosen = min(finest + (finest > 0), rungs - 1)
    for coarse in range(chosen + 1, rungs if finest else 0):
        ratio = 0.0
        for j in range(count):
            ratio += np.log(std[coarse, j] / std[chosen, j]) / count
        if ratio < -_GAIN * (coarse - chosen):
            chosen = coarse
    if blocks[0] < LEAST_BLOCKS + 2:
        return chosen, WARMING_UP
    return chosen, UNSETTLED if finest == rungs - 1 else SETTLED
