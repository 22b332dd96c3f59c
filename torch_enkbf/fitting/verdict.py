"""The status and the advice that ``fit`` ends with. They never lead back to a model that it has tried."""

import math

from torch_enkbf.fitting.result import amended
from torch_enkbf.fitting.rivals import Choice
from torch_enkbf.fitting.search import Search, Trial
from torch_enkbf.flags import as_flags
from torch_enkbf.results.estimate import Estimate
from torch_enkbf.sums.diagnosis import SETTLED, UNSETTLED, Advice, changes_of

_WRONG_SHAPE = "No drift that was tried has the right shape."
_CURVED = "The drift is curved and has a hidden state too, which only equations can describe."
_UNEXPLAINED = "No model that was tried describes these data."


def verdict(search: Search, choice: Choice) -> Estimate:
    """Return the best explanation's estimate, with what the search has shown of it."""
    best, estimate = choice.best, choice.best.estimate
    if best.misshapen and estimate.status == SETTLED:
        estimate = amended(estimate, status=UNSETTLED, message=_WRONG_SHAPE)
    # Equations have no check of their own for clipping.
    clipped = [each for each in search.trials[0].estimate.advice if each.kind == "clipped" and not each.cure]
    if clipped and best.recipe.needs_equations:
        return amended(
            estimate, status=UNSETTLED, message="The series is clipped.", advice=(*clipped, *estimate.advice)
        )
    if choice.curved and choice.modes:
        return amended(estimate, status=UNSETTLED, message=_CURVED, advice=(_as_equations(choice.modes),))
    spent = [each for each in estimate.advice if _is_spent(each, search, best)]
    left = [each for each in estimate.advice if each not in spent]
    if estimate.status == UNSETTLED and (spent or not left):
        return amended(estimate, message=_UNEXPLAINED, advice=(*left, _unexplained(best, spent)))
    return amended(estimate, advice=tuple(left))


def _is_spent(advice: Advice, search: Search, best: Trial) -> bool:
    """Whether to follow it would repeat the search. A change to what the user has fixed is still worth making."""
    if advice.cure is None:
        return False
    if changes_of(advice.cure).keys() & best.recipe.fixed:
        return False
    if best.passes:
        tried = any(each.kind == advice.kind for each, _ in search.followed)
        return tried or (advice.kind == "trend" and best.recipe.kind == "modes" and best.wanders)
    return advice.kind != "noise" and bool(advice.flags)


def _unexplained(best: Trial, spent: list[Advice]) -> Advice:
    findings = [
        each.cure.finding.partition(". ")[0].partition(": ")[0].removesuffix(".")
        for each in spent
        if each.cure
    ]
    found = "".join(f"{finding}, but the usual cure did not help. " for finding in findings[:1])
    lag = f"{2 * max(best.estimate.lag, best.step):.2g}"
    return Advice(
        "unexplained",
        f"{found}If you know the mechanism, write it as Equations (--model FILE.toml); if it changes with time, "
        f"fit each stretch alone. To describe the drift at one time scale only, add --method delayed:{lag}; in "
        f"Python, method=Delayed({lag}).",
        as_flags({"method": f"delayed:{lag}"}),
    )


def _as_equations(modes: Trial) -> Advice:
    """Give the equations of a cubic drift with a velocity or a hidden push. The modes that stood in give the sizes."""
    estimate, points = modes.estimate, modes.filter._thinned()[0][0, :, 0]
    centre, size = float(points.mean()), float(points.std())
    frictions = [estimate[name].mean for name in estimate.names if name.endswith(":friction")]
    rate = max(
        (mode.rate.mean for mode in estimate.modes if not modes.is_brief(mode)), default=1 / modes.step
    )
    force = "c0 + c1 * y + c2 * y**2 + c3 * y**3".replace("y", f"(x {'+-'[centre > 0]} {abs(centre):.3g})")
    if has_inertia := bool(frictions) and estimate.diffusion.item() < size**2 * estimate.modes[0].rate.mean:
        rate = max([rate, *(math.tau / mode.period.mean for mode in modes.oscillations if mode.period)])
        drift, noise = {"x": "v", "v": f"{force} - friction * v"}, {"v": "kick"}
        guesses = {"friction": rate, "kick": size * rate**1.5}
    else:
        drift, noise = {"x": f"{force} + push", "push": "-rate * push"}, {"x": "kick", "push": "shove"}
        guesses = {"rate": rate, "kick": size * rate**0.5, "shove": size * rate**1.5}
    parameters = [
        f"'c{k}': Normal(0.0, {3 * rate ** (1 + has_inertia) * size ** (1 - k):.1e})" for k in range(4)
    ]
    parameters += [f"{name!r}: {value:.2g}" for name, value in (guesses | {"blur": size / 100}).items()]
    (column,) = modes.filter._column_names
    equations = (
        f"Equations({drift}, noise={noise}, observe={ {column: 'x'} }, error={ {column: 'blur'} }, "
        f"parameters={{{', '.join(parameters)}}})"
    )
    return Advice(
        "equations",
        f"The series has {'inertia' if has_inertia else 'a hidden time scale'} in a curved drift, such as a double "
        "well. For the time scales of its memory alone, use --model modes. "
        f"With Normal from torch.distributions, give fit this model, or write it as a file for --model: {equations}",
    )
