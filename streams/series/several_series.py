"""Signs that a table is not one series with a sample a row, though it reads as one."""

import re
import shlex
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow.compute as pc

from streams.errors import MAX_COLUMNS, SourceError, quote
from streams.series.columns import Survey
from streams.times import units

_THING = "track|trajectory|particle|bead|cell|symbol|ticker|instrument|station|site|sensor|device|subject"
_LABEL = re.compile(rf"id|sym|(?:{_THING}) ?(?:id|no|name)?")
_TRACK = re.compile(
    r"(x[ _])?(track|traj(ectory)?|trace|path|run|trial|rep(lica(te)?)?|particle|bead|cell|sim)([ _]x)?"
)
_COMPARED = 200  # columns


def mixed_tracks(survey: Survey, candidates: list[int]) -> Iterator[str]:
    """A warning for each column whose name and few, repeated values say that it tells series apart.

    Where the file itself declares its tracks, reading them as one is refused.
    """
    if survey.heading.tracks is not None:
        raise SourceError(
            "the file holds several tracks, each with its own times; to fit each and pool them, use "
            f"fleet --pool --group-by {shlex.quote(survey.names[survey.heading.tracks])}"
        )
    for j in candidates:
        name, kind = survey.names[j], survey.kind(j)
        if kind not in ("text", "numbers") or not _LABEL.fullmatch(" ".join(units.words(name))):
            continue
        cells = survey.cells[j].drop_null()
        # A whole number under "sensor" is as likely its reading.
        if kind == "numbers" and (name.lower() in ("sensor", "cell") or (survey.values(j) % 1 > 0).any()):
            continue
        if 2 <= pc.count_distinct(cells).as_py() <= len(cells) / 2:
            yield (
                f"column {quote(name)} seems to tell several series apart, but all rows are read as one; "
                "to fit each, use fleet with --group-by"
            )


def tracks_across(survey: Survey, data: Sequence[int]) -> str | None:
    """A warning if each row, or each of these columns, seems to be a track of one and the same process."""
    names = [survey.names[j] for j in data]
    stems = {re.sub(r"[\W_]*[\d.]+\W*$", "", name).lower() for name in names}
    if len(names) < 3 or len(stems) > 1 or len(survey.cells[data[0]]) < 3:
        return None
    stem, rows = stems.pop(), len(survey.cells[data[0]])
    x = np.column_stack([survey.values(j) for j in data[:_COMPARED]])
    x = x[np.isfinite(x).all(axis=1)]
    if len(x) < 3 or not np.all(np.ptp(x[1:], axis=0)):
        return None
    if len(names) >= 20 and _runs_across(x, rows < len(names)):
        return "each row seems to be a track, and not a sample; to fit the tracks, use fleet --tracks rows"
    # x0, x1, ... is the usual way to name the parts of one state.
    enough = 3 if _TRACK.fullmatch(stem) else 6 if stem in ("", "v", "col", "column") else MAX_COLUMNS
    if len(names) >= enough and len(x) >= 20 and _are_replicas(x[:, : max(len(x) // 8, 3)]):
        return (
            f"the {len(names):,} columns seem to be separate tracks, and not the parts of one state; "
            "to fit the tracks, use fleet --tracks columns"
        )
    return None


def _runs_across(x: np.ndarray, wide: bool) -> bool:
    """Whether a value says little about the next row's, but much about the next column's."""
    across, down = (np.mean(np.diff(x, axis=axis) ** 2) for axis in (1, 0))
    # Unrelated rows differ by twice the variance, in the mean square.
    unrelated = down > 1.2 * np.mean(np.var(x, axis=0, ddof=1))
    return bool(unrelated and (across < 0.5 * down or wide))


def _are_replicas(x: np.ndarray) -> bool:
    """Whether the columns move by like amounts, each regardless of the others."""
    x = x - x.mean(axis=0)
    before, moves = x[:-1], np.diff(x, axis=0)
    count, width = moves.shape
    sizes = moves.std(axis=0)
    if not sizes.min() > sizes.max() / 3:
        return False
    shared = np.corrcoef(moves.T)[np.triu_indices(width, 1)]
    own = np.sum((moves - before * (before * moves).sum(axis=0) / (before**2).sum(axis=0)) ** 2, axis=0)
    full = np.sum((moves - before @ np.linalg.lstsq(before, moves, rcond=None)[0]) ** 2, axis=0)
    # Both are near 1 for unrelated columns: the mean square of the correlations in standard errors, and
    # the F statistic of the other columns in each one's drift.
    coupling = (own - full).sum() / (width - 1) * (count - width) > 3 * full.sum()
    return not (coupling or count * np.mean(shared**2) > 4)
