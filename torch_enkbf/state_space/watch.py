"""Noticing that the parameters have changed.

The watch learns them by itself, in short blocks. While nothing changes, each block's score at the estimate from before
it has mean 0. Sums of those scores that fade at several rates are tested against their variance.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torch_enkbf.state_space.blocks import Progress
from torch_enkbf.state_space.ladder import LIMITS, Rung, chance_of
from torch_enkbf.state_space.learner import Learner
from torch_enkbf.state_space.likelihood import Evidence

_KEPT = 1 - 0.25 ** np.arange(4.0)  # what a block leaves of each sum: they reach back 1, 4, 16 and 64 blocks


class Watched(NamedTuple):
    """The sums since the last alarm.

    Attributes:
        scores: ``(sums, p)``.
        spreads: For each, the information, the scores' scatter, and the variance from the estimate's error.
        alarm: The number of alarms; then the last one's parameter, time and samples.
    """

    scores: np.ndarray
    spreads: np.ndarray
    alarm: np.ndarray


@dataclass(frozen=True)
class Watch:
    """It holds settings only."""

    learner: Learner
    false_alarm_time: float

    @classmethod
    def beside(cls, learner: Learner, false_alarm_time: float) -> "Watch":
        short = replace(learner, half_life=None, opening=512, growth=1 / 64, refits=False, initial=False)
        return cls(short, false_alarm_time)

    def empty(self) -> Watched:
        p = len(self.learner.system.parameters.names)
        return Watched(np.zeros((len(_KEPT), p)), np.zeros((len(_KEPT), 3, p, p)), np.zeros(4))

    def advanced(self, progress: Progress, watched: Watched, end: int) -> tuple[Progress, Watched]:
        """Take the block up to row ``end``. After an alarm, all is learned anew."""
        (learner, progress), seen = self.learner.prepared(progress), list[tuple[Rung, Evidence]]()
        after = learner.advanced(progress, end, lambda *each: seen.append(each))
        if not seen:
            return after, watched
        choice = learner.choice(progress)
        usable = [
            k
            for k, rung in enumerate(progress.rungs)
            if rung.innovations.values() >= LIMITS.least_for_witness
        ]
        rung, evidence = seen[choice.rung if choice.passes else max(usable, default=0)]
        if not np.isfinite(evidence.heights.value[0]):
            return after, watched
        spreads = rung.surprise(evidence, learner.system.parameters)
        watched = watched._replace(
            scores=_KEPT[:, None] * watched.scores + evidence.heights.gradient,
            spreads=_KEPT[:, None, None, None] ** 2 * watched.spreads + spreads,
        )
        chance, parameter = min(map(chance_of, watched.scores, watched.spreads))
        if chance * len(_KEPT) * self.false_alarm_time > after.time - progress.time:
            return after, watched
        count, _, time, samples = watched.alarm
        alarm = np.array([count + 1, parameter, time + after.time, samples + after.taken])
        rest = after.table[after.done :]
        return learner.empty()._replace(table=rest), self.empty()._replace(alarm=alarm)
