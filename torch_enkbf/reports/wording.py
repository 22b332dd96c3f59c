"""Numbers, times and names as people write them."""

import math
import re

from torch_enkbf.data.dates import SECONDS
from torch_enkbf.data.labels import Labels
from torch_enkbf.sums.diagnosis import Quantity

FAINT_MODE = "rate:faint_mode"  # the rate, with an interval that allows for a mode too faint to be found
_CYCLE = re.compile(r"(?<=cycle:)[\d.e+-]+")
_WORDS = ("day", "week", "month", "year")
_EVERYDAY = ("year", "day", "h", "min", "s", "ms", "us", "ns")


def figure(value: float | None, digits: int = 4) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def cells(quantity: Quantity) -> tuple[str, str, str]:
    """Return the estimate, its standard error and its interval, with the digits that its precision earns."""
    mean, std, lower, upper = quantity
    if not (math.isfinite(mean) and (math.isfinite(std) or math.isfinite(lower) or math.isfinite(upper))):
        return "-", "-", "not known yet"
    earned = mean and 0 < std < math.inf
    digits = min(max(4, 2 + math.ceil(math.log10(abs(mean)) - math.log10(std))), 15) if earned else 4
    low, high = (figure(end, digits) for end in (lower, upper))
    interval = f"[{'-inf' if low == '-' else low}, {'inf' if high == '-' else high}]"
    # What lies below the last digit of the error is rounding, as in the level of centred data.
    mean = 0.0 if abs(mean) < 0.005 * std < math.inf and lower < 0 < upper else mean
    return figure(mean, digits), figure(std, 2), interval


def with_unit(number: str, unit: str | None) -> str:
    """Return ``3 days`` or ``3 s``."""
    return number if unit is None else f"{number} {unit}{'s' * (unit in _WORDS and number != '1')}"


def compound(unit: str | None, power: int, time_unit: str | None, per: int) -> str:
    """Return the data's ``unit`` to a ``power``, divided ``per`` times by time: ``um^2/s``, or else ``/s``."""

    def raised(name: str, exponent: int) -> str:
        return name if exponent == 1 else f"{name if name.lstrip('°').isalpha() else f'({name})'}^{exponent}"

    own = raised(unit, power) if unit and power else ""
    if not per:
        return own
    if time_unit is None and not own:
        return ""
    return f"{own}{'/' if per > 0 else ' '}{raised(time_unit or 'time', abs(per))}".strip()


def everyday(time: float, labels: Labels) -> str:
    """Return a time in the unit that one would say it in, if that is not its own; else nothing."""
    if labels.unit_seconds is None or 0.1 <= time < 1000 or not 0 < time < math.inf:
        return ""
    seconds = time * labels.unit_seconds
    unit = next((unit for unit in _EVERYDAY if seconds >= 2 * SECONDS[unit]), labels.time_unit)
    if unit is None or unit == labels.time_unit or seconds > 1000 * SECONDS["year"]:
        return ""
    return with_unit(figure(seconds / SECONDS[unit], 3), unit)


def calendar_name(period: float, labels: Labels) -> str | None:
    """Return ``day``, ``week`` or ``year`` if the period is one. Years of 365.25 days count too."""
    seconds = period * (labels.unit_seconds or math.nan)
    lengths = {"day": 1e-6, "week": 1e-6, "year": 3e-5}
    return next((name for name, slack in lengths.items() if abs(seconds / SECONDS[name] - 1) < slack), None)


def period_in(name: str) -> float | None:
    """Return the period in a name such as ``cycle:12:peak``."""
    try:
        return float(found[0]) if (found := _CYCLE.search(name)) else None
    except ValueError:  # a user's own parameter may have any name
        return None


def shown_name(name: str, labels: Labels) -> str:
    """Return a name as tables print it: ``half-life``, and ``cycle:year:peak`` for ``cycle:365.2425:peak``."""
    period = period_in(name)
    calendar = period and calendar_name(period, labels)
    return _CYCLE.sub(calendar, name) if calendar else "half-life" if name == "half_life" else name


def time_of_peak(name: str, peak: float, labels: Labels) -> str:
    """Return when a wave peaks: on the calendar where the times are dates."""
    period, date = period_in(name), labels.date(peak)
    if date is None or period is None:
        return "after t = 0, and in every period"
    calendar = None if "/" in name else calendar_name(period, labels)
    clock = f"{date:%H:%M}"
    if calendar == "year":
        return f"around {date.day} {date:%B}"
    if calendar is not None:
        return f"at {clock}" if calendar == "day" else f"on {date:%A}s at {clock}"
    when = f"{date:%Y-%m-%d}" + f" {clock}" * (period * (labels.unit_seconds or 0) < 30 * SECONDS["day"])
    return f"{when}, and in every period"
