"""A stream's times as its source wrote them: dates, months, or numbers that may count backwards."""

from fractions import Fraction
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

_DAY = 86_400


def direction(source: Any) -> int:
    """−1 if the time column counts backwards, as an age does; else 1."""
    return -1 if source._plan.scale < 0 else 1


def is_dated(source: Any) -> bool:
    plan = source._plan
    return bool(plan.stamps and plan.stamps.instant((0, 0)) is not None and direction(source) > 0)


def zero(source: Any) -> Fraction:
    """What the source has taken off its times, in their unit. Dates count from 1970."""
    if (first := source._series.clock.origin) is not None:
        return (first[0] + Fraction(first[1], 10**9)) * source._plan.scale
    read = source.report
    return Fraction(0 if read.origin is None else read.origin / read.unit_seconds)


def as_numbers(source: Any, t: "np.ndarray") -> "np.ndarray":
    """The times `t` as the time column counts, in the stream's unit. Dates count from the source's origin."""
    return t if is_dated(source) else direction(source) * (t + float(zero(source))) + 0.0


def as_dates(source: Any, t: "np.ndarray") -> Any:
    """The times `t` of a source that `is_dated`, as an Arrow array of ISO 8601 text."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc

    from streams.times.units import MONTH

    read, natural = source.report, source._plan.stamps.natural_unit
    seconds, step = t * read.unit_seconds, (read.step or 0) * read.unit_seconds
    if natural == "month":  # which the stream takes to be of one length
        months = np.round((seconds + float(zero(source)) * read.unit_seconds) / MONTH)
        return pa.array(months.astype(np.int64).astype("M8[M]").astype(str))
    # A unit such as the year leaves rounding errors of microseconds.
    whole = np.round(seconds)
    seconds = np.where(abs(seconds - whole) < min(1e-6 * step, 1e-3), whole, seconds)
    offset = round(read.utc_offset or 0)
    micro = np.round(seconds * 1e6).astype(np.int64) + round(read.origin * 1e6) + offset * 10**6
    text = pa.array(micro, pa.timestamp("us")).cast(pa.string())
    if not 0 < step < 0.75:
        daily = natural == "day" and read.utc_offset is None
        for unit, length in [(1, 19), (_DAY, 10)][: 1 + daily]:
            text = pc.if_else(micro % (unit * 10**6) == 0, pc.utf8_slice_codeunits(text, 0, length), text)
    if read.utc_offset is None:
        return text
    hours, minutes = divmod(abs(offset) // 60, 60)
    return pc.binary_join_element_wise(text, f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}", "")
