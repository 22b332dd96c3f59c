"""Whether a fit of equations can be trusted, and what to change if not."""

from typing import NamedTuple

import numpy as np

from torch_enkbf.state_space.blocks import Progress
from torch_enkbf.state_space.ladder import LIMITS, Choice, Rung
from torch_enkbf.state_space.likelihood import null_directions
from torch_enkbf.state_space.parameters import Parameters
from torch_enkbf.state_space.rows import Rows
from torch_enkbf.state_space.system import System
from torch_enkbf.state_space.whiteness import Finding
from torch_enkbf.sums.diagnosis import SETTLED, UNSETTLED, WARMING_UP, Advice, Diagnosis


class _Limits(NamedTuple):
    """When something is said."""

    values_each: int = 3  # for each parameter and two more, before the status leaves "warming up"
    ridge: float = 1e-7  # an eigenvalue of the information, scaled to a unit diagonal, that counts as 0
    on_ridge: float = 0.03  # a parameter's part in that direction
    unknown: float = (
        1.0  # the error in z of a parameter that the others hide: its interval spans a factor of 50
    )
    hidden_by: float = 100.0  # how much they must have raised its variance
    change: float = 1e-7  # the chance of a block's score; low, as every block is tested and tails are heavy
    run_off: float = 4.5  # in z, from the prior's centre: a hundred times off, or a hundredth from a bound
    wrong_variance: float = 1.25  # a factor on the innovations' variance; 95% bands then cover 92%
    sure: float = 4.0  # standard errors of that factor
    surprise: float = 7.0  # deviations; Gaussian noise has one so large in 10¹¹ values
    dominant: float = 0.1  # the share of all squared innovations at which one surprise spoils the fit


_LIMITS = _Limits()
_INNOVATIONS = "The innovations of {} (its samples less their predictions)"
_TOO_FEW = (
    "There are too few values to trust the intervals: feed more data, or make some parameters constants."
)
_STILL = "The measured values have not moved, so they say nothing of the equations: check the sensor and the columns."
_MISSED = Advice(
    "search",
    "If the equations are right, the search may have missed their peak: give closer guesses, and initial for each "
    "hidden state. Or they curve too much over the states' uncertainty, which the filter takes to be Gaussian.",
)


def diagnosis(system: System, progress: Progress, choice: Choice) -> Diagnosis:
    """Return that of a stream whose rows are all in its rungs."""
    parameters, rung, sizes = system.parameters, progress.rungs[choice.rung], progress.origin
    assert sizes is not None
    count, p = rung.innovations.values(), len(parameters.names)
    lag = float(rung.stride * sizes.step) if rung.stride > 1 else 0.0
    found = Diagnosis(WARMING_UP, lag, max(count - p, 1.0), True, message=_TOO_FEW)
    advice = _blown_up(system, rung)
    if count >= _LIMITS.values_each * (p + 2):
        if not Rows.of(progress.table, len(system.formulas.columns)).has_moved():
            found.message = _STILL
            return found
        surprises = _surprise(rung)
        dominant = rung.innovations.largest[0] ** 2 > _LIMITS.dominant * count
        advice += (
            surprises * bool(dominant)
            + _changed(system, rung)
            + _patterns(system, progress, choice)
            + _variance(system, rung)
        )
        found.status, found.message, found.residual_check = SETTLED, "", choice.finding.chance
        found.collinear = _confounded(rung, parameters)
        found.notes = tuple(each.message for each in surprises if not dominant) + _rival(
            parameters, rung, progress, found.collinear
        )
    if advice and not choice.passes and count:
        advice = _at_a_bound(parameters, rung) + advice + [_MISSED] * (not system.linear)
    if advice:
        found.status, found.message, found.advice = UNSETTLED, advice[0].message, tuple(advice)
    return found


def _confounded(rung: Rung, parameters: Parameters) -> tuple[int, ...]:
    """Return the parameters that the data cannot tell apart, or that have had no effect."""
    information, variances = rung.past.information, rung.past.cov(parameters).diagonal()
    ridges, scale = null_directions(information, _LIMITS.ridge)
    alone = information.diagonal() * parameters.unit**2
    hidden = parameters.bounded & (variances > _LIMITS.unknown**2) & (variances * alone > _LIMITS.hidden_by)
    idle = (scale == 0) | ((alone < 1e-8) & (parameters.power < 2))
    return tuple(np.flatnonzero((np.linalg.norm(ridges, axis=1) > _LIMITS.on_ridge) | hidden | idle).tolist())


def _rival(
    parameters: Parameters, rung: Rung, progress: Progress, confounded: tuple[int, ...]
) -> tuple[str, ...]:
    for z in progress.rival:
        apart = abs(z - rung.z) > 3 * np.sqrt(rung.cov(parameters).diagonal())
        likely = (abs(z - parameters.centre) < 3 * parameters.spread)[apart].all()
        if likely and not confounded and apart.any():
            values = zip(parameters.names, parameters.values(z), apart, strict=True)
            listed = ", ".join(f"{name} = {value:.3g}" for name, value, differs in values if differs)
            return (
                f"The data fit about as well with {listed}. Give priors that rule out one of the two answers.",
            )
    return ()


