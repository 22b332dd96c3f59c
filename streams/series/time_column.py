"""Finds the columns that hold the time, or count the rows, when the user has named none."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streams.errors import quote
from streams.series.columns import Survey
from streams.series.order import is_shuffled, is_steady, steps
from streams.series.time_parts import Parts, calendar_fields, named_parts, unnamed_parts
from streams.tables import numbers
from streams.times import units
from streams.times.stamps import epoch_unit

_COUNTER = re.compile(r"|index|idx|i|n|no|nr|(\w+ )*id|row|record|frame|step|sample|seq")
_STEADY, _EVEN, _SERIAL, _EPOCH = 1, 2, 3, 4


class FoundTime(NamedTuple):
    """What the first rows show of the time.

    Attributes:
        parts: The columns that give it, if any, with their roles if they are several.
        not_data: All columns that tell time or count rows.
        rivals: Other columns that are as likely to be the time.
        doubt: Why the choice needs checking, if it does.
        by_fineness: Whether only its values put a frame's clock before another.
    """

    parts: Parts
    not_data: set[int]
    rivals: Sequence[int] = ()
    doubt: str | None = None
    by_fineness: bool = False


def is_counter_name(name: str) -> bool:
    return bool(_COUNTER.fullmatch(" ".join(units.words(name)))) or units.is_unnamed_index(name)


def find_time(survey: Survey, free: list[int], tracks: np.ndarray | None) -> FoundTime:
    parts = named_parts(survey, free, tracks) or unnamed_parts(survey, free, tracks)
    ranks: dict[int, int] = {}
    counters = set()
    for j in free:
        if survey.kind(j) == "dates":
            ranks[j] = 3
        elif survey.kind(j) == "numbers" and len(survey.names) > 1:
            values = survey.values(j)
            moves = steps(values, tracks)
            if units.time_likeness(survey.names[j]) and is_shuffled(moves):
                moves = _in_order(survey, values, tracks, moves)
            if rank := _rank(survey, j, values, moves):
                ranks[j] = rank
            elif _is_counter(survey.names[j], values, moves):
                counters.add(j)
        elif survey.kind(j) == "text" and units.time_likeness(survey.names[j]) == 3:
            ranks[j] = 1
    # Values alone are weak evidence: they give one clock at most, and never take the last column of data.
    guessed = [
        j
        for j in [*ranks, *counters]
        if survey.kind(j) == "numbers" and not _has_telling_name(survey, j) and j not in parts
    ]
    others = [
        j for j in range(len(survey.names)) if j not in {*ranks, *counters} and survey.kind(j) == "numbers"
    ]
    promise = {j: _promise(survey, j, tracks) for j in guessed if j in ranks}
    ramps = sorted(promise, key=lambda j: -promise[j])
    alone = ranks.keys() <= {*ramps, *parts}
    keep = ramps[:1] if alone and (others or survey.options.dt is None) else []
    ranks = {j: rank for j, rank in ranks.items() if j not in guessed or j in keep}
    counters = {j for j in counters if j not in guessed or (others and j == 0)}
    choices = [{j: "date"} for j in ranks if j not in parts] + [parts] * bool(parts)

    fields = calendar_fields(survey, free)
    if survey.heading.in_memory:
        standings = [(_standing(survey, choice), next(iter(choice)) not in fields) for choice in choices]
        choices = [c for c, standing in zip(choices, standings, strict=True) if standing == max(standings)]

    def merit(choice: Parts) -> tuple[int, ...]:
        """The finest clock is best: a date beside a count of seconds only repeats itself."""
        rank, first = max(ranks.get(j, 3) for j in choice), next(iter(choice))
        dated = not {"year", "date"}.isdisjoint(choice.values())
        mere_index = first == survey.heading.index and not units.time_likeness(survey.names[first])
        ties = rank + len(choice) * dated, first not in fields, not (mere_index and rank < 3)
        return min(rank, 2), _distinct(survey, choice), *ties

    best = choices[0] if len(choices) == 1 else max(choices, key=merit, default={})
    # Beside a clock, a feed's first row or two cannot show that "t" or "min" is another.
    clocks = [j for j, rank in ranks.items() if rank != 2 or len(survey.cells[j]) > 2]
    not_data = {*best, *clocks, *counters, *parts}
    if not fields.issuperset(others):
        not_data |= fields
    if not keep or list(best) != keep:
        return FoundTime(best, not_data, (), _second_clock(survey, best), len(choices) > 1)
    j, values = keep[0], survey.values(keep[0])
    rivals = [k for k in ramps[1:] if promise[k] == promise[j] in (_STEADY, _EVEN)]
    # A clock seldom starts below zero, or has a name that says nothing of time.
    odd = values[0] < 0 or (survey.heading.named and survey.names[j] != str(j))
    counted = any(k not in promise for k in guessed) and values[0] > 2 * abs(values[1] - values[0])
    contested = j != min(ramps) or any(promise[k] or not promise[j] for k in ramps[1:])
    if promise[j] == _EPOCH or not (odd or counted or contested):
        return FoundTime(best, not_data, rivals)
    doubt = (
        f"column {quote(survey.names[j])} was taken for the time only because it runs one way; "
        "confirm that with --time, or else give the right column or --dt"
    )
    return FoundTime(best, not_data, rivals, doubt)


def _distinct(survey: Survey, columns: Iterable[int]) -> int:
    return len(set(zip(*(survey.cells[j].cast(pa.string()).to_pylist() for j in columns), strict=True)))


def _standing(survey: Survey, choice: Iterable[int]) -> tuple[bool, bool, bool, int]:
    """A frame's clocks go by their kind, which one row shows: dates, then the index, then a name of time."""

    def of_column(j: int) -> tuple[bool, bool, bool]:
        cells, name, index = survey.cells[j], survey.names[j], j == survey.heading.index
        dated = pa.types.is_temporal(cells.type) and not pa.types.is_time(cells.type)
        if numbers.is_text(cells):
            dated = bool(numbers.matches(cells.drop_null()[:1], r"^\d{4}[-/]\d\d").any())
        elif index and pa.types.is_integer(cells.type) and units.is_unnamed_index(name):
            index = epoch_unit(survey.values(j)[0], None) is not None  # or else what is left of a count
        return dated, index, units.time_likeness(name) > 1

    columns = list(map(of_column, choice))
    return *max(columns), len(columns)


