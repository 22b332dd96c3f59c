"""From findings to advice, most important first."""

import math
from typing import NamedTuple

from torch_enkbf.checks.cures import advice_for
from torch_enkbf.checks.findings import Findings
from torch_enkbf.checks.forcing_advice import forcing_advice
from torch_enkbf.checks.harm import HARMLESS, Subject, moves, series
from torch_enkbf.checks.varying_noise import VaryingNoise
from torch_enkbf.flags import as_flags
from torch_enkbf.methods.auto.detail import scales_of
from torch_enkbf.models.polynomial import Polynomial
from torch_enkbf.sums.diagnosis import UNSETTLED, Advice, Cure, Diagnosis, Mode


class _Limits(NamedTuple):
    """The thresholds of advice."""

    slow_turns: int = 10  # in the record; a cycle with fewer is hard to tell from a slow mode
    oscillation_turns: int = 2  # a mode with more in the record is an oscillation, and does not wander
    stuck_share: float = 0.03  # of the samples; more matter to the diffusion, whatever they do to the rate
    most_parameters: int = 200  # of a polynomial that is worth suggesting


_LIMITS = _Limits()
_OMITTED = "The data hold something that the model leaves out, and it moves the estimate: follow the advice."


def advise(diagnosis: Diagnosis, found: Findings, subject: Subject) -> None:
    """Put the advice at the head of a diagnosis, which a finding that matters unsettles."""
    if not (found or diagnosis.misshapen or diagnosis.status == UNSETTLED):
        return
    clipped = _clipped(found, subject)
    # To skip repeats would drop the extremes of a clipped series, which biases it far more than the clipping does.
    stuck = None if any(map(_matters, clipped)) else _stuck(found, subject)
    faults = [advice for advice in (_angle(found, subject), stuck) if advice]
    # A fault of the sensor, then a trend or a cycle, can each pass for all that is listed after it.
    advice = faults if any(map(_matters, faults)) else forcing_advice(found, subject, diagnosis) + faults
    advice = clipped + advice  # no setting cures it, so it does not hold back a trend or a cycle
    serious, harmless = list(filter(_matters, advice)), [each for each in advice if not _matters(each)]
    hidden = found.slow if found.slow and not found.slow.degree else None
    if hidden and not moves(hidden.share / (1 - hidden.share + 1e-12), found, hidden.coordinate, subject):
        hidden = None
    # Modes may have taken up a cycle or a trend as a term that does not decay, and then says so itself.
    taken_up = {each.kind for each in diagnosis.advice}
    all_slow = all(is_slow(line.frequency * found.span) for line in found.lines)
    if all_slow and wanders(diagnosis.given("modes") or (), found.span):
        taken_up |= {"trend", "cycle"}
    unsettled = any(each.kind not in taken_up for each in serious) or (
        hidden and diagnosis.status != UNSETTLED
    )
    others = [each for each in diagnosis.advice if each.kind not in {ours.kind for ours in advice}]
    if subject.model is not None and not serious:
        if diagnosis.misshapen:
            serious.append(_shape(subject))
        if hidden or diagnosis.status == UNSETTLED:
            serious += _modes(found if hidden else None, diagnosis, subject)
    if found.noise and subject.model is not None and diagnosis.given("noise") is None and not serious:
        harmless += _noise(found.noise, subject)
    if unsettled:
        diagnosis.status, diagnosis.message = UNSETTLED, _OMITTED
    diagnosis.advice = (*serious, *others, *harmless)


def is_slow(turns: float) -> bool:
    """Whether what comes round, or relaxes, that many times in the record is slow."""
    return turns < _LIMITS.slow_turns


def wanders(modes: tuple[Mode, ...], span: float) -> bool:
    """Whether the slowest mode may relax so seldom in that ``span`` that it can pass for a trend or a slow cycle."""
    if not modes or (modes[0].period and modes[0].period.mean < span / _LIMITS.oscillation_turns):
        return False
    return is_slow(modes[0].rate.lower * span)


def _matters(advice: Advice) -> bool:
    return advice.cure is None or advice.cure.matters


def _angle(found: Findings, subject: Subject) -> Advice | None:
    if found.wrapped is None:
        return None
    turn, coordinate = found.wrapped
    text = "" if turn == 2 * math.pi else "3.14159265359" if turn == math.pi else f"{turn:g}"
    finding = (
        f"{series(coordinate, subject)} jumps by {turn:.6g} from one end of its range to the other, as an angle "
        "does when it wraps around."
    )
    model = f"angle:{text}" if text else "angle"
    if subject.dim > 1:
        return Advice(
            "angle",
            f"{finding} Fit that column alone, with --columns and --model {model} (in Python, models.Angle({text})), "
            "or unwrap it first.",
        )
    return advice_for("angle", Cure(finding, model=model), subject)


