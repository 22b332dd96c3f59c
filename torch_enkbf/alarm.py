"""Noticing that the parameters have changed.

The watch runs ``Auto`` of its own, so the score it tests is blind to the fast scale whatever the filter's method.
At each check it compares the data since each of several earlier moments with the data before that moment.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_enkbf import checks, linalg
from torch_enkbf.clock import Steps
from torch_enkbf.ensemble.posterior import Coordinates
from torch_enkbf.ensemble.rule import Setting
from torch_enkbf.ensemble.square_root import SquareRoot
from torch_enkbf.estimate import WARMING_UP, Alarm
from torch_enkbf.kernels.ladder import BLOCKS, COVERED, SPAN
from torch_enkbf.kernels.rungs import noise_level
from torch_enkbf.methods.auto import Auto
from torch_enkbf.methods.evidence import MANY_FEATURES
from torch_enkbf.state import State, zeros

_OCTAVES, _PER_OCTAVE = 12, 4  # the moments remembered: four for each doubling of their age
_LEAST_STRIDE = 32
_LEAST_BLOCKS = 32  # on either side of a moment
# The false-alarm rate is shared among the windows, which overlap so much that they count as this many.
_INDEPENDENT_WINDOWS = 12.0
_REMEMBERED = ("products", "noise", "tally")


@dataclass(frozen=True)
class ChangeAlarm:
    """Raises an alarm when a parameter of the drift changes, then learns the new state and watches again.

    Args:
        false_alarm_time: The least mean time between alarms while nothing changes, in the stream's time unit.
    """

    false_alarm_time: float

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "false_alarm_time", checks.positive("false_alarm_time", self.false_alarm_time)
        )


class Watch:
    """The alarm's work on one stream."""

    def __init__(self, alarm: ChangeAlarm, setting: Setting) -> None:
        prior = setting.prior if not hasattr(setting.model, "_width") else None
        self.alarm = alarm
        self.rule = SquareRoot(replace(setting, method=Auto(), prior=prior, diffusion=None, half_life=None))
        if self.rule.sums.layout.width > MANY_FEATURES:
            raise ValueError(f"the alarm watches at most {MANY_FEATURES} features; give it a smaller model")

    def empty(self, like: Tensor, seed: int) -> State:
        return {"alarms": 0, **self._armed(like, seed)}

    def _armed(self, like: Tensor, seed: int) -> State:
        rule, slots = self.rule.empty(like, seed), _OCTAVES * _PER_OCTAVE
        moments = {key: zeros(like, slots, *value.shape[1:]) for key, value in _totals(rule).items()}
        return {"rule": rule, "moments": moments | {"factor": zeros(like, slots)}, "checks": 0, "due": 128}

    @torch.no_grad()
    def room(self, state: State, previous: Tensor, dt: np.ndarray) -> int:
        rule = state["rule"]
        if "origin" not in rule:
            self.rule.start(rule, previous)
        return self.rule.room(rule, dt[: state["due"] - rule["steps"]], 1)

    def interrupt(self, state: State, time: float) -> None:
        self.rule.interrupt(state["rule"], time)

    def last_alarm(self, state: State) -> Alarm | None:
        names = self.rule.setting.model.names
        return Alarm(state["time"], names[state["parameter"]], state["samples"]) if state["alarms"] else None

    @torch.no_grad()
    def advance(self, state: State, steps: Steps) -> bool:
        """Take steps, and return whether they end in an alarm."""
        rule = state["rule"]
        self.rule.advance(rule, steps)
        if rule["steps"] < state["due"]:
            return False
        reading = self.rule.reading(rule)._replace(flat=False)
        evidence = self.rule.setting.method._evidence(self.rule.sums, rule, reading)
        found, totals = evidence.findings[0], _totals(rule)
        # Check about twice in each relaxation time, which the coarsest usable rung tells, and at first more often.
        rungs = 0 if found.scales is None else len(found.scales.lags)
        stride = max(_LEAST_STRIDE, min(rule["steps"] // 50, 2 ** max(rungs - 1, 0)))
        state["due"] += stride
        if found.status == WARMING_UP or found.scales is None:
            return False
        precision = evidence.information()[0]
        factor, parameter = self._test(
            state, totals, found.scales.chosen, precision, evidence.diffusion, stride
        )
        if parameter is not None:
            state.update(
                self._armed(steps.previous, rule["seed"]), alarms=state["alarms"] + 1, parameter=parameter
            )
            return True
        state["checks"] += 1
        slots = [
            _PER_OCTAVE * octave + (state["checks"] >> octave) % _PER_OCTAVE
            for octave in range(_OCTAVES)
            if state["checks"] % (1 << octave) == 0
        ]
        for key, value in (*totals.items(), ("factor", factor)):
            state["moments"][key][0, slots] = value[0]
        return False

    def _test(
        self, state: State, totals: State, rung: int, precision: Tensor, diffusion: Tensor, stride: int
    ) -> tuple[Tensor, int | None]:
        """Return the score's measured variance over its modelled one, and the parameter that changed, if any."""
        layout, level = self.rule.sums.layout, noise_level(rung)
        weight, noise = layout.weight(diffusion), layout.noise(diffusion)
        gram, score = layout.contract(totals["products"][:, rung], weight)
        count = score[0].numel()
        modelled = linalg.kron(gram, linalg.inverse(noise))
        factor = (linalg.inverse(precision) * modelled).sum((1, 2)) / count

        tally, moments = totals["tally"][0], {key: value[0] for key, value in state["moments"].items()}
        blocks = moments["tally"][:, level + 2, BLOCKS]
        usable = (blocks >= _LEAST_BLOCKS) & (tally[level + 2, BLOCKS] - blocks >= _LEAST_BLOCKS)
        if not usable.any():
            return factor, None
        early_gram, early_score = (
            part[0] for part in layout.contract(moments["products"][None, usable, rung], weight)
        )
        late_gram, late_score = gram - early_gram, score - early_score
        early, late = linalg.solve(early_gram, early_score), linalg.solve(late_gram, late_score)
        since = tally - moments["tally"][usable]

        # Louder noise of late is no change of the drift.
        residual = layout.residual(late)
        recent = residual.mT @ (totals["noise"][0, level] - moments["noise"][usable, level]) @ residual
        louder = linalg.diagonal(recent) / since[:, level, SPAN, None] / linalg.diagonal(diffusion)
        louder = louder.nan_to_num(1.0, 1.0, 1.0).amax(-1).clamp(min=1)
        # The factor is the one measured before the moment, as a change would inflate it; it is good to a fifth.
        scale = (moments["factor"][usable] - 0.2).clamp(min=1)[:, None, None]
        spread = scale * (linalg.inverse(early_gram) + louder[:, None, None] * linalg.inverse(late_gram))
        change = late - early
        statistic = (change * (linalg.inverse(spread) @ change @ linalg.inverse(noise))).sum((1, 2))

        # A moving χ² passes a high level about statistic/width times as often as it is above it.
        width, gap = since[:, rung, COVERED], stride * tally[0, COVERED] / tally[0, BLOCKS]
        tail = torch.special.gammaincc(statistic.new_tensor(count / 2), statistic / 2)
        rate = tail * torch.minimum(statistic.clamp(min=1) / width, 1 / gap)
        rate = rate.masked_fill(~linalg.is_positive(linalg.symmetric(late_gram)), torch.inf).nan_to_num(
            torch.inf
        )
        if rate.min() * self.alarm.false_alarm_time * _INDEPENDENT_WINDOWS >= 1:
            return factor, None
        best = int(torch.where(rate <= rate.min(), statistic, -1.0).argmax())
        return factor, self._culprit(state, change[best], linalg.kron(spread[best], noise[0]))

    def _culprit(self, state: State, change: Tensor, cov: Tensor) -> int:
        """Return the one parameter whose move explains the most of a ``change`` in the coefficients."""
        reading = self.rule.reading(state["rule"])
        coordinates = Coordinates(reading.frame, None, reading.order)
        precision = linalg.inverse(coordinates.forward(coordinates.forward(cov[None]).mT))[0]
        score = precision @ coordinates.forward(change.reshape(1, -1, 1))[0, :, 0]
        return int((score.square() / precision.diagonal()).nan_to_num(0.0).argmax())


def _totals(rule: State) -> State:
    sums = rule["sums"]
    return {key: sums[key].sum(2) if key == "products" else sums[key] for key in _REMEMBERED}
