"""The rival explanations of one series without inputs, and the choice among them.

A drift's filter passes where it finds a delay beyond which one time scale holds, and ``Modes`` can imitate anything
with enough terms. So to pass is not to be right: the rivals that pass are compared by how well they predict.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from torch_enkbf.filters.recipe import CHOSEN, Recipe
from torch_enkbf.fitting.evidence import without_cycles, without_slow_parts
from torch_enkbf.fitting.judge import Judge
from torch_enkbf.fitting.search import Search, Trial
from torch_enkbf.modes.choice import MOST_TERMS
from torch_enkbf.sums.diagnosis import UNSETTLED


class _Limits(NamedTuple):
    """When a mode may be a sensor's filtered noise. A *decay* is a rate times a span of time."""

    no_swing: float = 1.5  # an oscillation's decay in one period, beyond which it hardly swings
    few_steps: float = 0.2  # its decay in one step, beyond which it lasts no longer than a sensor's filter
    forgotten: float = 4.0  # the noise's decay in a long step
    most_decay: float = 2.0  # the main mode's; after more, successive values are all but unrelated
    fewest_values: int = 128  # that a long step must leave


_LIMITS = _Limits()


class Choice(NamedTuple):
    """The ``best`` explanation.

    Attributes:
        drift: The best drift, and ``modes`` the best hidden modes, if they were tried.
        ties: Other trials that pass and may disagree on the rate, by what sets each apart.
        curved: Whether the drift is curved and has hidden states too, which no usual model describes.
    """

    best: Trial
    drift: Trial
    modes: Trial | None = None
    ties: dict[str, Trial] = {}  # noqa: RUF012
    curved: bool = False


def chosen(search: Search, judge: Judge, first: Trial) -> Choice:
    """Follow the advice from the ``first`` trial on, and compare the outcome with its rivals."""
    drift = search.improved(first)
    if not _allows_modes(drift.recipe):
        return Choice(drift, drift)
    # The checks of a drift miss a hidden mode that is faint or close in rate, so Modes is always asked.
    modes = search.tried(replace(drift.recipe, model="modes", diffusion=None))
    if modes is None or modes.is_uneven:
        return Choice(drift, drift, modes)
    # What Modes advises is no guide if it has imitated something that its terms cannot describe.
    modes = modes if len(modes.oscillations) > 1 and _imitates(modes, judge) else search.improved(modes)
    if modes.is_simple and drift.recipe.kind != "poly":
        # One time scale is a drift's to describe, with the trend and cycles that Modes has left.
        own = {key: getattr(drift.recipe, key) for key in ("model", "diffusion", "max_gap")}
        same = search.tried(replace(modes.recipe, **own))
        drift = same if same and (same.passes or not drift.passes) else drift
    cubics = _cubics(search, drift, modes)
    if (cubics or not modes.is_simple) and not _imitates(modes, judge):
        if judge.leaves_curve(modes, suspected=drift.is_curved or bool(cubics)):  # so nothing linear will do
            best = cubics[0] if cubics else drift
            return Choice(best, best, modes, curved=not best.passes)
        cubics = []
    field = [drift, *cubics, *_terms(search, drift, modes)]
    sound = [each for each in field if _is_sound(each, judge)]
    # Terms that only imitate would mislead, even in a result that is not settled.
    best = judge.best(sound or [each for each in field if not _imitates(each, judge)], _stride)
    if _may_be_noise(best) or (not sound and (_may_be_noise(modes) or len(modes.oscillations) > 1)):
        long = _at_a_long_step(search, modes)
        best = long if long and not judge.beats(modes, long, long.stride) else best
    return Choice(best, drift, modes, _ties(search, judge, best, modes))


def _allows_modes(recipe: Recipe) -> bool:
    free = "model" not in recipe.fixed and recipe.kind != "angle"
    return free and recipe.dim == 1 and not (recipe.inputs or recipe.needing_a_drift)


def _stands_for(drift: Trial, modes: Trial) -> bool:
    """Whether the drift says all that the modes do, and as soundly."""
    if not modes.scales and drift.estimate.modes and drift.estimate.modes[0].rate.upper == math.inf:
        return True  # both find no memory, and only the drift says how fast a mode would have to be
    learned_noise = bool(drift.recipe.diffusion) and drift.estimate.status != UNSETTLED
    return modes.is_simple and (drift.passes or learned_noise or not modes.passes)


