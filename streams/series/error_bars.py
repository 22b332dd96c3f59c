"""Finds the columns that hold the errors of other columns, by their names and their values."""

import enum
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from streams.series.columns import Survey
from streams.tables.names import without_unit
from streams.times import units

_SURE_WORDS = r"error ?bars?|(?:std|standard) ?err(?:or)?|errs?|uncertaint(?:y|ies)|uncert|unc|sem|plusminus"
# These also name a controller's error, a volatility, a density or the spread within an interval.
_OPEN_WORDS = r"errors?|standard ?deviation|std? ?dev|std|sd|se|sigma|sig|σ|fehler"
_FILLERS = re.compile(r"\b(\d+|of|in|on|meas(urement)?|obs|abs|total)\b")
_UNNAMED = re.compile(r"(col(umn)?[ _]?)?\d+")

_FEW_ROWS = 8  # Fewer show nothing of the scatter.
_WEIGHED_ROWS = 1500
_WEIGHED_COLUMNS = 8  # In a wider table, only a name makes a column an error bar.
_EVIDENCE = 9.7  # in log-likelihood
_LEAST_SCATTER = 0.23  # The upper quartile of the changes, in errors. Errors alone make it 1.15.
_MOST_SCATTER = 310.0


class ErrorBar(NamedTuple):
    """The position of a column, that of the state whose errors it seems to hold, and whether it plainly does."""

    column: int
    state: int
    plain: bool


class _Hint(enum.Enum):
    """What a column's name says."""

    SURE = enum.auto()
    OPEN = enum.auto()
    UNPAIRED = enum.auto()  # It says errors, but not whose.
    NONE = enum.auto()


def find_error_bars(
    survey: Survey, states: Sequence[int], candidates: Sequence[int], times: np.ndarray, tracks: np.ndarray
) -> list[ErrorBar]:
    """The error bars of these states among the candidates. ``times`` and ``tracks`` are the first rows'."""
    found: dict[int, ErrorBar] = {}
    for column, state, hint in _suspects(survey, states, candidates):
        if state not in found and not (column in found and found[column].plain):
            pair = _Pair(survey.values(state), survey.values(column), times, tracks)
            if pair.is_plain(hint):
                found[column] = ErrorBar(column, state, True)
            elif pair.is_possible(hint, beside=column == state + 1):
                found.setdefault(column, ErrorBar(column, state, False))
    bars = [bar for bar in found.values() if bar.state not in found]
    # Of two for one state, such as a lower and an upper one, only the user can choose.
    counts = Counter(bar.state for bar in bars)
    return [bar._replace(plain=bar.plain and counts[bar.state] == 1) for bar in bars]


def _spelled(name: str) -> str:
    name = re.sub(r"±|\+/?-", " plusminus ", name)
    inner = re.fullmatch(rf"(?i)({_SURE_WORDS}|{_OPEN_WORDS}) ?\((.*)\)", name.strip())
    # The brackets of "err(x)" and "x (err)" hold no unit.
    kept = inner or re.search(rf"(?i)[(\[] *({_SURE_WORDS}|{_OPEN_WORDS}) *[)\]]", name)
    return " ".join(units.words(name if kept else without_unit(name)))


def _stems(spelled: str) -> Iterator[tuple[str, _Hint]]:
    """What is left of a name without each word or letter that may stand for an error."""
    for words, hint in ((f"{_SURE_WORDS}|^e ", _Hint.SURE), (f"{_OPEN_WORDS}|^[des]", _Hint.OPEN)):
        for word in re.finditer(words, spelled):
            rest = f"{spelled[: word.start()]} {spelled[word.end() :]}"
            yield rest.replace(" ", ""), hint
            if len(word[0].strip()) > 1:
                yield _FILLERS.sub("", rest).replace(" ", ""), hint


