"""What a search found and did, in sentences."""

import math
from collections.abc import Iterator

from torch_enkbf.checks.advice import is_slow
from torch_enkbf.data.labels import Labels
from torch_enkbf.filters.recipe import Recipe
from torch_enkbf.fitting.cleaning import Cleaned
from torch_enkbf.fitting.rivals import Choice
from torch_enkbf.fitting.search import MOST_PASSES, Search, Trial
from torch_enkbf.reports.wording import calendar_name, with_unit
from torch_enkbf.results.estimate import Estimate
from torch_enkbf.state_space.equations import Equations
from torch_enkbf.sums.diagnosis import UNSETTLED, Mode

_FAR = 30.0  # a guess may be 10 times off, and a wrong unit makes it 60 times or more
_TRENDS = {1: "a straight trend", 2: "a quadratic trend", 3: "a cubic trend"}
_ADJECTIVES = {"day": "daily", "week": "weekly", "year": "yearly"}


def steps_of(search: Search, first: Recipe, choice: Choice, labels: Labels, status: str) -> list[str]:
    """Describe the way from the ``first`` recipe to the best explanation."""
    last = choice.best
    steps = [
        *_sensor(search, first, last.recipe),
        *_rows(first, last.recipe),
        *_forcing(first, last, labels),
        *_model(first, choice, labels.time_unit),
        *_left_out(search, last),
        *dict.fromkeys(search.remarks),
    ]
    if status == UNSETTLED:
        limit = f" in {MOST_PASSES} readings of the data" if search.exhausted else ""
        fixed = ", with what you fixed" if first.fixed else ""
        steps.append(f"Found no model that passes the checks{limit}{fixed}; this is the closest.")
        if last.recipe.dim > 1:
            steps[-1] += (
                " Fit one column at a time, which allows hidden modes, or name those that drive it as inputs."
            )
    return steps


def cleaning_step(record: Cleaned | None) -> list[str]:
    """Say which values were skipped, once the record has been read."""
    if record is None:
        return []
    count, codes = record.count, sorted({code for own in record.bad.codes for code in own.tolist()})
    found = "a bad value" if count == 1 else f"{count:,} bad values"
    listed = f", among them every {' and '.join(f'{code:g}' for code in codes)}" if codes else ""
    return [
        f"Found {found}, far from the neighbouring samples ({'the first ' * (count > 1)}at sample {record.first:,}, "
        f"counting from 0){listed}, and skipped {'it' if count == 1 else 'them'}. On a live stream, "
        "outliers='skip' (--outliers skip) does that; if they are real, give 'keep'."
    ]


def copies_step(copies: dict[int, int], names: tuple[str, ...]) -> tuple[str, ...]:
    """Return a note on each column that was left out."""
    return tuple(
        "left out column {}, which is a copy of column {}, in the same or other units".format(
            *(names[column] if names else column for column in pair)
        )
        for pair in copies.items()
    )


def _left_out(search: Search, last: Trial) -> Iterator[str]:
    """Name what the checks had asked for, and the best explanation does without."""
    tried, recipe, time = [recipe for _, recipe in search.followed], last.recipe, last.estimate.time
    kept = [*recipe.forcing.waves.values(), *(mode.period.mean for mode in last.oscillations if mode.period)]
    periods = sorted({period for each in tried for period in each.forcing.cycles})
    periods = [one for one in periods if not any(is_slow(abs(time / one - time / other)) for other in kept)]
    parts = ["a trend"] * (not recipe.trend and any(each.trend for each in tried))
    parts += [f"a cycle of period {' or '.join(f'{period:.4g}' for period in periods)}"] * bool(periods)
    parts += ["a curved drift"] * (recipe.kind != "poly" and any(each.kind == "poly" for each in tried))
    if parts:
        was = "were" if parts[1:] else "was"
        yield f"Also tried {', and '.join(parts)}, which predicted no better and {was} left out."


def _sensor(search: Search, first: Recipe, last: Recipe) -> Iterator[str]:
    def finding(kind: str) -> str:
        message = next(advice.message for advice, _ in search.followed[::-1] if advice.kind == kind)
        return message.partition(". ")[0].removesuffix(".")

    if last.kind == "angle" and first.kind != "angle":
        yield f"{finding('angle')}; fitted it as an angle."
    if last.max_gap != first.max_gap:
        yield (
            "Found regular gaps in the times, such as weekends or a sparse stretch, and treated steps over "
            f"{last.max_gap:.3g} as outages."
        )
    if last.max_repeats != first.max_repeats:
        yield f"{finding('stuck')}; skipped the rows after {last.max_repeats} repeats."
        if last.dim > 1:
            yield "If that column is a switch or a power that drives the others, name it as an input instead."


def _rows(first: Recipe, last: Recipe) -> Iterator[str]:
    if last.errors and "errors" not in first.given:
        yield "Weighed each value by its error bar; errors=False (--errors none) turns that off."
    if last.exposure and not first.exposure:
        yield "Found that each sample is a mean over its step, as from a camera, and allowed for that exposure."
    if last.timing != first.timing:
        yield (
            "Found that each row's inputs acted before its stamp, as a total over the past step does, and made the "
            "interpolation 'backward'. If they only react to the state, give feedback=True (--feedback)."
        )


def equations_step(labels: Labels) -> list[str]:
    """Equations do not state their unit of time, so the result says which they were given."""
    if labels.time_unit is None:
        return []
    return [
        f"Counted time in {labels.time_unit}, so the equations' rates are per {labels.time_unit}; if they are written "
        "for another unit, give it as time_unit (--time-unit)."
    ]


