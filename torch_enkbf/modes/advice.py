"""What to tell the user about a fit, and what they can do about it."""

import math
from typing import NamedTuple

from torch_enkbf.flags import as_flags, flags_of
from torch_enkbf.models.forcing import Forcing
from torch_enkbf.modes.fit import Terms
from torch_enkbf.modes.quantities import FittedMode, labels
from torch_enkbf.modes.terms import INERTIAL, WHITE
from torch_enkbf.sums.diagnosis import Advice, Cure, Quantity


class _Limits(NamedTuple):
    """The thresholds of advice on a fit."""

    fine_levels: int = 3  # a misfit within the first of these is over a few dozen samples at most
    damped: int = 1  # a mode that surely relaxes more often in the record decays
    longest_cycle: float = 0.75  # as a share of the record, which the period must surely be under
    smooth: int = 3  # a term that relaxes less often in the record may be a trend
    highest_degree: int = 2  # of a trend that is suggested


_LIMITS = _Limits()
TOO_SHORT = (
    "There are too few samples to tell the terms: feed a hundred or more that vary; a half-life, if set, must span "
    "as many."
)

UNEVEN = Advice(
    "times",
    "The pace of sampling changes too much for Modes, which takes the steps to be alike throughout. Fit each steady "
    "stretch on its own, or use fit, which then takes the modes by their likelihood; in one pass, --model modes "
    "--stride 1 does that.",
    as_flags({"model": "modes", "stride": 1}),
)


def _advice(kind: str, cure: Cure, names: dict[float, str] | None = None) -> Advice:
    return Advice(kind, cure.finding, flags_of(cure, names), cure)


def regular_gaps(step: float) -> Advice:
    """Say that gaps at regular places should be outages; ``step`` is the one between them."""
    limit = f"{1.5 * step:.3g}"
    message = (
        "The series changes too much across the regular gaps in its times, such as weekends, for Modes to take them "
        f"as long steps. Make them outages, which it treats exactly: max_gap={limit} (--max-gap {limit})."
    )
    return _advice("times", Cure(message, max_gap=float(limit)))


def misfit(level: int, duration: float, better: Terms | None) -> Advice:
    """Say that the terms fail at a level whose blocks last ``duration``; ``better`` terms pass, if any do."""
    found = f"The terms do not explain the data over times of {duration:.3g} to {8 * duration:.3g}"
    if better is not None:
        names = [term.name for term in better]
        flag = "modes:" + ",".join(names)
        return Advice(
            "modes", f"{found}. These do better: Modes({names}) (--model {flag}).", as_flags({"model": flag})
        )
    if level < _LIMITS.fine_levels:
        return Advice(
            "shape",
            f"{found}, nor does any other sum of them: the sensor may filter or average, or a short cycle may be left "
            "out (--cycle). Use fit, which also tries an exposure, and a drift that skips the finest scales.",
        )
    return Advice(
        "shape",
        f"{found}, nor does any other sum of them. Add any cycle (--cycle, --harmonics) or trend (--trend), or if the "
        "system has changed, forget old data (--half-life).",
    )


def undamped(terms: Terms, modes: list[FittedMode], forcing: Forcing, time: float) -> list[Advice]:
    """Name the inertial terms that may not decay within the ``time`` of the record: a steady wave, or a line."""
    found = []
    for i in (i for i, term in enumerate(terms) if term is INERTIAL):
        own = [mode for mode in modes if mode.term == i]
        if any(mode.rate[2] * time > _LIMITS.damped for mode in own):
            continue
        period = own[0].period
        smooth = own[-1].rate[0] * time < _LIMITS.smooth and (period is None or period[0] > time)
        if period is not None and period[3] < _LIMITS.longest_cycle * time:
            digits = min(12, 3 + max(0, math.ceil(math.log10(period[0] / max(period[1], 1e-12 * period[0])))))
            text = f"{period[0]:.{digits}g}"
            message = (
                f"An oscillation of period {text} shows no decay, so it may be a cycle: add cycles=[{text}] "
                f"(--cycle {text})."
            )
            cycle = Quantity(*period.tolist())
            cure = Cure(message, cycles=(cycle,), kept_cycles=forcing.cycles)
            found.append(_advice("cycle", cure, {cycle.mean: text}))
        elif smooth and forcing.trend < _LIMITS.highest_degree:
            degree = forcing.trend + 1
            message = f"The slowest term is as smooth as a trend: add trend={degree} (--trend {degree})."
            found.append(_advice("trend", Cure(message, trend=degree)))
    return list({advice.message: advice for advice in found}.values())


def notes(terms: Terms, modes: list[FittedMode]) -> tuple[str, ...]:
    """Warn of terms whose rate the data leave open at both ends, and of data without any memory."""
    if terms == (WHITE,):
        return ("Successive samples are unrelated, so any mode is faster than the step: sample faster.",)
    unknown = dict.fromkeys(
        labels(terms)[mode.term] for mode in modes if mode.rate[2] == 0 and mode.rate[3] == math.inf
    )
    if not unknown:
        return ()
    return (
        f"The data say nothing about the rate of {', '.join(unknown)}: drop that term, or let Modes choose them.",
    )
