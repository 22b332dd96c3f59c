"""Noticing that the parameters have changed.

The detector runs ``Auto`` of its own, so the score it tests is blind to the fast scale whatever the filter's method.
At each check it compares the data since each of several earlier moments with the data before that moment.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_enkbf.checks.change import Change, SumsAt, likeliest_change
from torch_enkbf.data import validate
from torch_enkbf.data.steps import Steps
from torch_enkbf.methods.auto.choice import noise_level
from torch_enkbf.methods.auto.detail import scales_of
from torch_enkbf.methods.auto.method import Auto
from torch_enkbf.models.base import Model
from torch_enkbf.numerics import linalg
from torch_enkbf.numerics.arrays import array
from torch_enkbf.numerics.state import State, zeros
from torch_enkbf.sums.diagnosis import WARMING_UP
from torch_enkbf.sums.likelihood import MANY_FEATURES, Likelihood, Parametrisation
from torch_enkbf.sums.running import Totals
from torch_enkbf.updates.posterior import Coordinates, solve
from torch_enkbf.updates.relinearising import square_root_rule
from torch_enkbf.updates.rule import Setting
from torch_enkbf.updates.square_root import SquareRootState


class _Limits(NamedTuple):
    """When the alarm tests, and when it sounds."""

    first_check: int = 128  # in steps
    least_stride: int = 32  # in steps between checks
    early_checks: int = 50  # a longer stride fits this many times into the steps so far
    independent_windows: float = 12.0  # the overlapping windows share the false alarms as this many would
    witness_rung: int = 3  # the finest rung that can confirm a change
    witness_spare_rungs: int = 3  # it stays this far from the ladder's end, where rungs are noisy
    witness_weakness: float = 30.0  # how much weaker its evidence may be
    clear_culprit: float = 9.0  # the χ² of three errors: a parameter that explains as much is named


_LIMITS = _Limits()
_OCTAVES, _PER_OCTAVE = 12, 4  # the moments remembered: four for each doubling of their age


class Alarm(NamedTuple):
    """A change of ``parameter``, noticed at the elapsed ``time``, after that many ``samples``."""

    time: float
    parameter: str
    samples: int


@dataclass(frozen=True)
class ChangeAlarm:
    """Raises an alarm when a parameter of the drift changes, then learns the new state and watches again.

    Args:
        false_alarm_time: The least mean time between alarms while nothing changes, in the stream's time unit.
    """

    false_alarm_time: float

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "false_alarm_time", validate.positive("false_alarm_time", self.false_alarm_time)
        )


@dataclass
class Moments(State):
    """The sums as they were at earlier checks, ``(1, moments, ...)``, and the first result of the test at each."""

    products: Tensor
    noise: Tensor
    tally: Tensor
    factor: Tensor


@dataclass
class DetectorState(State):
    """The detector's own sums since the last alarm, and that alarm.

    Attributes:
        checks: The number of tests since then.
        due: The count of steps at which the next is made.
    """

    rule: SquareRootState
    moments: Moments
    checks: int = 0
    due: int = _LIMITS.first_check
    alarms: int = 0
    parameter: int = 0
    time: float = 0.0
    samples: int = 0


class ChangeDetector:
    """The alarm's work on one stream. ``reported`` is the model whose parameters an alarm names."""

    def __init__(self, alarm: ChangeAlarm, setting: Setting, reported: Model) -> None:
        prior = None if setting.model._structure.linear else setting.prior
        self.alarm, self._reported = alarm, reported
        self.rule = square_root_rule(
            replace(setting, method=Auto(), prior=prior, diffusion=None, half_life=None), revising=False
        )
        if self.rule.sums.layout.width > MANY_FEATURES:
            raise ValueError(f"the alarm watches at most {MANY_FEATURES} features; give it a smaller model")

    def empty(self, like: Tensor, seed: int) -> DetectorState:
        rule, slots = self.rule.empty(like, seed), _OCTAVES * _PER_OCTAVE
        moments = (zeros(like, slots, *value.shape[1:]) for value in _totals(rule.sums))
        return DetectorState(rule, Moments(*moments, zeros(like, slots)))  # type: ignore[call-arg]

    @torch.no_grad()
    def room(self, state: DetectorState, steps: Steps) -> int:
        if state.rule.sums.origin is None:
            self.rule.start(state.rule, steps.first_point())
        return self.rule.room(state.rule, steps.dt[: state.due - state.rule.sums.steps], 1)

    def interrupt(self, state: DetectorState, time: float) -> None:
        self.rule.interrupt(state.rule, time)

    def last_alarm(self, state: DetectorState) -> Alarm | None:
        return (
            Alarm(state.time, self._reported.names[state.parameter], state.samples) if state.alarms else None
        )

    @torch.no_grad()
    def advance(self, state: DetectorState, steps: Steps) -> bool:
        """Take steps, and return whether they end in an alarm."""
        self.rule.advance(state.rule, steps)
        sums, moments = state.rule.sums, state.moments
        if sums.steps < state.due:
            return False
        form = self.rule.form(state.rule)._replace(flat=False)
        evidence = self.rule.setting.method._likelihood(self.rule.sums, sums, form)
        found, totals = evidence.diagnoses[0], _totals(sums)
        remembered = moments.products, moments.noise, moments.tally
        # Check about twice in each relaxation time, which the coarsest usable rung tells, and at first more often.
        scales = scales_of(found)
        rungs = 0 if scales is None else len(scales.lags)
        stride = max(_LIMITS.least_stride, min(sums.steps // _LIMITS.early_checks, 2 ** max(rungs - 1, 0)))
        state.due += stride
        if found.status == WARMING_UP or scales is None:
            return False
        cov = linalg.inverse(array(evidence.precision)[0])
        layout, rung = self.rule.sums.layout, scales.chosen
        now, then = SumsAt(*map(array, totals)), SumsAt(*(array(store)[0] for store in remembered))
        factors, diffusion = array(moments.factor)[0], array(evidence.diffusion)[0]

        def test(rung: int) -> Change:
            level = int(noise_level(rung, self.rule.sums.finest_level(sums)))
            return likeliest_change(layout, now, then, factors, diffusion, cov, rung, level, stride)

        factor, rate, change, spread = test(rung)
        allowed = 1 / (self.alarm.false_alarm_time * _LIMITS.independent_windows)
        # New fast noise biases the chosen rung before the choice can react, so a coarser one must see the change too.
        coarsest = min(max(rungs - _LIMITS.witness_spare_rungs, 1), rungs - 1)
        witness = min(max(rung + 1, _LIMITS.witness_rung), coarsest)
        if rate < allowed and (witness <= rung or test(witness).rate < _LIMITS.witness_weakness * allowed):
            covariance = linalg.kron(evidence.shift.new_tensor(spread), layout.noise(evidence.diffusion)[0])
            parameter = self._culprit(form, evidence, evidence.shift.new_tensor(change), covariance)
            fresh = self.empty(steps.previous, state.rule.carry.seed)
            vars(state).update(vars(fresh), alarms=state.alarms + 1, parameter=parameter)
            return True
        state.checks += 1
        for octave in range(min(_OCTAVES, (state.checks & -state.checks).bit_length())):
            slot = _PER_OCTAVE * octave + (state.checks >> octave) % _PER_OCTAVE
            for store, value in zip(remembered, totals, strict=True):
                store[:, slot] = value
            moments.factor[:, slot] = factor
        return False

    def _culprit(self, form: Parametrisation, evidence: Likelihood, change: Tensor, cov: Tensor) -> int:
        """Return the one parameter whose move explains the most of a ``change`` in the coefficients."""
        coordinates = Coordinates(form.frame, None, form.order)
        forward = coordinates.forward(linalg.identity(cov)[None])[0]
        if self._reported is not self.rule.setting.model:
            forward = (
                self._reported._structure.linear_form.parameters(
                    solve(evidence.precision, evidence.shift, coordinates)[0][0]
                )[1]
                @ forward
            )
        change, cov = forward @ change.flatten(), forward @ cov @ forward.T
        # A new rate also moves the coefficients of a wave that x keeps, so the model's own parameters come first.
        for count in (len(change) - self._reported._structure.added, len(change)):
            precision = linalg.inverse(cov[:count, :count])
            explained = ((precision @ change[:count]).square() / precision.diagonal()).nan_to_num(0.0)
            if explained.max() > _LIMITS.clear_culprit:
                break
        return int(explained.argmax())


def _totals(sums: Totals) -> tuple[Tensor, Tensor, Tensor]:
    return sums.products.sum(2), sums.noise, sums.tally
