"""Signs that a column of numbers is no state, and that one of its values is no measurement."""

import re

import numpy as np

from streams.series.order import is_steady, steps
from streams.times import units

_FEW_ROWS = 32  # Fewer show too little.
_MOST_LEVELS = 12
_CATEGORY = re.compile("type|kind|flags?|status|code|mode|class|category|label|group|id|quality|qc|qa")
_CLOCKS = re.compile("depth|mbsf|mcd|tiefe|odometer|uptime|millis|ticks|counter")
_NINES = re.compile(r"-?9\.?9[.9]*")

# From the weakest claim to be a state to the strongest.
KINDS = ("constant", "a second clock", "a switch or a category")


def other_kind(name: str, values: np.ndarray, tracks: np.ndarray | None) -> str | None:
    """Which of `KINDS` the first values of a column show it to be, if any."""
    moves = steps(values, tracks)
    if len(moves) < _FEW_ROWS:
        return None
    changes, words = moves[moves != 0], units.words(name)
    if not len(changes):
        return KINDS[0]
    # A state may run one way too, as when it decays or grows, but not by equal steps.
    one_way = np.all(changes > 0) or np.all(changes < 0)
    if one_way and (is_steady(moves, 0.031) or any(map(_CLOCKS.fullmatch, words))):
        return KINDS[1]
    values = values[np.isfinite(values)]
    if (values % 1).any() or len(levels := np.unique(values)) > min(_MOST_LEVELS, len(values) / 8):
        return None
    if len(levels) == 2 or any(map(_CATEGORY.fullmatch, words)):
        return KINDS[2]
    # A state that is rounded or counted goes back and forth, and mostly to the next level.
    jumps = np.abs(steps(np.searchsorted(levels, values).astype(float), None))
    stages = len(changes) < len(levels)
    coded = np.mean(jumps[jumps > 0] > 1) > 0.3 and np.mean(jumps == 0) > 0.75
    return KINDS[2] if stages or coded else None


def fill_value(values: np.ndarray) -> float | None:
    """A value that many rows hold, far above or below all others."""
    values = values[np.isfinite(values)]
    if len(values) < _FEW_ROWS:
        return None
    for end in (values.max(), values.min()):
        rest = values[values != end]
        common = 0 < len(rest) < 0.81 * len(values)
        if common and np.abs(rest - end).min() > np.ptp(rest) / 2 and len(np.unique(rest)) > 3:
            return float(end)
    return None


def is_nines(value: float) -> bool:
    """Whether it is written as 99, -999 or 99.99, as is the custom for a missing value."""
    return bool(_NINES.fullmatch(f"{value:.7g}"))