def _stillness_matters(share: float, shift: float, found: Findings, a: int, subject: Subject) -> bool:
    """Whether it matters that a ``share`` of the samples hold still, which makes that relative ``shift`` of the rate.

    The diffusion falls by the same share, and is known far better than the rate.
    """
    return moves(shift, found, a, subject._replace(inputs=False)) or share > _LIMITS.stuck_share


def _clipped(found: Findings, subject: Subject) -> list[Advice]:
    if found.clipped is None:
        return []
    limits, share, _, a = found.clipped
    finding = (
        f"{series(a, subject)} rests at {' or '.join(f'{limit:.6g}' for limit in limits)} in {100 * share:.2g}% of "
        "the samples and never goes beyond, as when a sensor is clipped or a quantity has a natural bound."
    )
    # Clipping a share of a bell raises its rate by about that share.
    if not _stillness_matters(share, share, found, a, subject):
        return [Advice("clipped", finding + HARMLESS, (), Cure(finding + HARMLESS, matters=False))]
    return [
        Advice(
            "clipped",
            f"{finding} If it is clipped, the rate comes out too high and the diffusion too low: record it with a "
            "wider range, and do not drop those rows, which makes the rate worse. If the bound is natural, as 0 is "
            "for rain, fit its means over steps so long that few lie at the bound or, if it drives other columns, "
            "name it in inputs (--inputs).",
        )
    ]


def _stuck(found: Findings, subject: Subject) -> Advice | None:
    if found.stuck is None:
        return None
    runs, share, value, repeats, a = found.stuck
    far = ((value - found.mean[a]) / found.std[a]) ** 2 if found.std[a] else 1.0
    matters = _stillness_matters(share, share * max(far, 1.0), found, a, subject)
    finding = (
        f"{series(a, subject)} holds one value for {'a stretch' if runs == 1 else f'{runs:,} stretches'} too long "
        f"for rounding, {100 * share:.2g}% of the samples, as when a sensor sticks."
    )
    cure = Cure(finding + HARMLESS * (not matters), matters=matters, max_repeats=repeats)
    return advice_for("stuck", cure, subject)


def _noise(found: VaryingNoise, subject: Subject) -> list[Advice]:
    assert subject.model is not None
    if subject.model.needs.circle is not None:  # neither shape is periodic
        return []
    finding = (
        f"The noise{f' of coordinate {found.coordinate}' * (subject.dim > 1)} depends on the state: its variance "
        f"changes by a factor of {float(f'{found.ratio:.2g}'):g} over the data. "
        "That does not bias the drift, but forecasts and the potential need it."
    )
    return [advice_for("noise", Cure(finding, matters=False, diffusion=found.shape), subject)]


def _shape(subject: Subject) -> Advice:
    model = subject.model
    assert model is not None
    finding = "The residuals still depend on the state, so the model has the wrong shape."
    degree = max(3, model.degree + 2) if isinstance(model, Polynomial) else 3
    parameters = model.dim * math.comb(model.dim + degree, degree)
    if model.needs.circle is None and parameters <= _LIMITS.most_parameters:
        return advice_for("shape", Cure(finding, model=f"poly:{degree}"), subject)
    if model.needs.circle:
        terms = "the sine and cosine of the angle and of twice the angle, and give it unwrapped data (numpy.unwrap)"
    else:
        terms = "the terms that you expect"
    return Advice("shape", f"{finding} Write a drift (models.Basis; --model FILE.py:NAME) with {terms}.")


def _modes(found: Findings | None, diagnosis: Diagnosis, subject: Subject) -> list[Advice]:
    """Return what to do about a hidden mode that was ``found``, or else that the delays have shown."""
    assert subject.model is not None
    scales = scales_of(diagnosis)
    if found and found.slow:
        finding = (
            f"{series(found.slow.coordinate, subject)} remembers its past for longer than the model allows: "
            "it holds a slower mode or a random walk."
        )
    elif scales is not None and len(scales.lags) > 1:
        finding = "The data have more than one time scale, as from a hidden mode or inertia."
    else:
        return []
    if subject.dim == 1 and subject.model._structure.linear_in_x and not subject.inputs:
        return [advice_for("modes", Cure(finding, model="modes"), subject)]
    longest = float(scales.lags[-1]) if scales else 0.0
    lag = f"{diagnosis.lag or max(longest / 4, found.step if found else 0.0):.2g}"
    alone = " For the time scales of one column alone, without inputs, use --model modes (in Python, Modes)."
    return [
        Advice(
            "modes",
            f"{finding} If the hidden quantity is measured, add it to --columns or --inputs.{alone} To describe the "
            f"drift at one time scale only, add --method delayed:{lag}; in Python, method=Delayed({lag}).",
            as_flags({"method": f"delayed:{lag}"}),
        )
    ]
