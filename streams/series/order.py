"""Whether and how the values of a column run one way, within each track."""

import numpy as np

_EMPTY_STEPS = 100


def steps(values: np.ndarray, tracks: np.ndarray | None, sort: bool = False) -> np.ndarray:
    """The differences between successive values of the same track, in the rows' order or else sorted."""
    keep = np.isfinite(values)
    values = values[keep]
    if tracks is None:
        return np.diff(np.sort(values) if sort else values)
    order = np.lexsort((values, tracks[keep])) if sort else np.argsort(tracks[keep], kind="stable")
    return np.diff(values[order])[np.diff(tracks[keep][order]) == 0]


def is_shuffled(moves: np.ndarray) -> bool:
    """Whether these steps go back too often for a few faulty rows to be the cause."""
    up, down = np.sum(moves > 0), np.sum(moves < 0)
    return bool(min(up, down) >= max(5, 0.1 * (up + down)))


def is_steady(moves: np.ndarray, jitter: float = 0.35) -> bool:
    """Whether these may be a clock's steps: but for a few gaps, within this share of the usual one."""
    usual = np.median(moves) if len(moves) else 0
    return bool(usual and np.mean(np.abs(moves / usual - 1) < jitter) >= 0.8)


def off_the_clock(times: np.ndarray, empty: np.ndarray, step: float, last: float | None = None) -> np.ndarray:
    """Which ``empty`` rows have a time of their own, as from a receiver that does not know the date yet.

    They do not follow on from the row before, whose time is ``last``, or else do not lead up to the first value.
    """
    stray, start, reach = np.zeros(len(times), bool), 0, _EMPTY_STEPS * step
    if not (step and empty.any()):
        return stray
    moves = np.diff(times, prepend=times[0] if last is None else last)
    breaks = (moves < 0) | (moves > reach)
    if last is None:
        start = int(np.argmin(empty))
        stray[: np.flatnonzero(breaks[: start + 1]).max(initial=0)] = True
        last = float(times[start])
    if (breaks & empty)[start:].any():
        for i, time in enumerate(times[start:].tolist(), start):
            stray[i] = empty[i] and not 0 <= time - last <= reach
            last = last if stray[i] else time
    return stray


def stray_times(times: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """`off_the_clock` for rows that are all at hand, which may run either way or lack a time."""
    timed, stray = np.isfinite(times), np.zeros(len(times), bool)
    moves = steps(times[~empty], None) if empty.any() else np.empty(0)
    if moves.any():
        step = np.median(moves[moves != 0])
        stray[timed] = off_the_clock(times[timed] * np.sign(step), empty[timed], abs(step))
    return stray
