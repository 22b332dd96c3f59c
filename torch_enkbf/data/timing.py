"""From the gaps between time stamps to steps, outages and windows. The loops are in native/timing.cpp."""

import numpy as np

from torch_enkbf.numerics.arrays import contiguous
from torch_enkbf.numerics.native import loops

OUTAGE_STEPS = loops.OUTAGE_STEPS  # a step this many times the typical one is an outage
KNOWN_AFTER = loops.KNOWN_AFTER  # steps seen before the typical step is trusted

Pace = tuple[float, float, int, int]  # a clock's ``waited``, ``typical``, ``seen`` and ``paused``


def settle(seen: int, count: int) -> int:
    """Return the count of steps seen after ``count`` more, all equal to the typical one."""
    return min(seen + count, loops.MEMORY)


def find_steps(
    gaps: np.ndarray, valid: np.ndarray, pace: Pace, max_gap: float | None
) -> tuple[np.ndarray, np.ndarray, Pace]:
    """Turn the gaps before all rows into the steps before the valid ones. Return those, the outages and the pace."""
    steps, outages = np.empty(len(gaps)), np.empty(len(gaps), bool)
    waited, typical, seen, paused = pace
    pace = float(waited), float(typical), seen, paused
    count, pace = loops.find_steps(gaps, contiguous(valid), pace, max_gap or 0.0, steps, outages)
    return steps[:count], outages[:count], pace


def find_windows(steps: np.ndarray, length: float, opened: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return where windows of ``length`` end (exclusive), their durations, and the open window's duration."""
    ends, durations = np.empty(len(steps), np.int64), np.empty(len(steps))
    count, opened = loops.find_windows(contiguous(steps), float(length), float(opened), ends, durations)
    return ends[:count], durations[:count], opened