def _second_clock(survey: Survey, best: Parts) -> str | None:
    """Warns where a frame's date alone tells its rows apart, as the other parts then only change the unit."""
    split = survey.heading.in_memory and len(best) > 1
    other = next((j for j in best if split and survey.kind(j) == "dates"), None)
    if other is None or survey.options.time or _distinct(survey, [other]) < len(survey.cells[other]):
        return None
    return (
        f"the time is {quote(' '.join(survey.names[j] for j in best))}, but {quote(survey.names[other])} "
        "alone could be, in another unit; name it with --time"
    )


def shuffled_frames(survey: Survey, free: list[int], tracks: np.ndarray | None) -> int | None:
    """A column of frame numbers that shows the rows of a track to be out of order."""
    frames = [j for j in free if "frame" in units.words(survey.names[j]) and survey.kind(j) == "numbers"]
    for j in frames:
        values = survey.values(j)
        if is_counter_name(survey.names[j]) and is_shuffled(steps(values, tracks)):
            return j
    return None


def _in_order(survey: Survey, values: np.ndarray, tracks: np.ndarray | None, moves: np.ndarray) -> np.ndarray:
    """The steps of the sorted values, if rows may be sorted and that makes a clock of them."""
    ordered = steps(values, tracks, sort=True)
    return ordered if (tracks is not None or survey.options.sort) and is_steady(ordered) else moves


def _promise(survey: Survey, j: int, tracks: np.ndarray | None) -> int:
    """How much a column that runs one way looks like a clock."""
    values = survey.values(j)
    moves = steps(values, tracks)
    if epoch_unit(np.nanmin(values), None) is None:
        return _EVEN if is_steady(moves, 0.03) else _STEADY if is_steady(moves) else 0
    # A large serial number also passes for seconds since 1970.
    return _SERIAL if np.all(moves == 1) else _EPOCH


def _has_telling_name(survey: Survey, j: int) -> bool:
    name = survey.names[j]
    return bool(units.time_likeness(name)) or is_counter_name(name) or j == survey.heading.index


def _rank(survey: Survey, j: int, values: np.ndarray, moves: np.ndarray) -> int:
    """How sure it is that a column of numbers is the time, from 0 to 3."""
    name = survey.names[j]
    likeness = units.time_likeness(name)
    up, down = np.sum(moves > 0), np.sum(moves < 0)
    one_way = max(up, down) >= 0.9 * (up + down)
    if likeness == 3:
        return 3
    if j == survey.heading.index and one_way:
        return 2
    if likeness == 2 and one_way:
        # "T" is also a temperature, so it has to be seen to move, unless nothing else gives the time.
        few = len(moves) < 8 and (name != "T" or survey.options.dt is None)
        return 2 if few or up + down >= (8 if name == "T" else 1) else 0
    epochs = survey.options.dt is None and one_way and up + down and epoch_unit(np.nanmin(values), None)
    # pandas calls an unnamed index of dates "index", and writes it to JSON as epochs.
    if epochs and name == "index" and np.any(moves != 1):
        return 1
    # An index of floats that runs one way is the time of the table that was saved.
    if _is_counter(name, values, moves) and not (one_way and np.any(values % 1 > 0)):
        return 0
    if epochs:
        return 1
    named = survey.heading.in_memory or (survey.heading.named and name != str(j))
    if len(moves) >= 3 and moves[0] and np.allclose(moves, moves[0], rtol=1e-3, atol=0):
        return int(j == 0 or not named or likeness == 1 or survey.options.dt is None)
    return int(one_way and min(up, down) <= 2 and up + down >= 16 and (likeness == 1 or not named))


def _is_counter(name: str, values: np.ndarray, moves: np.ndarray) -> bool:
    # What pandas has saved of an index holds no data, whatever its order. A bare "index" may be a price's.
    if units.is_unnamed_index(name) and name.lower() != "index":
        return True
    if len(moves) >= 3 and values[0] in (0, 1) and np.all(moves == 1):
        return True
    # "n", "step" and "sample" can also be measurements, so those have to rise.
    counts = name.lower() in ("index", "idx", "id", "frame") or np.all(moves >= 1)
    return bool(counts and is_counter_name(name) and np.all(values[np.isfinite(values)] % 1 == 0))
