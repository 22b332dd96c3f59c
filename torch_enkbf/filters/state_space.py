"""The filter for a user's own equations, with states that nobody measures."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor, nn

from torch_enkbf.checks.alarm import Alarm, ChangeAlarm
from torch_enkbf.data import boundary, validate
from torch_enkbf.data.clock import Chunk, Clock
from torch_enkbf.data.labels import Labels
from torch_enkbf.data.pairing import column_names, is_names, paired
from torch_enkbf.data.steps import Needs
from torch_enkbf.filters.base import Filter
from torch_enkbf.filters.feed import Feeder, Rows
from torch_enkbf.filters.group import StreamGroup
from torch_enkbf.numerics.state import shallow
from torch_enkbf.predictions.prediction import Prediction
from torch_enkbf.results.estimate import Estimate
from torch_enkbf.results.states import StatesDetail
from torch_enkbf.state_space.equations import Equations
from torch_enkbf.state_space.learner import Learner
from torch_enkbf.state_space.storage import Learning, table_of
from torch_enkbf.state_space.system import System
from torch_enkbf.state_space.tracking import Bands
from torch_enkbf.state_space.watch import Watch
from torch_enkbf.sums.diagnosis import Diagnosis
from torch_enkbf.updates.ensemble import Ensemble
from torch_enkbf.updates.rule import Belief

_MEMBERS = 64
_MOST_PREDICTED = 10**6  # rows


class StateSpace(Filter):
    """Learns the parameters of ``Equations`` from a stream, and tracks their states.

    The work is done on the CPU, and carries no gradient.

    Args:
        dt: The step between rows, for chunks that come without times.
        exposure: A sample is the mean over that much time before its stamp.
        stride: Use one value of each column in so many rows. None chooses the least of 1, 2, 4, ... at which the
            equations hold, so that a sensor's error with a memory biases nothing.
        half_life: The age, in the stream's time unit, at which data count half.
        alarm: A ``ChangeAlarm``.
        batch: That many independent streams; tensors gain a leading axis.
        max_gap: After a longer step the states are unknown again. By default a gap is predicted across.

    Example:
        >>> import numpy as np, torch_enkbf as enkbf
        >>> bead = enkbf.Equations(
        ...     {"x": "v", "v": "-stiffness * x - friction * v"},
        ...     noise={"v": "kick"},
        ...     observe={"position": "x"},
        ...     error={"position": "blur"},
        ...     parameters={"stiffness": 4, "friction": 1, "kick": 1, "blur": 0.02},
        ... )
        >>> t = 0.05 * np.arange(5000)
        >>> filt = enkbf.StateSpace(bead)
        >>> filt(bead.simulate(t)[1], t).status, filt.state().names
        ('settled', ('x', 'v'))
    """

    _spans_outages = True
    _streams_apart = True

    def __init__(
        self,
        equations: Equations,
        *,
        dt: float | None = None,
        exposure: float = 0,
        stride: int | None = None,
        half_life: float | None = None,
        alarm: ChangeAlarm | None = None,
        batch: int | None = None,
        max_gap: float | None = None,
    ) -> None:
        if not isinstance(equations, Equations):
            raise TypeError(f"StateSpace takes Equations, as from Equations.load(path), not {equations!r}")
        if alarm is not None and not isinstance(alarm, ChangeAlarm):
            raise TypeError(f"alarm must be a ChangeAlarm(false_alarm_time=...), not {alarm!r}")
        if alarm is not None and not equations.names:
            raise ValueError("an alarm watches parameters, and these equations have none")
        instant = exposure is None or (isinstance(exposure, int | float) and exposure == 0)
        exposure = 0.0 if instant else validate.positive("exposure", exposure)
        system = (
            System(equations._formulas, equations._parameters, exposure) if exposure else equations._system
        )
        learner = self._new_learner(
            system,
            None if half_life is None else validate.positive("half_life", half_life),
            None if max_gap is None else validate.positive("max_gap", max_gap),
            None if stride is None else validate.whole("stride", stride),
        )
        watch = alarm and Watch.beside(learner, alarm.false_alarm_time)
        needs = Needs(time=True, inputs=equations.inputs)
        feeder = Feeder(len(equations.columns), needs, Learning(learner), None)
        feeder.summaries = {"watch": Learning(watch.learner, watch)} if watch else {}
        kind = {"estimator": "StateSpace", "names": list(equations.names), **_identity(equations)}
        kind |= {"exposure": exposure, "stride": learner.stride, "half_life": learner.half_life}
        super().__init__(feeder, kind, dt, batch)
        feeder.max_gap = math.inf  # every row goes to the learner, which judges the gaps itself
        self._kind["alarm"] = alarm is not None
        self.equations, self._learner, self._alarm = equations, learner, alarm
        modules = dict.fromkeys(
            fn for fn, _, _ in equations._formulas.functions() if isinstance(fn, nn.Module)
        )
        if modules:
            self.formulas = nn.ModuleList(modules)
        self._given_labels = replace(self._given_labels, columns=equations.columns)
        self._fits = _Fits()
        self.reset()

    def _new_learner(self, *settings: Any) -> Learner:
        return Learner(*settings)

    def update(self, x: Any, t: Any = None, u: Any = None, errors: Any = None) -> None:
        """Take rows. A refused chunk leaves the state as it was.

        Args:
            x: The measured columns, ``(n, d)``; those of a data frame are taken by name, as are its inputs. A NaN
                leaves out that one value: the row's other columns and its inputs still count.
            t: The times, ``(n,)``, as for any filter.
            u: The inputs, ``(n, inputs)``. A NaN is filled in by the equations' interpolation.
            errors: Each value's own deviation, like ``x``, or the names of those columns of a frame. It adds to the
                sensor's in squares. A NaN repeats the column's last.
        """
        rows, labels = self._rows(*self._checked(self._named(x), t, u), self._errors(errors, x))
        if rows.x.shape[1]:
            self._feed(rows, labels)

    def forward(self, x: Any, t: Any = None, u: Any = None, errors: Any = None) -> Estimate:
        """Take rows as ``update`` does, and return the estimate."""
        self.update(x, t, u, errors)
        return self.estimate()

    def update_increments(self, dx: Any, dt: Any = None, start: Any = None) -> NoReturn:
        """Refused: the equations measure samples."""
        raise ValueError("StateSpace takes samples, not increments: pass their running sum to update(x, t)")

    def merge(self, other: Any) -> NoReturn:
        """Refused: each filter's sums hold only near its own estimate."""
        raise ValueError(
            "two StateSpace filters cannot be merged or pooled, as each has summed its data about its own estimate; "
            "to learn from several tracks, feed them to one filter in turn, further apart in time than its max_gap"
        )

    def _named(self, x: Any) -> Any:
        """Refuse a frame that lacks a column, which would otherwise be read by position."""
        own = column_names(x)
        if len(own) > 1 and (missing := [name for name in self.labels.columns if name not in own]):
            raise ValueError(
                f"the data have no column {missing[0]!r}, which the equations measure; they have {own[:20]}"
            )
        return x

    @staticmethod
    def _errors(errors: Any, x: Any) -> Any:
        if not is_names(errors):
            return paired("errors", errors, x)
        names = [errors] if isinstance(errors, str) else list(errors)
        if not set(names) <= set(column_names(x)):
            raise ValueError(f"errors names {names}, but x is no data frame with those columns")
        return np.column_stack([np.asarray(x[name]) for name in names])

    def _rows(
        self, x: Tensor, times: np.ndarray | None, u: Tensor | None, labels: Labels, errors: Any
    ) -> tuple[Rows, Labels]:
        """Return a chunk for the feed: each missing value is infinity, and the errors are the first inputs."""
        x = x.detach()
        if errors is None or validate.real("errors", errors).ndim == 0:
            errors = torch.full_like(x, 0.0 if errors is None else float(errors))
        elif (errors := boundary.samples("errors", errors, self.dim, self._batch, x.device)).shape != x.shape:
            raise ValueError(
                f"errors must have a row for each of the {x.shape[1]} samples, but has {errors.shape[1]}"
            )
        if (errors < 0).any():
            raise ValueError(
                f"errors is negative at row {int((errors < 0).any(0).any(1).nonzero()[0])} of this chunk"
            )
        for name, values in (("x", x), ("errors", errors), ("u", u)):
            if values is not None:
                boundary.valid_rows(name, values)
        others = (errors if u is None else torch.cat([errors, u], -1)).detach()
        return Rows(x.nan_to_num(math.inf), times, self._dt, others.nan_to_num(math.inf)), labels

    def _tables(self, rows: Rows, clocks: list[Clock]) -> list[np.ndarray]:
        """Return each stream's rows as they would follow its clock."""
        tables = []
        for stream, clock in enumerate(clocks):
            x, t, dt, u, _, _ = rows.of(stream)
            if t is not None and np.isnan(t).any():
                raise ValueError(f"t is missing at row {np.isnan(t[0]).argmax()}; leave that row out")
            if not x.shape[1]:
                tables.append(self._learner.empty().table)
                continue
            samples = shallow(clock).read(
                Chunk(x, None if t is None else t[0], dt, None, u), math.inf, self.needs
            )
            tables.append(table_of(samples.dt, samples.points(slice(None)), self.dim))
        return tables

    def _details(self) -> list[StatesDetail]:
        """Return each stream's fit. Every update makes a new list of groups."""
        groups, fits = self._groups(), self._fits
        versions = [weight._version for weight in self.parameters() if not weight.is_inference()]
        if fits.groups is not groups or fits.versions != versions:
            fits.details = [StatesDetail(self._learner, group.rule.progress()) for group in groups]
            fits.groups, fits.versions = groups, versions
        return fits.details

    def _fit_of(self, group: StreamGroup) -> StatesDetail:
        return next(fit for fit, own in zip(self._details(), self._groups(), strict=True) if own is group)

    def _names(self) -> tuple[str, ...]:
        return self.equations.names

    def _belief(self, group: StreamGroup) -> Belief:
        fit = self._fit_of(group)
        mean, cov, diffusion = (torch.tensor(part)[None] for part in (fit.mean, fit.cov, fit.diffusion()))
        return Belief(
            Ensemble(mean, cov, None, _MEMBERS, 0), diffusion, [replace(fit.diagnosis, details=(fit,))]
        )

    def _counts(self, group: StreamGroup, found: Diagnosis) -> dict[str, Any]:
        samples, clock = self._fit_of(group).samples, group.clock
        counts = {
            "samples": samples,
            "skipped": clock.samples + clock.skipped - samples,
            "outages": group.rule.outages,
        }
        if self._alarm is not None:
            alarms, parameter, time, since = group.summaries["watch"].watched().alarm.tolist()
            last = Alarm(time, self.equations.names[int(parameter)], int(since)) if alarms else None
            counts |= {"alarms": int(alarms), "last_alarm": last}
        return super()._counts(group, found) | counts

    def _estimate(self) -> Estimate:
        return replace(super()._estimate(), _snapshot=None)

    def _thinned(self) -> list[Tensor]:
        return [x[:, x[0].isfinite().all(-1)] for x in super()._thinned()]

    def state(self, level: float = 0.95) -> Prediction:
        """Return the states at the latest row, as a ``Prediction`` of one row with bands of that ``level``."""
        times = [np.array([float(group.clock.stamp or 0)]) for group in self._groups()]
        return self._prediction(
            self.equations.states, times, [fit.now for fit in self._details()], level, self.labels
        )

    def smooth(
        self, x: Any, t: Any = None, u: Any = None, errors: Any = None, *, level: float = 0.95
    ) -> Prediction:
        """Return the states at each row of a whole record, given all of it and the parameters as known now.

        The record, given as to ``update``, is a track of its own. The filter does not learn from it.
        """
        rows, labels = self._rows(*self._read(self._named(x), t, u, Clock()), self._errors(errors, x))
        if not rows.x.shape[1]:
            raise ValueError("there are no rows to smooth")
        tables = self._tables(rows, [Clock()] * (self._batch or 1))
        bands = [fit.tracker().over(table) for fit, table in zip(self._details(), tables, strict=True)]
        return self._prediction(
            self.equations.states, [table[:, 1] for table in tables], bands, level, labels
        )

    def score(
        self, x: Any, t: Any = None, u: Any = None, errors: Any = None, *, level: float = 0.95
    ) -> Prediction:
        """Return the prediction of each of these rows, given the stream and the rows before it, with its ``z`` and
        ``log_density``. The rows are given as to ``update``, but change nothing."""
        rows, labels = self._rows(*self._checked(self._named(x), t, u), self._errors(errors, x))
        found = self._ahead(rows, level, labels)
        values = self._output(rows.x.masked_fill(rows.x.isinf(), math.nan))
        return replace(found, z=(values - found.mean) / found.std)

    def _score_and_update(self, x: Any, t: Any = None, u: Any = None, errors: Any = None) -> Prediction:
        found = self.score(x, t, u, errors)
        self.update(x, t, u, errors)
        return found

    def predict(
        self, horizon: Any = None, *, times: Any = None, u: Any = None, level: float = 0.95
    ) -> Prediction:
        """Return the samples to come: at each usual step up to ``horizon``, at ``times``, or one for each row of ``u``.

        Args:
            u: The inputs at those times, ``(n, inputs)``, or one row for all. A frame's dates are the times.
        """
        clocks, labels = [group.clock for group in self._groups()], self.labels
        if not all(fit.samples for fit in self._details()):
            raise ValueError("there is nothing to predict from yet: update the filter with data first")
        if horizon is not None and times is not None:
            raise ValueError("give horizon or times, not both")
        if (
            horizon is None
            and times is None
            and getattr(getattr(getattr(u, "index", None), "dtype", None), "kind", "") == "M"
        ):
            times = u.index
        step = self._dt or float(np.median([clock.typical for clock in clocks]))
        single = u is not None and math.prod(np.shape(u)) == len(self.equations.inputs)
        if times is not None:
            times, labels = labels.count(times)
            count = np.shape(times)[-1] if np.ndim(times) else 1
            times = boundary.per_row("times", times, count, self._batch)
        elif not step:
            raise ValueError("the usual step is not known yet: give the times")
        elif horizon is not None:
            count = max(int(validate.positive("horizon", labels.count(horizon)[0]) / step + 1e-6), 1)
        elif u is not None:
            count = 1 if single else np.shape(u)[-2 if np.ndim(u) > 1 else 0]
        else:
            count = 1
        if count > _MOST_PREDICTED:
            raise ValueError(
                f"that is {count:,} rows, and the limit is {_MOST_PREDICTED:,}; give fewer times"
            )
        blank = torch.full((self._batch or 1, count, self.dim), math.nan, dtype=torch.float64)
        inputs = self._checked_inputs(u, blank[:, :1] if single else blank)
        rows, _ = self._rows(
            blank, times, None if inputs is None else inputs.expand(-1, count, -1), labels, None
        )
        return replace(self._ahead(rows._replace(dt=step or None), level, labels), log_density=None)

    def _ahead(self, rows: Rows, level: float, labels: Labels) -> Prediction:
        tables = self._tables(rows, [group.clock for group in self._groups()])
        bands = [fit.tracker().ahead(table) for fit, table in zip(self._details(), tables, strict=True)]
        return self._prediction(self.labels.columns, [table[:, 1] for table in tables], bands, level, labels)

    def _prediction(
        self,
        names: tuple[str, ...],
        times: list[np.ndarray],
        bands: list[Bands],
        level: float,
        labels: Labels,
    ) -> Prediction:
        def stacked(parts: Any) -> Tensor:
            return torch.from_numpy(np.stack(list(parts)))

        dof = [fit.diagnosis.dof if self.equations.names else 1e12 for fit in self._details()]
        mean, std = stacked(each.mean for each in bands), stacked(each.std for each in bands)
        reach = torch.from_numpy(stdtrit(dof, (1 + validate.level(level)) / 2))[:, None, None] * std
        densities = (
            None
            if bands[0].log_density is None
            else self._output(stacked(each.log_density for each in bands))
        )
        t = stacked(times)[0 if self._batch is None else slice(None)]
        mean, std, lower, upper = map(self._output, (mean, std, mean - reach, mean + reach))
        return Prediction(names, t, mean, std, lower, upper, None, densities, labels)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._dtype = fn(
            torch.empty(0, dtype=self._dtype)
        ).dtype  # the rows, and the modules that read them, stay
        return self

    @cached_property
    def _description(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        learner = self._learner
        shown = {
            "dt": self._dt,
            "exposure": learner.system.exposure,
            "stride": learner.stride,
            "half_life": learner.half_life,
            "alarm": self._alarm,
            "batch": self._batch,
            "max_gap": learner.max_gap,
        }
        return ", ".join(
            [repr(self.equations), *(f"{key}={value!r}" for key, value in shown.items() if value)]
        )


class _Fits:
    """The fits of the ``groups`` that were last asked about. A copy of the filter starts without them."""

    def __init__(self) -> None:
        self.groups: list[StreamGroup] | None = None
        self.versions: list[int] = []
        self.details: list[StatesDetail] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return _Fits, ()


def _identity(equations: Equations) -> dict[str, Any]:
    """Return what a checkpoint must agree on. The guesses may differ, if they leave each parameter its bounds."""
    formulas, digest = (
        equations._formulas,
        hashlib.sha256(repr(sorted(equations._formulas.constants.items())).encode()),
    )
    for tree in formulas.trees():
        for node in tree.walk():
            digest.update(
                repr(
                    (node.operation, node.value.arguments if node.operation == "call" else node.value)
                ).encode()
            )
    return {
        "states": list(equations.states),
        "measured columns": list(equations.columns),
        "inputs": list(equations.inputs),
        "interpolation": equations.interpolation,
        "initial": list(formulas.initial),
        "checksum of the formulas and constants": digest.hexdigest()[:16],
        "parameters' bounds": equations._parameters.bounds(),
    }