def _blown_up(system: System, rung: Rung) -> list[Advice]:
    count, row, formula, _ = map(int, rung.failure)
    message = (
        f"The filter blew up at row {row:,} (counting from 0), where {system.places[formula]} is not finite or changes "
        f"too fast to follow, and {f'{count} blocks' if count > 1 else 'a block'} of rows could not be used. "
        "Check that formula, the row's values and the guesses; give initial for a state that must stay in a range."
    )
    return [Advice("formula", message)] * bool(count)


def _changed(system: System, rung: Rung) -> list[Advice]:
    if rung.change[0] >= _LIMITS.change:
        return []
    name = system.parameters.names[int(rung.change[1])]
    message = (
        f"One stretch of the stream gives another {name} than the rows before it. To follow a parameter that changes, "
        "set half_life (--half-life); otherwise the equations leave something out."
    )
    return [Advice("change", message)]


def _at_a_bound(parameters: Parameters, rung: Rung) -> list[Advice]:
    off = parameters.bounded & (parameters.power < 2) & (abs(rung.z - parameters.centre) > _LIMITS.run_off)
    message = (
        f"The equations do not fit, and {', '.join(np.array(parameters.names)[off])} ran far off or to a bound. Check "
        "the unit of time, the sign and size of each guess, and that each prior allows the true value."
    )
    return [Advice("bound", message)] * bool(off.any())


def _surprise(rung: Rung) -> list[Advice]:
    size, row = rung.innovations.largest
    message = (
        f"Row {int(row):,} (counting from 0) is {size:.3g} deviations from its prediction. If it is a bad value, "
        "mark it as missing (--missing); if the inputs were not recorded before it, set max_gap (--max-gap)."
    )
    return [Advice("outlier", message)] * bool(size > _LIMITS.surprise)


def _patterns(system: System, progress: Progress, choice: Choice) -> list[Advice]:
    """Return advice on why no rung passes, then on each other kind of pattern that is plain at the finest."""
    if choice.passes:
        return []
    if choice.answering is not None:
        message = (
            "The innovations are correlated from row to row, and a longer step is no cure, as the input "
            f"{system.formulas.inputs[choice.answering]} seems to answer the values in between, as a controller does. "
            "Give the sensor's lag a state of its own. If the input does not react, try another interpolation."
        )
        return [Advice("feedback", message)]
    if choice.moving is not None:
        message = (
            f"The estimate of {system.parameters.names[choice.moving]} depends on the step between the values that are "
            "used, so the equations or the sensor's error do not hold at short steps. Feed more data, so that longer "
            "steps can be tried, or add a state for what is fast."
        ) + (not system.linear) * (
            " Or the steps are too long for equations so far from linear: then sample more often."
        )
        return [Advice("step", message)]
    plain = (each for each in progress.rungs[0].innovations.findings() if each.size > LIMITS.plain)
    advice: dict[str, Advice] = {}
    for finding in (choice.finding, *sorted(plain, key=lambda each: -each.size)):
        each = _pattern(system, progress, finding)
        advice.setdefault(each.kind, each)
    return list(advice.values())


def _pattern(system: System, progress: Progress, finding: Finding) -> Advice:
    formulas = system.formulas
    whose = _INNOVATIONS.format(formulas.columns[finding.column])
    if finding.kind == "shape":
        return Advice(
            "shape", f"{whose} depend on its level, so a formula has the wrong shape. Add a curved term."
        )
    if isinstance(finding.kind, int):
        message = (
            f"{whose} follow the input {formulas.inputs[finding.kind]}, so it acts in another way or at another time. "
            f"Try another interpolation than {formulas.interpolation!r} ('backward' if a row's input is that of the "
            "time before it), or let it act through a further state."
        )
        return Advice("input", message)
    strides = [
        int(rung.stride) for rung in progress.rungs[1:] if rung.innovations.values() >= LIMITS.least_values
    ]
    tried = f", and using only one row in up to {strides[-1]} was no sure cure" if strides else ""
    message = (
        f"{whose} are correlated{tried}, so the equations leave something out. Add a hidden state, an input, or noise "
        "in a state. If the sensor smooths its readings, give exposure, or feed more data."
    )
    return Advice("memory", message)


def _variance(system: System, rung: Rung) -> list[Advice]:
    variances, errors = rung.innovations.variances()
    with np.errstate(all="ignore"):
        wrong = abs(np.log(variances)) > np.maximum(np.log(_LIMITS.wrong_variance), _LIMITS.sure * errors)
    return [
        Advice(
            "noise",
            f"{_INNOVATIONS.format(system.formulas.columns[j])} are {variances[j] ** 0.5:.2g} times as large as the "
            "equations say, so the bands are wrong. Make the sensor's error or a state's noise a parameter.",
        )
        for j in np.flatnonzero(wrong)[:1]
    ]