def _suspects(
    survey: Survey, states: Sequence[int], candidates: Sequence[int]
) -> Iterator[tuple[int, int, _Hint]]:
    """Each candidate with each state whose errors it may hold, the likeliest first."""
    names, fitted, own = survey.names, set(states), sorted({*states, *candidates})
    narrow = len(own) <= _WEIGHED_COLUMNS
    spelled = {j: _spelled(name) for j, name in enumerate(names) if not name.isdecimal()}
    by_stem = {text.replace(" ", ""): j for j, text in spelled.items()}
    worded = {j for j in own if re.search(rf"\b({_SURE_WORDS}|{_OPEN_WORDS})\b", spelled.get(j, ""))}
    left = dict(zip(own[1:], own, strict=False)) | ({own[0]: own[1]} if len(own) == 2 else {})
    # A bare "err" is clear beside the first column of values, or where each column has one.
    each = len(own) % 2 == 0 and worded == set(own[1::2])
    for j in candidates:
        stems = list(_stems(spelled.get(j, "")))
        named = [(by_stem[stem], hint) for stem, hint in stems if stem and stem in by_stem]
        if not named and j in worded and j in left:
            beside = spelled.get(left[j], "").replace(" ", "")
            clear = each or len(own) == 2 or left[j] == own[0]
            # The stem may be short for the neighbour's name, or be a unit, as in "sigma (m)".
            named = [(left[j], hint) for stem, hint in stems if len(stem) > 2 and beside.startswith(stem)]
            bare = [hint for stem, hint in _stems(_spelled(without_unit(names[j]))) if not stem]
            named += [(left[j], hint if clear else _Hint.UNPAIRED) for hint in bare]
        if named:
            if named[0][0] in fitted:
                yield j, *named[0]
        elif narrow and (j in worded or _UNNAMED.fullmatch(names[j].lower())):
            yield from ((j, k, _Hint.NONE) for k in reversed(own) if k < j and k in fitted)


