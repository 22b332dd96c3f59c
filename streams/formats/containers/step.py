"""Finds the step between samples among a file's attributes and single numbers, such as dt or a sample rate."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from streams.errors import SourceError, plain
from streams.formats.containers.dataset import Contents, Dataset, Read, ancestors, join, simplified
from streams.times import units

# Names are compared without their spaces and underscores. A bare "rate" or "step" can mean anything.
_STEP = re.compile(
    r"dt|deltat(ime)?|t(ime)?(step|interval|increment)|(sampl(e|ing)|frame)(interval|period|time|step)"
    r"|wfincrement|xinc(rement)?|xspacing"
)
_RATE = re.compile(
    r"fs|fps|srate|sfreq|fsamp(le)?|(samp(l(e|ing))?|frame|scan|acquisition)(rate|freq(uency)?)"
)
_THINNING = re.compile(r"stride|thin(ning)?|(save|store|record|output)every|(decimat|downsampl|subsampl).*")
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "s/s": 1.0, "ks/s": 1e3, "1/s": 1.0, "fps": 1.0}
_QUANTITY = re.compile(r"\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


class Step(NamedTuple):
    """``origin`` is the path of the attribute or number that gave it."""

    value: float
    unit: str | None
    origin: str

    @property
    def seconds(self) -> float:
        return self.value * float(units.SECONDS[self.unit or "s"])

    def agrees_with(self, other: "Step", share: float = 1e-4) -> bool:
        pair = (self.seconds, other.seconds) if self.unit and other.unit else (self.value, other.value)
        return math.isclose(*pair, rel_tol=share)

    def __str__(self) -> str:
        return f"{self.value:.6g}{' ' + self.unit if self.unit else ''} from {plain(self.origin)}"


def _squeezed(name: str) -> str:
    return "".join(units.words(name))


def _meaning(name: str) -> tuple[bool, str] | None:
    """Whether the name is that of a rate rather than a step, and the unit in it; None if it is neither."""
    words = units.words(name.replace("kHz", " khz"))
    for stem, unit in (("".join(words), ""), ("".join(words[:-1]), "".join(words[-1:]))):
        if (_STEP.fullmatch(stem) or name == "Ts") and name != "dT" and (not unit or units.time_unit(unit)):
            return False, unit
        if _RATE.fullmatch(stem) and (not unit or unit in _HERTZ):
            return True, unit
    return None


def _steps(owner: str, values: Mapping[str, Any]) -> Iterator[Step]:
    texts = {_squeezed(name): value for name, value in values.items() if isinstance(value, str)}
    for name, value in values.items():
        if not (meaning := _meaning(name)):
            continue
        is_rate, unit = meaning
        if isinstance(value, str) and (found := _QUANTITY.fullmatch(value)):
            value, unit = float(found[1]), found[2] or unit
        if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
            continue
        value = float(str(value))  # A float32 0.01 is meant as 0.01.
        stems = [_squeezed(name)] + ["time", "t", "x"] * (not is_rate)
        unit = unit or next(
            filter(None, (texts.get(s + end) for s in stems for end in ("unit", "units"))), ""
        )
        if not is_rate and (not unit or units.time_unit(unit)):
            yield Step(value, units.time_unit(unit), join(owner, name))
        elif is_rate and (hertz := 1e-3 if unit == "mHz" else _HERTZ.get(unit.lower() or "hz")):
            yield Step(1 / (value * hertz), "s", join(owner, name))


def own_step(dataset: Dataset) -> Step | None:
    """The step in a dataset's own attributes."""
    return next(_steps(dataset.path, dataset.attributes), None)


def find_step(
    contents: Contents, chosen: Sequence[Dataset], others: Sequence[Dataset], read: Read
) -> Step | None:
    """The step of the chosen datasets. What is stated beside the ``others`` is taken to be about those."""
    stated = defaultdict[str, dict[str, Any]](dict, {g: dict(a) for g, a in contents.attributes.items()})
    for single in contents.datasets:
        name = single.name
        telling = (
            _meaning(name) or _THINNING.fullmatch(_squeezed(name)) or name.lower().endswith(("unit", "units"))
        )
        if telling and single.size == 1 and not single.fault:
            value = simplified(read(single, (slice(None),) * len(single.shape)))
            stated[single.group] |= {name: value} | ({f"{name}_unit": single.unit} if single.unit else {})
    taken = {group for other in others for group in ancestors(other.path)}
    found = [step for dataset in chosen for step in _nearest(dataset, stated, taken)]
    if rival := next((step for step in found if not step.agrees_with(found[0])), None):
        raise SourceError(
            f"the file gives two steps, {found[0]} and {rival}; "
            "choose --columns that share one, or give the step with --dt"
        )
    return max(found, key=lambda step: step.unit is not None, default=None)


def _nearest(dataset: Dataset, stated: Mapping[str, Mapping[str, Any]], taken: set[str]) -> list[Step]:
    """The steps stated by the dataset, or else by the nearest group, or by a group of settings in that."""
    if steps := list(_steps(dataset.path, dataset.attributes)):
        return steps
    for home in ancestors(dataset.path):
        prefix = join(home, "")
        inside = [group for group in stated if group != home and group.startswith(prefix)]
        settings = [g for g in inside if prefix + g.removeprefix(prefix).partition("/")[0] not in taken]
        for groups in ([home], settings):
            if steps := [step for group in groups for step in _steps(group, stated.get(group, {}))]:
                for group in groups:
                    _refuse_thinning(steps[0], stated.get(group, {}))
                return steps
    return []


def _refuse_thinning(step: Step, values: Mapping[str, Any]) -> None:
    """A simulation's dt is often that of its solver, of which only every so many steps are saved."""
    for name, value in values.items():
        if _THINNING.fullmatch(_squeezed(name)) and isinstance(value, Real) and float(value) > 1:
            raise SourceError(
                f"the step between samples may be {step}, or {value} times that, as {plain(name)} is {value}; "
                "give it with --dt"
            )
