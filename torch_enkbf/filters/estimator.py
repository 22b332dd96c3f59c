"""What can be read from every filter. Reading changes nothing."""

import copy
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_enkbf.checks.checks import OVERVIEW, Checks
from torch_enkbf.filters.group import StreamGroup
from torch_enkbf.filters.streaming import Streaming
from torch_enkbf.models.base import Model
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.numerics import linalg
from torch_enkbf.results.estimate import Estimate, EstimateWarning
from torch_enkbf.results.learned_noise import take_learned
from torch_enkbf.results.messages import warnings_of
from torch_enkbf.results.snapshot import Seen, Snapshot, versions_of
from torch_enkbf.sums.diagnosis import Diagnosis
from torch_enkbf.updates.ensemble import Ensemble
from torch_enkbf.updates.rule import Belief

_UNEVEN_NOISE = (
    "The noise depends on the state, so false alarms may come about twice as often as false_alarm_time says: "
    "raise it, or fit a transform whose noise is even, such as the logarithm."
)
_MANY_OUTAGES = (
    "Over 1% of the steps were cut as outages, as the state did not seem to remember itself across them. If you know "
    "that those pauses are short against the relaxation time, set max_gap (--max-gap) to about half that time."
)


class Estimator(Streaming):
    """A filter that reports an ``Estimate``. A subclass writes ``_belief`` and ``_names``."""

    _spans_outages = False  # whether data on the two sides of an outage are still compared
    _checks: Checks | None = None  # if set, its overview is among the summaries

    def forward(self, x: Any, t: Any = None, u: Any = None) -> Estimate:
        """Take samples as ``update`` does, and return the estimate."""
        self._groups()
        self._update(x, t, u)
        return self.estimate()

    def estimate(self, *, warn: bool = True) -> Estimate:
        """Return what is known now. If ``warn``, its ``warnings`` are also issued as ``EstimateWarning``."""
        estimate = self._estimate()
        for found in estimate._diagnoses if warn else ():
            for sentence in warnings_of(found, estimate.names):
                warnings.warn(sentence, EstimateWarning, stacklevel=2)
        return estimate

    def _belief(self, group: StreamGroup) -> Belief:
        """Return what the state says of a group's streams."""
        raise NotImplementedError

    def _names(self) -> tuple[str, ...]:
        """Return the names of the parameters in the latest belief."""
        raise NotImplementedError

    def _linear_drift(self) -> Model | None:
        """Return the model if its drift is linear in x, so that modes and a steady state follow from it."""
        return None

    def _output(self, values: Tensor) -> Tensor:
        """Give ``(batch, ...)`` the module's dtype, and drop the first axis if there is no batch."""
        values = values[0] if self._batch is None else values
        dtype = self._dtype
        return values if dtype is torch.float64 else values.to(dtype)

    def _estimate(self) -> Estimate:
        groups, detector = self._groups(), self._feeder.detector
        ensemble, diffusion, diagnoses, rough_path = Belief.join([self._belief(group) for group in groups])
        mean, cov = ensemble.moments()
        if self._checks is not None:
            self._checks.amend(diagnoses, [(group.summaries[OVERVIEW], group.streams) for group in groups])
        rows = []
        for group, found in zip((g for g in groups for _ in range(g.streams)), diagnoses, strict=True):
            clock = group.clock
            counts = (clock.samples, clock.elapsed, clock.skipped, clock.outages)
            alarms = (
                (group.alarm.alarms, detector.last_alarm(group.alarm))
                if detector and group.alarm
                else (0, None)
            )
            rows.append((*counts, *alarms, found.lag, found.status))
            if detector and (found.given("noise") or any(advice.kind == "noise" for advice in found.advice)):
                found.notes += (_UNEVEN_NOISE,)
            if (
                self._feeder.max_gap is None
                and not self._spans_outages
                and clock.outages > 20 + clock.samples / 100
            ):
                found.notes += (_MANY_OUTAGES,)
        facts: Any = rows[0]
        if self._batch is not None:
            columns = zip(*rows, strict=True)
            facts = [torch.from_numpy(np.array(c)) if isinstance(c[0], int | float) else c for c in columns]
        samples, time, skipped, outages, count, last_alarm, lag, status = facts
        return Estimate(
            names=self._names(),
            mean=self._output(mean),
            std=self._output(linalg.diagonal(cov).sqrt()),
            cov=self._output(cov),
            diffusion=self._output(diffusion).clone(),
            samples=samples,
            time=time,
            lag=lag,
            status=status,
            alarms=count,
            last_alarm=last_alarm,
            skipped=skipped,
            outages=outages,
            rough_path=None if rough_path is None else self._output(rough_path),
            description=self._description,
            _diagnoses=diagnoses,
            _ensemble=ensemble,
            _model=self._linear_drift(),
            _labels=self.labels,
            _snapshot=self._snapshot(groups, ensemble, diagnoses),
        )

    def _thinned(self) -> list[Tensor]:
        """Return evenly spaced states of each group, ``(streams, n, d)``."""
        return [group.thinned.points()[..., : self.dim] for group in self._groups()]

    def _snapshot(
        self, groups: list[StreamGroup], ensemble: Ensemble, diagnoses: list[Diagnosis]
    ) -> Snapshot:
        """Return what an estimate needs to be drawn. It takes any learned diffusion out of the ``diagnoses``."""
        streams, model = [], getattr(self, "model", None)
        noises = [take_learned(found) for found in diagnoses]
        for group in groups:
            clock, thinned, state = group.clock, group.thinned, copy.copy(group.summaries.get(OVERVIEW))
            seen = Seen(thinned.points(), thinned.stride, float(clock.start or 0), state)
            streams += [(seen, b) for b in range(group.streams)]
        forcing = model._structure.forcing if model else getattr(self, "_forcing", Forcing())
        overview = None if self._checks is None else self._checks.overview
        return Snapshot(streams, noises, ensemble, overview, forcing, model, versions_of(model))

    @property
    def state_range(self) -> tuple[Tensor, Tensor] | None:
        """The lower and upper ends, each ``(d,)``, of about 98% of the data so far; None before any."""
        states = self._thinned()
        if not all(x.shape[1] for x in states):
            return None
        lower, upper = torch.cat([x.quantile(x.new_tensor([0.01, 0.99]), dim=1) for x in states], 1)
        return self._output(lower), self._output(upper)

    @cached_property
    def _description(self) -> str:
        models = [f"{type(model).__name__}({model.extra_repr()})" for model in self.children()]
        return f"{type(self).__name__}({', '.join([*models, self.extra_repr()])})"
