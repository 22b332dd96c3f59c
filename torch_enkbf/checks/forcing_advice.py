"""Advice on the cycles and the trend that were found."""

import math
from typing import NamedTuple

from torch_enkbf.checks.cures import advice_for
from torch_enkbf.checks.cycles import Line
from torch_enkbf.checks.findings import Findings
from torch_enkbf.checks.harm import HARMLESS, Subject, moves, series
from torch_enkbf.flags import printed
from torch_enkbf.sums.diagnosis import UNSETTLED, Advice, Cure, Diagnosis, Quantity


class _Limits(NamedTuple):
    """The thresholds of advice on cycles and trends. A *turn* is one period in the record."""

    doubt: int = 4  # where another test has failed, a shift counts this many times
    least_rest: float = 0.01  # the share of the variance that the lines are taken to leave
    most_harmonics: int = 8  # of one cycle
    harmonic_errors: int = 4  # a harmonic lies within so many errors of its place
    harmonic_turns: float = 0.05  # and so many turns more
    same_turns: int = 1  # a line this close to a cycle of the model replaces it
    most_waves: int = 2  # harmonics may make this many waves for each one that is needed
    shortest_period: float = 2.1  # in steps: the samples cannot follow a shorter wave


_LIMITS = _Limits()


def _shift(line: Line, found: Findings, lag: float) -> float:
    """Return by what share, at most, a line moves the rate that is estimated with a delay of ``lag``."""
    rest = 1 - sum(other.amplitude**2 / 2 for other in found.lines if other.coordinate == line.coordinate)
    speed = 2 * math.pi * line.frequency
    kept = 1 / max(1.0, speed * lag / 2) ** 2  # by means over that delay
    turned = speed * min(1.0, speed * max(lag, found.step / 2)) / found.rates[line.coordinate]
    return line.amplitude**2 / 2 / max(rest, _LIMITS.least_rest) * kept * (1 + turned)


def forcing_advice(found: Findings, subject: Subject, diagnosis: Diagnosis) -> list[Advice]:
    """Return advice on cycles and on a trend. The first of them that matters cures both."""
    cures: list[tuple[float, str, Cure]] = []
    # Where another test has failed, a smaller term may be the cause, and it is the cheapest thing to try.
    failed = diagnosis.misshapen or diagnosis.status == UNSETTLED
    lags, doubt = ((diagnosis.lag, 0.0), _LIMITS.doubt) if failed else ((diagnosis.lag,), 1)
    if found.lines:
        shift, worst = max((max(_shift(line, found, lag) for lag in lags), line) for line in found.lines)
        matters = moves(doubt * shift, found, worst.coordinate, subject)
        if cure := _cycles(found, subject):
            cures.append((worst.amplitude**2 / 2, "cycle", cure._replace(matters=matters)))
    if found.slow and found.slow.degree:
        degree, share, a = found.slow
        shape = "straight" if degree == 1 else "curved"
        finding = f"{series(a, subject)} follows a {shape} trend that the model lacks."
        matters = moves(doubt * share / (1 - share + 1e-12), found, a, subject)
        share *= 1 - sum(line.amplitude**2 / 2 for line in found.lines if line.coordinate == a)
        cures.append((share, "trend", Cure(finding, matters=matters, trend=degree)))
    cures.sort(key=lambda entry: (entry[2].matters, entry[0]), reverse=True)
    if len(cures) == 2 and cures[0][2].matters:
        (_, kind, first), (_, _, second) = cures
        waves = first if kind == "cycle" else second
        finding, trend = f"{first.finding} {second.finding}", first.trend or second.trend
        return [advice_for(kind, waves._replace(finding=finding, trend=trend, matters=True), subject)]
    return [
        advice_for(kind, cure._replace(finding=cure.finding + HARMLESS * (not cure.matters)), subject)
        for _, kind, cure in cures
    ]


def _period(frequency: float, std: float) -> Quantity:
    period, std = float(1 / frequency), float(std / frequency**2)
    return Quantity(period, std, period - 1.96 * std, period + 1.96 * std)


def _cycles(found: Findings, subject: Subject) -> Cure | None:
    """Sort the lines into new cycles, harmonics, and corrections of a period that the model has."""
    forcing, kept = subject.forcing, list(subject.forcing.cycles)
    bases, overtones, sentences = list[Line](), list[tuple[int, Line]](), list[str]()
    for line in sorted(found.lines):
        for base in (*(Line(1 / period, 0.0, 0.0, 0) for period in kept), *bases):
            order = round(line.frequency / base.frequency)
            error = _LIMITS.harmonic_errors * math.hypot(line.std, order * base.std)
            error += _LIMITS.harmonic_turns / found.span
            if 1 < order <= _LIMITS.most_harmonics and abs(line.frequency - order * base.frequency) < error:
                overtones.append((order, line))
                if base in bases:  # a harmonic's frequency tells the cycle's own, and often better
                    weight = 1 / (1 + (line.std / order / base.std) ** 2)
                    frequency = base.frequency + weight * (line.frequency / order - base.frequency)
                    bases[bases.index(base)] = base._replace(
                        frequency=frequency, std=base.std * (1 - weight) ** 0.5
                    )
                break
        else:
            bases.append(line)
    for number, line in enumerate(sorted(bases, key=lambda line: -line.amplitude)):
        period = printed(_period(line.frequency, line.std))
        size = "" if subject.inputs else f" and amplitude {line.amplitude * found.std[line.coordinate]:.2g}"
        start = "Another has the" if number else f"{series(line.coordinate, subject)} has a cycle of"
        sentences.append(f"{start} period {period}{size}.")
        close = [each for each in kept if abs(1 / each - line.frequency) * found.span < _LIMITS.same_turns]
        for near in close:
            sentences.append(f"That can replace the model's period of {near:.8g}, which drifts out of phase.")
            kept.remove(near)
    harmonics = max((order for order, _ in overtones), default=0)
    if overtones:
        periods = ", ".join(f"{1 / line.frequency:.5g}" for _, line in overtones)
        sentences.append(f"The cycle is not a pure sine: it also holds waves of period {periods}.")
    # Every cycle gets as many harmonics. Where the samples could not follow them all, or most would be needless (a
    # day is the seventh of a week), each is a cycle of its own.
    needed = len(forcing.waves) + len(found.lines)
    sparse = (len(kept) + len(bases)) * harmonics > _LIMITS.most_waves * needed
    shortest = min([*forcing.cycles, *(1 / line.frequency for line in bases)])
    if harmonics and (sparse or shortest / harmonics < _LIMITS.shortest_period * found.step):
        bases, harmonics = bases + [line for _, line in overtones], 0
    if shortest / forcing.harmonics < _LIMITS.shortest_period * found.step and forcing.harmonics > 1:
        harmonics = 1
    elif harmonics <= forcing.harmonics:
        harmonics = 0
    cycles = tuple(
        _period(line.frequency, line.std) for line in sorted(bases, key=lambda line: -line.amplitude)
    )
    cure = Cure(" ".join(sentences), cycles=cycles, harmonics=harmonics, kept_cycles=tuple(kept))
    return cure if cycles or harmonics else None
