"""A cure as advice: in words, in flags and in Python."""

from typing import NamedTuple

from torch_enkbf.checks.harm import Subject
from torch_enkbf.flags import flags_of, printed
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.sums.diagnosis import Advice, Cure, Quantity


class _Limits(NamedTuple):
    """How close a period must be to a day, a week or a year to be taken as that."""

    calendar_errors: int = 4  # in its standard errors
    calendar_share: float = 0.2  # and as a share of the calendar's period


_LIMITS = _Limits()
_CALENDAR = {"day": 86400.0, "week": 7 * 86400.0, "year": 365.2425 * 86400}


def advice_for(kind: str, cure: Cure, subject: Subject) -> Advice:
    """Return the advice to apply a ``cure`` to that ``subject``."""
    return _worded(kind, cure._replace(python=_in_python(cure, subject)), {})


def _in_python(cure: Cure, subject: Subject) -> str:
    model, _, detail = cure.model.partition(":")
    if model == "angle":
        return f"EnKBF(models.Angle({detail}))"
    if model == "poly":
        return f"models.Polynomial({subject.dim}, {detail})"
    if model == "modes":
        forcing = vars(subject.forcing).items()
        given = [f"{key}={value}" for key, value in forcing if value != getattr(Forcing, key)]
        return f"use Modes({', '.join(given)}) in place of EnKBF"
    if cure.diffusion:
        degree = cure.diffusion.partition(":")[2]
        return f"diffusion=noise.Polynomial({degree})" if degree else "diffusion=noise.Power()"
    if cure.max_repeats:
        return f"give the filter max_repeats={cure.max_repeats}, which treats further repeats as missing"
    return "Modes({forcing})" if subject.model is None else "models.Forced(model, {forcing})"


def _forcing_in_python(cure: Cure) -> str:
    arguments = [f"trend={cure.trend}"] if cure.trend else []
    if cure.cycles or cure.harmonics:
        periods = [*(f"{period:.8g}" for period in cure.kept_cycles), *map(printed, cure.cycles)]
        arguments.append(f"cycles=[{', '.join(periods)}]")
    if cure.harmonics:
        arguments.append(f"harmonics={cure.harmonics}")
    return ", ".join(arguments)


def _worded(kind: str, cure: Cure, names: dict[float, str]) -> Advice:
    flags, python = flags_of(cure, names), cure.python.format(forcing=_forcing_in_python(cure))
    return Advice(kind, f"{cure.finding} Add {' '.join(flags)}; in Python, {python}.", flags, cure)


def on_the_calendar(advice: Advice, unit_seconds: float | None) -> Advice:
    """Replace each period by a day, a week or a year, where that lies within four of its standard errors.

    Advice that is worded by its finding alone stays as it is.

    Args:
        unit_seconds: The length of the stream's time unit in seconds, or None if it is not known.
    """
    cure, names = advice.cure, dict[float, str]()
    if cure is None or not (cure.cycles and cure.python) or unit_seconds is None:
        return advice
    periods = list(cure.cycles)
    for i, period in enumerate(periods):
        for name, seconds in _CALENDAR.items():
            exact = seconds / unit_seconds
            reach = min(_LIMITS.calendar_errors * period.std + 1e-9 * exact, _LIMITS.calendar_share * exact)
            if abs(period.mean - exact) <= reach:
                periods[i], names[exact] = Quantity(exact, 0.0, exact, exact), name
    return _worded(advice.kind, cure._replace(cycles=tuple(periods)), names) if names else advice