def unit_doubt(equations: Equations, estimate: Estimate) -> tuple[str, ...]:
    """Warn of a parameter that is as far from its guess as a wrong unit of time would put it."""
    parameters, unit = equations._parameters, estimate.time_unit
    guesses = parameters.values(parameters.centre)
    for name, value, guess, power in zip(
        equations.names, estimate.mean.tolist(), guesses, parameters.power, strict=True
    ):
        if unit and power == 1 and not 1 / _FAR < (factor := value / guess) < _FAR:
            return (
                f"{name} is {factor:.3g} times its guess, with time counted in {unit}. If the equations are written "
                "for another unit, give it, as in time_unit='h' (--time-unit h); if not, improve the guess.",
            )
    return ()


def _forcing(first: Recipe, last: Trial, labels: Labels) -> Iterator[str]:
    recipe, derived = last.recipe, last.estimate.derived
    if recipe.trend != first.trend:
        slope = derived.get("slope")
        size = f", which moves the level by {slope.mean * last.estimate.time:+.3g} in all," if slope else ""
        yield f"Found {_TRENDS.get(recipe.trend, f'a trend of degree {recipe.trend}')}{size} and added it."
    for period in recipe.periods:
        if period in first.periods:
            continue
        amplitude = derived.get(f"cycle:{period.mean:.8g}:amplitude")
        size = f"amplitude {amplitude.mean:.3g}" if amplitude else ""
        if name := calendar_name(period.mean, labels):
            yield f"Found a {_ADJECTIVES[name]} cycle{size and ' of ' + size}, and added it."
        else:
            length = with_unit(f"{period.mean:.8g} ± {period.std:.2g}", labels.time_unit)
            yield f"Found a cycle of period {length}{size and ' and ' + size}, and added it."
    if recipe.forcing.harmonics > first.forcing.harmonics:
        yield f"Found that a cycle is not a pure sine, and fitted {recipe.harmonics} harmonics."


def _model(first: Recipe, choice: Choice, unit: str | None) -> Iterator[str]:
    last, hidden = choice.best, choice.modes
    recipe, modes = last.recipe, last.estimate.modes
    if recipe.kind == "poly" and recipe.model != first.model:
        yield f"Found that the drift is not linear in the state, and made it a polynomial of degree {recipe.detail}."
    chosen = first.kind != "modes" or (first.model == "modes" and recipe.needs_equations)
    if (
        recipe.kind == "modes"
        and first.kind != "modes"
        and recipe.inputs
        and len(modes) == len(last.scales) == 1
        and not modes[0].period
    ):
        yield "Found that a drift's filter misses something here, and fitted one mode by its likelihood, row by row."
    elif recipe.kind == "modes" and chosen and modes:
        parts = list(dict.fromkeys(_mode(mode, last, unit) for mode in modes))
        listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
        inertia = ", from inertia" if last.scales == ("inertial",) and len(parts) > 1 else ""
        count = f"{len(parts)} time scales{inertia}: " if len(parts) > 1 else ""
        done = "; fitted hidden modes in place of a drift" * (first.kind != "modes")
        yield f"Found {count}{listed}{done}."
    if recipe.kind == "modes" and len(modes) > 1 and last.is_brief(modes[-1]):
        yield "The fastest mode halves within one step, so it may come from how each sample was averaged or filtered."
    sensing = last if recipe.kind == "modes" else hidden if hidden and hidden.is_simple else None
    if hidden and hidden.is_uneven and recipe.stride != first.stride:
        yield "Found the steps too uneven for Modes, and fitted the model by its likelihood, row by row."
    elif hidden and not sensing and last.passes and last.stride > 1:
        apart = with_unit(f"{last.stride * last.step:.2g}", unit)
        noise = "noise with a memory, as when a sensor averages, filters or differences"
        yield (
            f"Found {'noise on the samples' if recipe.kind == 'poly' else noise}, and compared only samples that are "
            f"{apart} apart. At that step, hidden modes predict no better."
        )
    if sensing and sensing.passes and sensing.scales and "white:variance" in sensing.estimate.names:
        std = float(sensing.estimate.mean[sensing.estimate.names.index("white:variance")]) ** 0.5
        shown = not recipe.needs_equations or last.estimate["white:variance"].lower > 0
        if shown and (sensing is last or last.estimate.lag):
            done = (
                "fitted it too"
                if sensing is last
                else "compared samples across a delay, which removes its bias"
            )
            yield f"Found white noise of deviation {std:.2g} on each sample, as from a sensor, and {done}."
    if sensing and not sensing.scales and sensing.passes:
        yield "Found no memory from one sample to the next, so any rate is too fast for this step: sample faster."
    if recipe.needs_equations and modes and all(mode.rate.std == math.inf for mode in modes):
        yield "Found no change that the errors and white noise could not explain, so the data say nothing of a rate."
    if recipe.diffusion is not first.diffusion:
        shape = "a power of the state" if recipe.diffusion == "power" else "a polynomial in the state"
        yield f"Found that the noise varies, and learned it as {shape}."
    elif choice.drift.recipe.diffusion is not first.diffusion and not recipe.errors:
        # Error bars that differ would pass for a noise that varies.
        yield (
            "The noise also varies with the state, which this model cannot describe: to learn how, ask for it "
            f"(--diffusion {choice.drift.recipe.diffusion})."
        )


def _mode(mode: Mode, trial: Trial, unit: str | None) -> str:
    rate = f"{mode.rate.mean:.3g}" + (f" /{unit}" if unit else "")
    if mode.period is not None:
        decay = f"decays at a rate of {rate}" if mode.half_life else "shows no decay"
        return f"an oscillation of period {with_unit(f'{mode.period.mean:.4g}', unit)} that {decay}"
    measured = mode.half_life or trial.is_brief(mode)
    return f"a mode of rate {rate}" if measured else "a random walk (or a mode too slow to measure)"
