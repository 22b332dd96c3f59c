"""``--forecast`` and ``--future``: what comes after the last row, for the table, the JSON and the report."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from torch_enkbf.cli import terminal, times
from torch_enkbf.cli.options import Reading
from torch_enkbf.cli.predicting import Predicting

if TYPE_CHECKING:
    import numpy as np

    from torch_enkbf.predictions.prediction import Prediction
    from torch_enkbf.reports.panels import Topic

_MOST_STEPS = 10**6
_RECENT_ROWS = 2000  # that the picture may show before the forecast
_TABLE_ROWS, _TABLE_COLUMNS = 12, 4
# The flags for reading that say nothing of another file, or of inputs.
_NOT_FOR_FUTURE = ("columns", "transform", "increments", "header", "sheet", "time", "dt")


class _Future(NamedTuple):
    """The inputs ``(n, inputs)``, and their times on the source's clock if they have any."""

    u: "np.ndarray"
    t: "np.ndarray | None"


class Forecast:
    """Checks the file of inputs at once, and forecasts when the run is over.

    Attributes:
        found: What `make` has found; None if no forecast could be made.
    """

    def __init__(self, flags: Predicting, reading: Reading, source: Any, inputs: tuple[str, ...]) -> None:
        """`inputs` are the model's names for them, which serve if the source has no header."""
        self._horizon, self._path, self._reading, self._source = flags.forecast, flags.future, reading, source
        self._inputs = inputs if inputs and all(map(str.isdigit, source.inputs)) else source.inputs
        self._recent: list[tuple[Any, Any]] = []
        self.found: Prediction | None = None
        if self._path is not None:
            self._future(warn=True)

    @classmethod
    def if_asked(
        cls, flags: Predicting, reading: Reading, source: Any, inputs: tuple[str, ...]
    ) -> Self | None:
        return (
            None if flags.forecast is None and flags.future is None else cls(flags, reading, source, inputs)
        )

    def see(self, x: Any, t: Any) -> None:
        """Keep the latest rows for the picture."""
        import numpy as np

        if len(t):
            parts = zip(*self._recent, (x[-_RECENT_ROWS:], t[-_RECENT_ROWS:]), strict=True)
            x, t = (np.concatenate(part)[-_RECENT_ROWS:] for part in parts)
            self._recent = [(x, t)]

    def make(self, filt: Any) -> None:
        """Whatever goes wrong here is a warning, since the estimate is still to be printed."""
        try:
            self.found = filt.predict(**self._coming(filt._groups()[0].clock.stamp or 0.0))
        except Exception as error:
            terminal.warn(f"there is no forecast: {error}")

    def _coming(self, now: float) -> dict[str, Any]:
        """The times after `now` to predict at, and the inputs there."""
        import numpy as np

        # The reader's step is a median, so that trading days are followed by whole days.
        horizon, step = self._horizon or math.inf, self._source.report.step
        u, t = (None, None) if self._path is None else self._future()
        held = u is None or (t is None and len(u) == 1 and horizon < math.inf)
        if t is None:
            if not step:
                raise ValueError("the usual step is not known yet")
            count = max(horizon / step + 1e-6, 1) if u is None or held else len(u)
            if count > _MOST_STEPS + 1:
                raise ValueError(f"that is over the limit of {_MOST_STEPS:,} steps; shorten it")
            t = now + step * np.arange(1, int(count) + 1)
        if u is None or held:
            return {"times": t, "u": u}
        slack = 1e-6 * (step or 0)
        rows = (t > now + slack) & (t <= now + horizon + slack)
        if not rows.any():
            raise ValueError(
                f"{self._path} has no row {'within the horizon ' * (horizon < math.inf)}after the last sample, "
                f"at {self._when([now])[0]}; its times run from {' to '.join(self._when(t[[0, -1]]))}"
            )
        if t[-1] + (step or 0) - slack < now + horizon < math.inf:
            terminal.warn(f"the inputs in {self._path} end before the horizon, and so does the forecast")
        return {"times": t[rows], "u": u[rows]}

    def _future(self, warn: bool = False) -> _Future:
        """It is read again for the forecast, as a live feed may have outlasted its first rows."""
        import numpy as np

        source, names = self._source, ", ".join(self._inputs)
        try:
            with self._open() as future:
                chunks = list(future)
        except ValueError as error:
            cause, _, cure = str(error).partition("; ")
            cure = f"it needs a column for each input: {names}" if "--columns" in cure else cure
            raise ValueError(f"--future {cause}; {cure}".removesuffix("; ")) from None
        if not chunks:
            raise ValueError(f"--future {self._path} has no rows; give it the values of {names} to come")
        u, t = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
        if empty := [name for name, column in zip(self._inputs, u.T, strict=True) if np.isnan(column).all()]:
            raise ValueError(f"--future {self._path} has no value of {empty[0]}; fill that column")
        if future.report.time is None:
            return _Future(u, None)
        if times.is_dated(future) != times.is_dated(source):
            kinds = ("dates", "numbers") if times.is_dated(future) else ("numbers", "dates")
            raise ValueError(
                f"--future {self._path} has {kinds[0]} for times, where the source has {kinds[1]}; "
                "write them alike, or leave out its time column"
            )
        if times.is_dated(source) and (future.report.utc_offset is None) != (
            source.report.utc_offset is None
        ):
            raise ValueError(
                f"only one of --future {self._path} and the source gives its dates an offset from UTC, so they "
                "cannot be compared; write them alike"
            )
        for warning in future.report.warnings if warn else ():
            terminal.warn(f"--future {self._path}: {warning}")
        sign = times.direction(future) * times.direction(source)
        t = sign * t + float(sign * times.zero(future) - times.zero(source))
        order = np.argsort(t, kind="stable")
        return _Future(u[order], t[order])

    def _open(self) -> Any:
        """The file as a source of the inputs. It has a time only if both it and the source have such a column."""
        import streams
        from streams.options import Expected

        assert self._path is not None
        reading, read = self._reading, self._source.report
        options = {key: value for key, value in reading.keywords().items() if key not in _NOT_FOR_FUTURE}
        options |= {"columns": Expected(self._inputs), "errors": False}
        open_with: Any = partial(streams.open, self._path, **options)
        untimed = open_with(dt=1.0, sort=False, time_in=None)
        names = untimed._plan.heading.names
        own = [self._source._plan.heading.names[j] for j in self._source._plan.time]
        named = untimed._plan.heading.named and set(own) <= set(names)
        if read.time is None or not (named or untimed._plan.clock):
            return untimed
        untimed.close()
        clock = {"time": own, "dt": reading.dt} if named else {}
        return open_with(**clock, time_unit=read.time_unit)

    def _when(self, t: Any) -> list[str]:
        import numpy as np

        if times.is_dated(self._source):
            return times.as_dates(self._source, np.asarray(t)).to_pylist()
        return [f"{time:.12g}" for time in times.as_numbers(self._source, np.asarray(t))]

    def to_dict(self) -> dict[str, Any] | None:
        if (found := self.found) is None:
            return None
        t = found.t.numpy(force=True)
        return {
            "names": list(found.names),
            "t": times.as_numbers(self._source, t).tolist(),
            **({"dates": self._when(t)} if times.is_dated(self._source) else {}),
            **{part: getattr(found, part).tolist() for part in ("mean", "lower", "upper")},
        }

    def show(self) -> None:
        """Print the first and the last of its times, and evenly spaced ones between."""
        import numpy as np

        from torch_enkbf.reports.wording import Quantity, cells

        if (found := self.found) is None:
            return
        count, names = len(found.t), found.names[:_TABLE_COLUMNS]
        every = math.ceil(count / (_TABLE_ROWS // len(names)))
        shown = sorted({0, *range(count - 1, every // 2 - 1, -every)})
        numbers = np.stack(
            [part.numpy(force=True) for part in (found.mean, found.std, found.lower, found.upper)]
        )
        header = ["forecast of", self._source.report.time or "time", "mean", "std", "95% band"]
        header += ["median of the values", "95% band"] * bool(self._reading.transform)
        rows = []
        for j, name in enumerate(names):
            for i, when in zip(shown, self._when(found.t[shown]), strict=True):
                mean, std, lower, upper = numbers[:, i, j]
                rows.append([name, when, *cells(Quantity(mean, std, lower, upper))])
                if self._reading.transform:
                    with np.errstate(all="ignore"):
                        median, low, high = np.exp([mean, lower, upper])
                        rows[-1] += cells(Quantity(median, median * std, low, high))[::2]
        terminal.write("")
        terminal.write_table(header, rows)
        if len(rows) < count * len(found.names):
            terminal.write(
                f"These are {len(rows)} of {count * len(found.names):,} rows; --json has them all."
            )

    def topics(self, filt: Any) -> list["Topic"]:
        from torch_enkbf.reports import forecast

        if (found := self.found) is None:
            return []
        t, mean, lower, upper = (p.numpy(force=True) for p in (found.t, found.mean, found.lower, found.upper))
        recent = self._recent[0] if self._recent else (mean[:0], t[:0])
        return [forecast.topic(found.names, t, mean, lower, upper, recent, filt.labels, filt.needs.circle)]