def _cubics(search: Search, drift: Trial, modes: Trial) -> list[Trial]:
    """Try a cubic, as hops between wells pass for a slow mode, and a sensor's noise hides a curve from the checks."""
    if drift.recipe.kind == "poly" or (modes.is_simple and not drift.estimate.lag):
        return []
    cubic = search.tried(replace(drift.recipe, model="poly:3", diffusion=None))
    return [search.improved(cubic)] if cubic and cubic.is_curved else []


def _terms(search: Search, drift: Trial, modes: Trial) -> Iterator[Trial]:
    """Yield the modes, and the other things that their cycles and further terms may stand for."""
    yield from [] if _stands_for(drift, modes) else [modes]
    recipe, terms = modes.recipe, list(modes.filter.terms)
    recipes = [without_cycles(recipe)]  # an oscillation whose phase wanders
    if modes.oscillations and 1 < len(modes.scales) < MOST_TERMS - 2:  # chance, under heavy tails
        terms.remove("inertial")
        recipes += [recipe.with_terms(*terms), recipe.with_terms("relax", *terms)]
    yield from filter(None, (search.tried(each) for each in recipes if each != recipe))
    slower = ["relax" for mode in modes.estimate.modes if not modes.is_brief(mode)]
    # Samples that are means look smooth within a step. With waves their likelihood is slow, and a delay will do.
    if (
        "inertial" in modes.scales
        and len(slower) < len(modes.estimate.modes)
        and not (recipe.max_repeats or recipe.periods)
    ):
        plain = recipe.with_terms(*slower, "white") if len(slower) > 1 else replace(recipe, model="")
        exposed = search.tried(replace(plain, exposure=float(f"{modes.step:.6g}")))
        yield from [exposed] if exposed and exposed.stride == 1 else []


def _at_a_long_step(search: Search, modes: Trial) -> Trial | None:
    """Return one mode by its likelihood, if it passes at a stride that outlasts the memory of a filtered sensor.

    That is the stride that the filter chooses; or one that outlasts the second mode, as far as the values allow.
    """
    longest = max(modes.estimate.samples // _LIMITS.fewest_values, 1)
    decay = modes.estimate.modes[1].rate.mean * modes.step
    lasting = math.ceil(_LIMITS.forgotten / max(decay, _LIMITS.forgotten / longest))
    for stride in () if modes.recipe.max_repeats else (CHOSEN, lasting, longest):
        trial = search.tried(replace(modes.recipe, model="", stride=stride))
        if (
            trial
            and trial.passes
            and trial.estimate["rate"].mean * trial.step * trial.stride < _LIMITS.most_decay
        ):
            return trial
    return None


def _imitates(trial: Trial, judge: Judge) -> bool:
    """Whether it is a sum of modes that leaves its innovations correlated, which its own test can overlook."""
    return trial.is_modes and not trial.is_simple and judge.leaves_memory(trial)


def _is_sound(trial: Trial, judge: Judge) -> bool:
    return trial.passes and not _imitates(trial, judge)


def _stride(trial: Trial, other: Trial) -> int:
    """Return that at which two trials are compared.

    A drift makes no claim on what happens within its delay. Plain modes that explain that too are the better answer,
    but not so terms that a filtered noise could make, nor linear modes in place of a curved drift.
    """
    pair = trial, other
    doubted = any(each.recipe.kind == "poly" or _may_be_noise(each) for each in pair)
    return max([1, *(each.stride for each in pair if doubted or each.recipe.needs_equations)])


def _may_be_noise(trial: Trial) -> bool:
    """Whether beside a main mode that relaxes, one is over within a step, or is an oscillation that hardly lasts."""
    modes = trial.estimate.modes
    if not trial.is_modes or len(modes) < 2 or (modes[0].period and (modes[0].share or 0) > 0.5):
        return False
    return trial.is_brief(modes[-1]) or any(
        mode.rate.mean > min(_LIMITS.no_swing / mode.period.mean, _LIMITS.few_steps / trial.step)
        for mode in modes
        if mode.period
    )


def _ties(search: Search, judge: Judge, best: Trial, modes: Trial) -> dict[str, Trial]:
    if not _is_sound(modes, judge):
        return {}
    ties = {"a second time scale": modes} if best is not modes and not modes.oscillations else {}
    plain = without_slow_parts(modes.recipe, modes.estimate.time)
    if plain != modes.recipe and (rival := search.tried(plain)) and rival.passes and rival.wanders:
        part = "trend" if plain.trend < modes.recipe.trend else "slow cycle"
        ties[f"a slow mode or a walk in place of the {part}"] = rival
    return ties