class _Pair:
    """The first values of a state, and of a column that may hold their errors."""

    def __init__(self, x: np.ndarray, errors: np.ndarray, times: np.ndarray, tracks: np.ndarray):
        given = errors[np.isfinite(errors)]
        self._signed = bool((given < 0).any())
        # A few negative values may mark missing ones. Many, or many zeros, are a signal or a flag.
        self._positive = not len(given) or np.mean(given > 0) > 0.9
        rows = np.lexsort((times, tracks))
        usable = (np.abs(x) < 1e100) & (errors > 1e-100) & (errors < 1e100) & np.isfinite(times)
        rows = rows[usable[rows]][:_WEIGHED_ROWS]
        self._x, self._errors, self._times = x[rows], errors[rows], times[rows]
        self._joined = np.diff(tracks[rows]) == 0
        self._moves, self._changes = np.diff(self._x)[self._joined], np.diff(self._errors)[self._joined]

    def is_plain(self, hint: _Hint) -> bool:
        if self._signed or not self._positive:
            return False
        if len(self._moves) < _FEW_ROWS:
            return hint is _Hint.SURE
        if self._scatter < _LEAST_SCATTER or self._mirrors:
            return False
        if hint is _Hint.SURE:
            return True
        if self._scatter > _MOST_SCATTER:
            return False
        row_by_row, in_size = self._evidence
        if hint is not _Hint.OPEN:
            return row_by_row > _EVIDENCE and self._has_memory and not self._moves_along
        # The name counts for something, so the values need only not speak against it.
        shown = self._has_memory and max(row_by_row, in_size) > _EVIDENCE
        return row_by_row > -_EVIDENCE / 3 and (shown or self._is_no_state)

    def is_possible(self, hint: _Hint, beside: bool) -> bool:
        if hint is not _Hint.NONE:
            return bool(self._positive)
        if self._signed or not self._positive or not beside or len(self._moves) < 4 * _FEW_ROWS:
            return False
        if not _LEAST_SCATTER < self._scatter < _MOST_SCATTER or self._mirrors:
            return False
        small = np.median(self._errors) < 0.47 * np.std(self._x)
        return bool(small and self._is_no_state) or (
            self._evidence[0] > _EVIDENCE / 2 and not self._moves_along
        )

    @cached_property
    def _scatter(self) -> float:
        """The state's changes from row to row, in errors. They cannot be much less than the errors."""
        spread = np.hypot(self._errors[1:], self._errors[:-1])[self._joined]
        return float(np.quantile(np.abs(self._moves) / spread, 0.75))

    @property
    def _mirrors(self) -> bool:
        """Whether the column changes just as much as the state, as its distance from a set point does."""
        moves = np.abs(self._moves)
        return bool(np.mean(np.abs(np.abs(self._changes) - moves) < 0.021 * moves) > 0.31)

    @property
    def _moves_along(self) -> bool:
        """Whether the two rise together, or one as the other falls. An error has no say in the sign of a change."""
        agreements = np.sign(self._moves) * np.sign(self._changes)
        return bool(abs(agreements.sum()) > 4.1 * np.sqrt(np.count_nonzero(agreements)))

    @property
    def _has_memory(self) -> bool:
        """Whether the state is more than noise. If not, as for returns, its own spread looks just like errors."""
        sides = np.sign(self._x - np.median(self._x))
        return bool(np.sum(sides[1:] * sides[:-1]) > 4.1 * np.sqrt(len(sides)))

    @property
    def _is_no_state(self) -> bool:
        """Whether the column is constant, or else has no memory and is no count."""
        errors = self._errors
        forgets = np.mean(self._changes**2) > 1.3 * np.var(errors)
        return not self._changes.any() or bool(forgets and (errors % 1).any())

    @cached_property
    def _evidence(self) -> tuple[float, float]:
        """By how much the column as errors explains the changes better than two kinds of rival.

        The first has errors of one size, and the column may set how fast the state itself moves, as a
        volatility or a driving force does. The second has no errors.
        """
        squares = (self._errors / np.median(self._errors)) ** 2
        claimed = self._errors**2 / self._usual_move**2
        steps = np.abs(np.diff(self._times))
        paces = [np.ones(len(steps))]
        if (forward := steps[steps > 0]).size and np.ptp(forward) > 0.1 * forward.min():
            paces.append(steps / forward.mean())
        driven = [paces[-1] * size for size in (squares[:-1], squares[1:], np.sqrt(squares[1:]))]
        none, even = np.zeros(len(squares)), np.ones(len(squares))
        errors = self._best(paces, [factor * claimed for factor in (0.6, 1, 1.7)])
        without = self._best(paces + driven, [none])
        rival = self._best(paces + driven, [size * even for size in 0.02 * 1.6 ** np.arange(9)])
        return errors - max(rival, without), errors - without

    @cached_property
    def _usual_move(self) -> float:
        return float(np.quantile(np.abs(self._moves), 0.75))

    def _best(self, paces: list[np.ndarray], noises: list[np.ndarray]) -> float:
        """The best log-likelihood of a random walk under white noise, with one of each list as their variances.

        Two successive changes share the noise of the row between them, which makes their covariance minus
        its variance. Each such pair counts as Student's t, so that no outlier decides.
        """
        moves, pairs = np.diff(self._x) / self._usual_move, self._joined[1:] & self._joined[:-1]
        a, b, best = moves[:-1][pairs], moves[1:][pairs], -np.inf
        rates = np.append(1e-4, 0.005 * 1.8 ** np.arange(12))[:, None]
        for pace, noise in product(paces, noises):
            spread = rates * pace + noise[1:] + noise[:-1] + 1e-6
            first, second, shared = spread[:, :-1][:, pairs], spread[:, 1:][:, pairs], noise[1:-1][pairs]
            size = first * second - shared**2
            distance = (second * a**2 + 2 * shared * a * b + first * b**2) / size
            # Each change is in two pairs, hence the half.
            best = max(best, -np.sum(np.log(size) + 10 * np.log1p(distance / 8), axis=1).min() / 4)
        return float(best)
